"""Case files: TOML to a model with its options, and back."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..case import RUN_OPTIONS, Case
from ..errors import InputError, canonical, choose, unknown
from ..formula import positive
from ..grid import Array
from ..models import Model
from ..models.data import Scalar
from ..models.samples import Trusted
from ..numerics import OPTIONS, refuse_dissipation
from .arrays import SUFFIXES, read_array
from .text import decode

MAX_BYTES = 256 * 1024
_OWN_SECTIONS = {"size": "domain", "tracers": "tracers", "forcing": "forcing"}


class MissingFunction:
    """Stands for a Python function of time, which no file can hold. Sampling rarely needs it."""

    def __init__(self, name: str) -> None:
        self.name, self.in_use = name, False

    def __call__(self, x: Array, y: Array, t: float) -> float:
        if self.in_use:
            raise InputError(
                f"this needs the Python function '{self.name}', which a run folder cannot hold. "
                "From Python, pass the model again: open_run(path, model=...) or "
                "resume(path, model=...)."
            )
        return 0.0  # while the model checks its arguments


def read_case(path: Path) -> Case:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 1024} kB; put data in array files.")
    return parse_case(decode(raw), path)


def parse_case(text: str, path: Path, model: Model | None = None) -> Case:
    """`path` names the case in messages, and array files are found beside it."""
    sections = ("domain", "initial", "forcing", "tracers", "numerics")
    top = _keys(_parse_toml(text, path), ("model", "t_end", *sections), "the top level")
    for section in sections:
        if not isinstance(top.setdefault(section, {}), dict):
            raise InputError(f"{path}: {section} must be a section, [{section}], with keys in it.")
    options = _keys(top["numerics"], (*OPTIONS, *RUN_OPTIONS), "[numerics]")
    t_end = positive(top["t_end"], "t_end") if "t_end" in top else None
    return Case(model or _build_model(top, path), t_end, options, path.stem)


def format_case(
    model: Model, t_end: float, options: dict[str, Any], array_file: str
) -> tuple[str, dict[str, Array]]:
    """A case file's text, and the arrays that it expects in `array_file`."""
    arrays: dict[str, Array] = {}

    def written(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: written(item, f"{name}/{key}") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [written(item, f"{name}/{index}") for index, item in enumerate(value)]
        value = value.storable() if isinstance(value, Scalar) else value
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"file": array_file, "variable": name, "endpoint": False}
        return {"python": getattr(value, "__name__", name)} if callable(value) else value

    initial = written(model.arguments, "inputs")
    document = {"model": model.name, "t_end": t_end, "domain": {"size": initial.pop("size")}}
    document["initial"] = initial
    if "forcing" in initial:
        document["forcing"] = {"vorticity": initial.pop("forcing")}
    if "tracers" in initial:
        document["tracers"] = initial.pop("tracers")
    document["numerics"] = {key: value for key, value in options.items() if value is not None}
    return tomli_w.dumps(document), arrays


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its brackets too deeply.") from None
    except ValueError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip()[:80] if at else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{': ' * bool(line)}{line}\nFormulas, names and "
            'paths go in straight quotes, "...", paths use /, and decimals take a point.'
        ) from None


def _keys(table: dict[str, Any], known: tuple[str, ...], where: str) -> dict[str, Any]:
    """The table under its proper keys, whatever their letter case."""
    result = {}
    for typed, value in table.items():
        key = canonical(typed)
        if key not in known:
            refuse_dissipation(key)
            for inner in value if isinstance(value, dict) else ():
                refuse_dissipation(inner)
            if (home := _home_of(key)) and home != where:
                raise InputError(f"'{typed}' belongs in {home}, not in {where}.")
            raise unknown(f"key in {where},", typed, known)
        if key in result:
            raise InputError(f"'{key}' is given twice in {where}.")
        result[key] = value
    return result


def _home_of(key: str) -> str | None:
    if key in ("model", "t_end"):
        return "the top level"
    if key in OPTIONS or key in RUN_OPTIONS:
        return "[numerics]"
    if key in _OWN_SECTIONS:
        return f"[{_OWN_SECTIONS[key]}]"
    return "[initial]" if any(key in kind.keywords() for kind in Model.registry.values()) else None


def _build_model(top: dict[str, Any], path: Path) -> Model:
    if "model" not in top:
        raise InputError(f'{path} names no model. Add model = "..." ({", ".join(Model.registry)}).')
    kind = Model.registry[choose("model", top["model"], Model.registry)]
    missing: list[MissingFunction] = []

    def data(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [data(item, f"{key}_{'xy'[index % 2]}") for index, item in enumerate(value)]
        if isinstance(value, dict) and "python" in value:
            missing.append(MissingFunction(str(value["python"])))
            return missing[-1]
        if isinstance(value, str) and re.search(r"\.[a-z][a-z\d]{1,4}$", value.strip().lower()):
            value = {"file": value}
        return _array(value, key, path.parent) if isinstance(value, dict) else value

    def tracer(value: Any, name: str) -> Any:
        if isinstance(value, dict) and "file" not in map(canonical, value):
            return {part: data(item, name) for part, item in value.items()}
        return data(value, name)

    known = tuple(key for key in kind.keywords() if key not in _OWN_SECTIONS)
    arguments = {k: data(v, k) for k, v in _keys(top["initial"], known, "[initial]").items()}
    arguments |= _keys(top["domain"], ("size",), "[domain]")
    arguments["tracers"] = {name: tracer(value, name) for name, value in top["tracers"].items()}
    for value in _keys(top["forcing"], ("vorticity",), "[forcing]").values():
        arguments["forcing"] = data(value, "forcing")
    model = kind(**arguments)
    for function in missing:
        function.in_use = True
    return model


def _array(table: dict[str, Any], key: str, folder: Path) -> Array:
    spec = _keys(table, ("file", "variable", "axes", "endpoint"), f"the table of {key}")
    if not isinstance(spec.get("file"), str) or not isinstance(spec.get("variable", ""), str):
        raise InputError(f'{key}: a table needs text for its file, as in {{file = "{key}.npy"}}.')
    path = folder / Path(spec["file"].strip().replace("\\", "/")).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{key} = {spec['file']!r}: array files end in {', '.join(SUFFIXES)}.")
    values = read_array(path, key, spec.get("variable"), spec.get("axes"))
    if "endpoint" not in spec or values.ndim < 2:
        return values
    if choose("endpoint", spec["endpoint"], ("true", "false")) == "true":
        values = values[..., :-1, :-1]
    return values.view(Trusted)
