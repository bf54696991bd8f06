"""Reads case files: TOML to a model with its options."""

import inspect
import itertools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError, NotStoredError, canonical, choose, unknown
from ..files.parts import arrays_in
from ..files.safe import open_hdf5
from ..grid import Array, Axes
from ..inputs import named_files, seeds
from ..inputs.gridded import Image
from ..inputs.named_files import FILE_NAME, Files
from ..inputs.names import roles
from ..inputs.records import Records
from ..inputs.text import decode
from ..inputs.values import axes_of, positive
from ..models import BUILT_IN_OPTIONS, Model
from ..models.given import is_built_in
from ..solver.numerics import OPTIONS
from .case import MODEL_OPTIONS, RUN_OPTIONS, Case
from .framing import Framing

MAX_BYTES = 256 * 1024
# A model's keywords stand in [initial], but for these.
SECTIONS = {
    "domain": ("size", "origin", "walls", "no_slip", "open"),
    "dissipation": tuple(MODEL_OPTIONS),
    "collisions": ("frequency",),
}
HOMES = {key: section for section, keys in SECTIONS.items() for key in keys}
FORCINGS = {  # keyword: key in [forcing]
    "forcing": "vorticity",
    "potential_forcing": "potential",
    "acceleration": "acceleration",
    "stirring": "stirring",
    "driver": "electric_field",
}
NAMED = ("tracers", "species")  # sections that are one keyword, with a table under each name
HOMES |= {key: key for key in NAMED} | dict.fromkeys(FORCINGS, "forcing")
_SYMBOLS = {
    "viscosity": "nu|ν|re|reynolds",
    "resistivity": "eta|η|rm|lundquist",
    "diffusivity": "kappa|κ|prandtl",
}


class MissingFunction:
    """Stands for a Python function of time, which no file can hold. Sampling rarely needs it."""

    def __init__(self, name: str, parameters: Any) -> None:
        """A reaction is known by its `parameters`."""
        self.name, self.in_use = name, False
        if parameters:
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            self.__signature__ = inspect.Signature([inspect.Parameter(n, kind) for n in parameters])

    def __call__(self, *place: Any, **named: Any) -> float:
        if self.in_use:
            raise _not_stored(f"function '{self.name}'")
        return 0.0  # while the model checks its arguments


def stored_function(stored: Any) -> Any:
    """A formula as it is, or what stands for a Python function."""
    if not isinstance(stored, dict):
        return stored
    function = MissingFunction(stored["python"], stored.get("of"))
    function.in_use = True
    return function


def read_case(path: Path) -> Case:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        text = decode(raw) if len(raw) <= MAX_BYTES else ""
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read the case file {path}: {cause}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 1024} kB; put data in array files.")
    document = parse_document(text, path)
    case = to_case(document, build_model(document, path), path.stem)
    case.particles = _keys(document["particles"], (*seeds.KEYS, "fields", "flow"), "[particles]")
    match points := case.particles.get("points"):
        case {"file": str(name), "array": str(variable)}:
            case.particles["points"] = _whole_array(path.parent / name, variable)
        case {"file": str(name), **others}:
            case.particles["points"] = others | {"file": path.parent / name}
        case str():
            case.particles["points"] = path.parent / points
    return case


def parse_document(text: str, path: Path) -> dict[str, Any]:
    """With every section present, under its proper name."""
    sections = ("initial", "forcing", *NAMED, "numerics", "particles", "picture", *SECTIONS)
    document = _keys(_parse_toml(text, path), ("model", "t_end", *sections), "the top level")
    for section in sections:
        if not isinstance(document.setdefault(section, {}), dict):
            raise InputError(f"{path}: {section} must be a section, [{section}], with keys in it.")
    return document


def to_case(document: dict[str, Any], model: Model, name: str) -> Case:
    known = (*OPTIONS, *BUILT_IN_OPTIONS, *model.options, *RUN_OPTIONS)
    t_end = model.clock.time(document.get("t_end"), "t_end")
    t_end = None if t_end is None else positive(t_end, "t_end")
    options = _keys(document["numerics"], known, "[numerics]")
    return Case(model, t_end, options, name, framing=Framing.checked(model, document["picture"]))


def build_model(document: dict[str, Any], path: Path, kind: type[Model] | None = None) -> Model:
    """Array files are found beside `path`."""
    kind = kind or _kind(document, path)
    size = _keys(document["domain"], SECTIONS["domain"], "[domain]").get("size")
    reader = _Reader(path.parent, axes_of(size, kind.axes), kind)
    # A user's own keyword may stand in [initial], even if the package has since taken up its name.
    own = () if is_built_in(kind) else inspect.signature(kind.__init__).parameters
    known = [key for key in kind.keywords() if key not in HOMES or key in own]
    given = _keys(document["initial"], known, "[initial]")
    for section, keys in SECTIONS.items():
        for key, value in _keys(document[section], keys, f"[{section}]").items():
            if key not in kind.keywords():
                hint = " A tracer has its own, in [tracers]." * key.endswith("diffusivity")
                raise InputError(f"the {kind.name} model has no {key}.{hint}")
            given[key] = value
    forced = {field: key for key, field in FORCINGS.items() if key in kind.keywords()}
    given |= {forced[k]: v for k, v in _keys(document["forcing"], forced, "[forcing]").items()}
    arguments = {key: reader.data(value, key) for key, value in given.items()}
    for key in filter(document.get, NAMED):
        if key not in kind.keywords():
            raise InputError(f"the {kind.name} model has no {key}.")
        prefix, tables = "distribution_" * (key == "species"), document[key].items()
        arguments[key] = {name: reader.table(value, prefix + name) for name, value in tables}
    try:
        kind.__signature__.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{path} does not suit the {kind.name} model: {error}.") from None
    model = kind(**arguments)
    for function in reader.missing:
        function.in_use = True
    return model


