"""The ways a run goes wrong, and help for saying so."""

import difflib
import inspect
import os
import shlex
import subprocess
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, formula or file cannot be used. The command line exits with status 2."""


class NotStoredError(InputError):
    """A run that was opened from its folder needs some Python that no folder can hold."""


class RunError(RuntimeError):
    """A run that started well cannot go on. The command line exits with status 1."""


class UnsoundError(RunError):
    """A run stops while its fields are still sound, because they would soon not be."""


class InputWarning(UserWarning):
    """Input was usable after a change, which the message names."""


class ResolutionWarning(UserWarning):
    """The flow has outgrown the grids."""


def warn(message: str, kind: type[Warning] = InputWarning) -> None:
    """It points at the user's line, and not into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def choose(kind: str, name: object, known: Iterable[str]) -> str:
    """The entry of `known` that `name` spells, whatever its case, hyphens and padding."""
    choices = list(known)
    for choice in choices:
        if canonical(choice) == canonical(name):
            return choice
    raise unknown(kind, name, choices)


def quoted(path: os.PathLike[str]) -> str:
    """For a command that a message suggests."""
    text = os.fspath(path)
    text = f".{os.sep}{text}" if text.startswith("-") else text
    return subprocess.list2cmdline([text]) if os.name == "nt" else shlex.quote(text)


def canonical(name: object) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")
