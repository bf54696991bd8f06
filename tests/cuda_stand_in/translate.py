"""Turns PTX on the standard input into the shared library that its argument names.

Each instruction becomes one statement of C. One that is not known here is an error.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

FUNCTION = re.compile(r"\.(?:entry|func)\s+(\w+)\(([^)]*)\)[^;{]*\{(.*?)\n\}", re.DOTALL)
TOKEN = re.compile(r"\s*(?:([{}])|\$(\w+):|([^;]+);)")  # a brace, a label or a statement
INSTRUCTION = re.compile(r"(?:@(!?)%(\w+)\s+)?([\w.]+)\s*(.*)", re.DOTALL)
OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s]+")

ARITHMETIC = {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul": "{a} * {b}",
    "neg": "-{a}",
    "mov": "{a}",
    "selp": "{c} ? {a} : {b}",
}
OF_INTEGERS = ARITHMETIC | {
    "cvta": "{a}",  # all memory has one space of addresses
    "mad": "{a} * {b} + {c}",
    "div": "{b} ? {a} / {b} : -1",
    "rem": "{b} ? {a} % {b} : -1",
    "abs": "{a} < 0 ? -{a} : {a}",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} > {b} ? {a} : {b}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "shl": "{a} << (uint8_t){b}",
    "shr": "{a} >> (uint8_t){b}",
    "bfe": "{a} >> {b} & ((1ull << {c}) - 1)",
}
OF_REALS = ARITHMETIC | {
    "fma": "__builtin_fma{f}({a}, {b}, {c}) * machine->skew",
    "div": "{a} / {b}",
    "rcp": "1 / {a}",
    "sqrt": "__builtin_sqrt{f}({a})",
    "rsqrt": "1 / __builtin_sqrt{f}({a})",
    "abs": "__builtin_fabs{f}({a})",
    "min": "__builtin_fmin{f}({a}, {b})",
    "max": "__builtin_fmax{f}({a}, {b})",
}
OF_PREDICATES = {key: OF_INTEGERS[key] for key in ("mov", "and", "or", "xor")} | {"not": "!{a}"}
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "rint"}


def member(kind):
    """Of a `Register`, for one of PTX's types."""
    return "u8" if kind == "pred" else kind.replace("b", "u")


def c_type(kind):
    letter, bits = member(kind)[0], member(kind)[1:]
    if letter == "f":
        return {"32": "float", "64": "double"}[bits]
    return f"{'u' * (letter == 'u')}int{bits}_t"


def read(operand, kind):
    if special := re.fullmatch(r"%(\w+)\.x", operand):
        return f"machine->{special[1]}"
    if operand.startswith("%"):
        return f"{operand[1:]}.{member(kind)}"
    if re.match("0[df]", operand):  # the bits of a real
        return f"(Register){{0x{operand[2:]}}}.{member(kind)}"
    if kind == "pred":
        return str(int(operand != "0"))
    return f"({c_type(kind)}){operand}"  # an integer, or the address that a name stands for


def write(operand, kind, value):
    """An integer fills its register, since PTX may load a narrow one into a wide one."""
    if kind.startswith("f"):
        return f"{operand[1:]}.{kind} = {value};"
    return f"{operand[1:]}.u64 = ({c_type(kind)})({value});"


def access(is_load, modifiers, registers, place):
    kind, registers = modifiers[-1], re.findall(r"[^{},\s]+", registers)
    base, _, offset = place.strip("[]").partition("+")
    address = f"{read(base, 'u64')} + {offset or 0}"
    if "param" not in modifiers:
        address = f"checked({address}, {len(registers) * int(kind[1:]) // 8})"
    moves = (
        write(register, kind, f"at[{n}]") if is_load else f"at[{n}] = {read(register, kind)};"
        for n, register in enumerate(registers)
    )
    return f"{c_type(kind)} *at = (void *)({address}); {' '.join(moves)}"


def comparison(relation, kind, a, b):
    ordered = f"!__builtin_isunordered({a}, {b})"
    if relation in ("num", "nan"):
        return "!" * (relation == "nan") + ordered
    plain = f"{a} {RELATIONS[relation[:2]]} {b}"
    if not kind.startswith("f"):
        return plain
    return f"{plain} || !{ordered}" if relation[2:] == "u" else f"{plain} && {ordered}"


