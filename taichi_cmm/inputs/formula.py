"""Formulas: parsed against a whitelist, and computed by NumPy, never by `eval`."""

import ast
import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, unknown

MAX_LENGTH = 4000  # characters
MAX_BRACKETS = 32  # open at once
MAX_DEPTH = 200  # operations, each applied to the result of the last

CONSTANTS = {"pi": math.pi, "e": math.e}
_NUMPY_NAMES = "sin cos tan arcsin arccos arctan sinh cosh tanh exp log log10 sqrt abs sign floor"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _NUMPY_NAMES.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    "ln": (np.log, 1),
    "sech": (lambda x: 1 / np.cosh(x), 1),
    "erf": (lambda x: scipy.special.erf(x), 1),  # SciPy imports its parts on their first use
    "step": (lambda x: 1.0 * (x >= 0), 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "mod": (np.mod, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_SPELLINGS = str.maketrans(
    {
        "^": "**",
        "π": "pi",
        "Π": "pi",
        "\u2212": "-",
        "\u00d7": "*",
        "·": "*",
        "²": "**2",
        "³": "**3",
    }
)

# A number, a variable's name, or a function with its arguments.
Term = np.float64 | str | tuple[Any, ...]


class Formula:
    def __init__(self, text: str, setting: str, variables: Sequence[str] = "xy") -> None:
        self.text, self._setting, self._allowed = text, setting, tuple(variables)
        self.variables: set[str] = set()
        self._term = self._translate(self._parse(), 0)

    def __call__(self, *values: Any) -> Any:
        """Of the variables, in their order. Those left out are 0."""
        padded = itertools.chain(values, itertools.repeat(0.0))
        return _compute(self._term, dict(zip(self._allowed, padded, strict=False)))

    def of(self, variables: dict[str, Any]) -> Any:
        """Of those that it has, by their names."""
        return _compute(self._term, variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self._setting, self._allowed)  # for process pools

    def _error(self, problem: object) -> InputError:
        shown = self.text if len(self.text) <= 70 else self.text[:67] + "..."
        return InputError(f"{self._setting} = {shown!r}: {problem}")

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"a formula may have {MAX_LENGTH} characters; use an array file.")
        source = re.sub(r"[^\W\d]\w*", self._spelt, self.text.translate(_SPELLINGS))
        source = " ".join(source.split())
        brackets = itertools.accumulate((c in "([{") - (c in ")]}") for c in source)
        if max(brackets, default=0) > MAX_BRACKETS:
            raise self._error(f"brackets may be nested {MAX_BRACKETS} deep.")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error(f"operations may be nested {MAX_DEPTH} deep.") from None
        except (SyntaxError, ValueError):
            raise self._error(
                "this is not a formula. Match the brackets and write every product with *, "
                "as in 2*cos(x)^2."
            ) from None

    def _spelt(self, word: re.Match[str]) -> str:
        """Letter case tells only two names apart that have no other difference, as T and t."""
        if word[0] in self._allowed or word[0].lower() in ("t", *CONSTANTS):
            return word[0] if word[0] in self._allowed else word[0].lower()
        is_called = word.string[word.end() :].lstrip().startswith("(")
        alike = (name for name in self._allowed if name.lower() == word[0].lower())
        return word[0].lower() if is_called else next(alike, word[0].lower())

    def _translate(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise self._error(f"operations may be nested {MAX_DEPTH} deep.")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return self._constant(float(number) if number < 1e300 else math.inf)
            case ast.Constant(value=complex()):
                raise self._error("complex numbers are not allowed; fields are real.")
            case ast.Name(id=name) if name in CONSTANTS:
                return np.float64(CONSTANTS[name])
            case ast.Name(id=name) if name in self._allowed:
                self.variables.add(name)
                return name
            case ast.Name(id="y") if self._allowed[1:2] == ("v",):
                raise self._error("the second coordinate of this model is v. Write v for y.")
            case ast.Name(id="z") if self._allowed[:2] == ("x", "y"):
                raise self._error("z needs a domain whose size has three entries.")
            case ast.Name(id=name):
                raise self._error(unknown("name", name, [*self._allowed, *CONSTANTS]))
        function, operands = self._operation(node)
        terms = [self._translate(operand, depth + 1) for operand in operands]
        if all(isinstance(term, np.float64) for term in terms):
            return self._constant(_compute((function, *terms), {}))
        return (function, *terms)

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [node.left, node.right]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [node.operand]
            case ast.BoolOp():
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                return lambda *parts: functools.reduce(join, parts), node.values
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                tests = [_OPERATORS[type(op)] for op in node.ops]
                return functools.partial(_chain, tests), [node.left, *node.comparators]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in FUNCTIONS:
                    raise self._error(unknown("function", name, FUNCTIONS))
                function, count = FUNCTIONS[name]
                if len(node.args) != count:
                    raise self._error(f"{name} takes {count} argument(s); decimals take a point.")
                return function, node.args
            case ast.Attribute(attr="nc" | "npy" | "npz" | "h5" | "mat" | "csv"):
                raise self._error("in Python, open the file and pass its array, or use load_case.")
            case ast.Tuple():
                raise self._error("a comma stands outside any function; decimals take a point.")
        raise self._error(
            "only numbers, names, plain functions such as sin(x), + - * / ^ %, < <= > >=, "
            "and `and`, `or`, `not` are allowed."
        )

    def _constant(self, value: Any) -> np.float64:
        if not np.isfinite(value):
            raise self._error("a constant in it overflows or is undefined.")
        return np.float64(value)


def _chain(tests: list[Callable[..., Any]], *values: Any) -> Any:
    links = (test(a, b) for test, (a, b) in zip(tests, itertools.pairwise(values), strict=True))
    return functools.reduce(np.logical_and, links)


def _compute(term: Term, variables: dict[str, Any]) -> Any:
    if isinstance(term, str):
        return variables[term]
    if not isinstance(term, tuple):
        return term
    function, *operands = term
    with np.errstate(all="ignore"):  # the callers check the result
        return np.asarray(function(*[_compute(o, variables) for o in operands]), dtype=float)