def _kind(document: dict[str, Any], path: Path) -> type[Model]:
    if "model" not in document:
        raise InputError(f'{path} names no model. Add model = "..." ({", ".join(Model.registry)}).')
    try:
        return Model.registry[choose("model", document["model"], Model.registry)]
    except InputError as error:
        raise InputError(f"{error} For a class of your own, give --model FILE.py:CLASS.") from None


class _Reader:
    """Turns a file's values into a model's arguments."""

    def __init__(self, folder: Path, axes: Axes, kind: type[Model]) -> None:
        self._folder, self._axes, self._kind = folder, axes, kind
        self.missing: list[MissingFunction] = []

    def data(self, value: Any, key: str) -> Any:
        match value:
            case list() if key in self._kind.keywords_by_layer:
                return [self.data(item, f"{key}_{layer}") for layer, item in enumerate(value, 1)]
            case list():
                parts = zip(value, itertools.cycle(roles(self._axes)))
                return [self.data(item, f"{key}_{axis}") for item, axis in parts]
            case {"file": str(name), "series": str(group)}:
                return Records.loaded(_group(self._folder / name, group))
            case {"file": str(name), "image": str(group)}:
                return Image.loaded(_group(self._folder / name, group))
            case {"python": name, **others}:
                self.missing.append(MissingFunction(str(name), others.get("of")))
                return self.missing[-1]
            case {"object": name}:
                raise _not_stored(f"object {name}, given as {key}")
            case {"value": plain}:
                return plain
            case {"file": str(name), "array": str(variable)}:  # no field, but a model's parameter
                return _whole_array(self._folder / name, variable)
            case str() if FILE_NAME.search(value.strip()):
                return self._array({"file": value}, key)
            case dict() if key != "stirring":
                return self._array(value, key)
        return value

    def table(self, value: Any, name: str) -> Any:
        if isinstance(value, dict) and "file" not in map(canonical, value):
            return {part: self.data(item, name) for part, item in value.items()}
        return self.data(value, name)

    def _array(self, table: dict[str, Any], key: str) -> Any:
        spec = _keys(table, named_files.KEYS, f"the table of {key}")
        files = Files.checked(spec, key, self._folder, self._axes)
        if key.startswith(self._kind.keywords_in_time):  # the model sees if they are a series
            return files
        return files.read(self._axes[:1] if key in self._kind.keywords_along_x else self._axes)


def _group(path: Path, name: str) -> dict[str, Array]:
    with open_hdf5(path) as file:
        return arrays_in(file, name, at_once=True)


def _whole_array(path: Path, variable: str) -> Array:
    from ..inputs.missing import values_of  # xarray is slow to import
    from ..inputs.sources import open_file

    with open_file(path) as arrays:
        return values_of(arrays[variable])


def _not_stored(what: str) -> InputError:
    return NotStoredError(
        f"this needs the Python {what}, which a run folder cannot hold. From Python, pass the "
        "model again: open_run(path, model=...) or resume(path, model=...)."
    )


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


def _keys(table: dict[str, Any], known: Iterable[str], where: str) -> dict[str, Any]:
    """The table under its proper keys, whatever their letter case."""
    proper, result = {canonical(key): key for key in known} | {key: key for key in known}, {}
    for typed, value in table.items():
        key = proper.get(typed) or proper.get(canonical(typed))
        if key is None:
            for name in map(canonical, [typed, *(value if isinstance(value, dict) else ())]):
                for meant in (
                    key for key, symbols in _SYMBOLS.items() if re.fullmatch(symbols, name)
                ):
                    raise InputError(f"unknown key '{name}'. Set {meant} in [dissipation].")
            if (home := _home_of(canonical(typed))) and home != where:
                raise InputError(f"'{typed}' belongs in {home}, not in {where}.")
            raise unknown(f"key in {where},", typed, known)
        if key in result:
            raise InputError(f"'{key}' is given twice in {where}.")
        result[key] = value
    return result


def _home_of(key: str) -> str | None:
    if key in ("model", "t_end"):
        return "the top level"
    if key in OPTIONS or key in BUILT_IN_OPTIONS or key in RUN_OPTIONS:
        return "[numerics]"
    if key in HOMES:
        return f"[{HOMES[key]}]"
    return "[initial]" if any(key in kind.keywords() for kind in Model.registry.values()) else None