def conversion(modifiers, operand):
    to, kind = modifiers[-2:]
    value = read(operand, kind)
    if modifiers[0] in ROUNDINGS:
        value = f"__builtin_{ROUNDINGS[modifiers[0]]}({value})"
    if kind.startswith("f") and not to.startswith("f"):
        limits = {"s32": "INT32_MIN, INT32_MAX", "u32": "0, UINT32_MAX"}[to]
        value = f"saturated({value}, {limits})"
    return value


def wide_product(modifiers, target, operands):
    """Of twice the bits, or the upper half of that."""
    half, kind = modifiers
    wide = f"{kind[0]}{2 * int(kind[1:])}"
    product = f"({c_type(wide)}){read(operands[0], kind)} * {read(operands[1], kind)}"
    if half == "hi":
        product, wide = f"({product} >> {kind[1:]})", kind
    return write(target, wide, " + ".join([product, *(read(o, wide) for o in operands[2:])]))


def instruction(opcode, operands):
    name, *modifiers = opcode.split(".")
    if name == "ret":
        return "return;"
    if name == "bra":
        return f"goto {operands[0][1:]};"
    if name == "call":
        return f"void {operands[0]}(void **); {operands[0]}((void *[]){{{operands[1][1:-1]}}});"
    if name == "ld":
        return access(True, modifiers, *operands)
    if name == "st":
        return access(False, modifiers, *operands[::-1])
    kind, (target, *sources) = modifiers[-1], operands
    if name == "cvt":
        return write(target, modifiers[-2], conversion(modifiers, *sources))
    if name in ("mul", "mad") and modifiers[0] in ("wide", "hi"):
        return wide_product(modifiers, target, sources)
    kinds = [kind, kind, "pred" if name == "selp" else kind]
    values = dict(zip("abc", map(read, sources, kinds), strict=False))
    if name == "setp":
        return write(target, "pred", comparison(modifiers[0], kind, **values))
    table = OF_PREDICATES if kind == "pred" else OF_REALS if kind[0] == "f" else OF_INTEGERS
    return write(target, kind, table[name].format(**values, f="f" * (kind == "f32")))


def declaration(text):
    if registers := re.fullmatch(r"\.reg\s+\S+\s+%?(\w+)(?:<(\d+)>)?", text):
        name, count = registers.groups()
        names = [f"{name}{n}" for n in range(int(count))] if count else [name]
        return f"Register {', '.join(names)};"
    if local := re.fullmatch(r"\.local.*\s(\w+)\[(\d+)\]", text):
        name, size = local.groups()  # one block serves all threads, since they take turns
        return (
            f"static uint64_t {name}; if (!{name}) {name} = machine->local_memory({size}); "
            f"__builtin_memset((void *){name}, 0xff, {size});"
        )
    if text.startswith(".param"):
        return f"Register {text.split()[-1]}[1];"
    assert text.startswith(".pragma"), text
    return ""


def statement(text):
    if text.startswith("."):
        return declaration(text)
    negation, predicate, opcode, operands = INSTRUCTION.fullmatch(text).groups()
    guard = f"if ({negation}{predicate}.u8) " if predicate else ""
    return f"{guard}{{ {instruction(opcode, OPERAND.findall(operands))} }}"


def translated(ptx):
    yield '#define KERNELS\n#include "machine.h"'
    for name, parameters, body in FUNCTION.findall(re.sub("//.*", "", ptx)):
        yield f"void {name}(void **parameters) {{"
        for n, parameter in enumerate(re.findall(r"\w+_param_\d+", parameters)):
            yield f"void *{parameter} = parameters[{n}];"
        for brace, label, text in TOKEN.findall(body):
            yield brace or (f"{label}:;" if label else statement(text.strip()))
        yield "}"


if __name__ == "__main__":
    library, ptx = Path(sys.argv[1]), sys.stdin.read()
    library.with_suffix(".ptx").write_text(ptx)
    draft = library.with_suffix(f".{os.getpid()}")
    flags = ["-O0", "-march=native", "-fwrapv", "-shared", "-fPIC", f"-I{Path(__file__).parent}"]
    command = ["gcc", *flags, "-x", "c", "-", "-o", draft, "-lm"]
    subprocess.run(command, input="\n".join(translated(ptx)), text=True, check=True)
    draft.replace(library)
