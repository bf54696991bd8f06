"""The built-in cases are the scenes: scripts that define `model` and `t_end`."""

import ast
import os
import runpy
from pathlib import Path

from ..errors import InputError, canonical, unknown
from .case import Case
from .case_file import read_case
from .framing import Framing

_PACKAGE = Path(__file__).parent.parent
# An installed package holds them; in a clone they lie beside it.
_SCENES = _PACKAGE / "scenes" if (_PACKAGE / "scenes").is_dir() else _PACKAGE.parent / "scenes"
BUILT_IN = {path.stem.replace("_", "-"): path for path in sorted(_SCENES.glob("*.py"))}


def load_case(name: str | os.PathLike[str]) -> Case:
    """Reads a case file, or the built-in case of that name.

    The case has a `model` and a `t_end`, and `simulation(**options)` makes its simulation.
    """
    path = Path(name)
    if path.is_file():
        return read_case(path)
    for known, script in BUILT_IN.items():
        if canonical(known) == canonical(name):
            scene = runpy.run_path(str(script))
            model, options = scene["model"], dict(scene.get("options", {}))
            framing = Framing.checked(model, scene.get("picture", {}))
            return Case(model, scene["t_end"], options, known, framing=framing)
    if path.suffix or path.is_dir():
        raise InputError(f"there is no case file {path}. `taichi-cmm cases` lists built-in cases.")
    raise unknown("case", str(name), BUILT_IN)


def summary(name: str) -> str:
    docstring = ast.get_docstring(ast.parse(BUILT_IN[name].read_text("utf-8"))) or ""
    return docstring.split("\n")[0].rstrip(".")
