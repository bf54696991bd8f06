"""Writes a model as the sections of a case file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..grid import Array
from ..inputs.data import Scalar
from ..inputs.gridded import Image
from ..inputs.named_files import FILE_NAME
from ..inputs.reaction import Reaction
from ..inputs.records import Records
from ..models import Model
from .case_file import FORCINGS, HOMES, NAMED


def model_document(model: Model, array_file: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """The sections, and the arrays that they expect in `array_file`."""
    arrays: dict[str, Array] = {}

    def written(value: Any, name: str) -> Any:
        if isinstance(value, Records | Image):
            arrays.update({f"{name}/{key}": own for key, own in value.stored().items()})
            return {"file": array_file, "series" if isinstance(value, Records) else "image": name}
        if isinstance(value, Reaction):
            return value.storable()
        if isinstance(value, Scalar):
            value = value.storable()
            if isinstance(value, np.ndarray):
                arrays[name] = value
                return {
                    "file": array_file,
                    "variable": name,
                    "endpoint": model.domain.closed.walled or False,
                }
            return {"python": getattr(value, "__name__", name)} if callable(value) else value
        if isinstance(value, list | tuple):
            return [written(item, f"{name}/{index}") for index, item in enumerate(value)]
        if isinstance(value, Mapping) and name.split("/")[1] in (*NAMED, "stirring"):
            return {key: written(item, f"{name}/{key}") for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
            arrays[name] = value
            return {"file": array_file, "array": name}
        value = value.item() if isinstance(value, np.generic) else value
        if not _is_plain(value):
            return {"object": type(value).__name__}
        is_ambiguous = isinstance(value, dict) or (
            isinstance(value, str) and FILE_NAME.search(value)
        )
        return {"value": value} if is_ambiguous else value

    document: dict[str, Any] = {"model": model.name}
    for key, value in model.arguments.items():
        if value is None:
            continue
        entry = written(value, f"inputs/{key}")
        if key in NAMED and (isinstance(value, Mapping) or key == "tracers"):
            document[key] = entry if isinstance(value, Mapping) else {}
        else:
            section = document.setdefault(
                "initial" if key in NAMED else HOMES.get(key, "initial"), {}
            )
            section[FORCINGS.get(key, key)] = entry
    return document, arrays


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | bool | int | float)
