"""Loads the model class that the user names on the command line. Nothing else imports code."""

import importlib
import runpy
import sys
from pathlib import Path

from ..errors import InputError
from ..models import Model


def load_model(name: str | None) -> type[Model] | Model | None:
    """From FILE.py:NAME or MODULE:NAME, where NAME is a class or a model."""
    if name is None:
        return None
    source, _, attribute = name.rpartition(":")
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"--model {name}: there is no file {source}.")
        sys.path.insert(0, str(Path(source).resolve().parent))  # as when it is run as a script
        found = runpy.run_path(source, run_name=Path(source).stem).get(attribute)
    else:
        try:
            found = getattr(importlib.import_module(source), attribute, None) if source else None
        except ImportError as error:
            raise InputError(f"--model {name}: {error}.") from None
    if isinstance(found, Model) or (isinstance(found, type) and issubclass(found, Model)):
        return found
    raise InputError(f"--model {name} names no model. Write FILE.py:CLASS or MODULE:CLASS.")
