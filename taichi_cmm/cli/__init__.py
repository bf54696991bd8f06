"""The `taichi-cmm` command, and `launch`, which gives a scene the same run options."""

import gc
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..cases.case import Case
from ..device import parallel
from ..errors import InputError, InputWarning, ResolutionWarning, RunError
from ..models import Model
from . import arguments, running
from .console import warn


def main(argv: Sequence[str] | None = None) -> int:
    def command() -> None:
        options = arguments.command_line().parse(argv)
        if options.is_parallel:
            parallel.join_launched_ranks()
        options.handler(options)

    return _exit_status(command)


def launch(model: Model, t_end: float, **options: Any) -> NoReturn:
    """Run a script's model as `taichi-cmm run` would, with its flags laid over `options`."""

    def command() -> None:
        name = Path(sys.argv[0]).stem.replace("_", "-").strip("-") or model.name
        flags = arguments.scene(model).parse(None)
        parallel.join_launched_ranks()
        running.run_case(Case(model, t_end, options, name), flags)

    gc.freeze()  # or tracing the kernels would rescan every imported object many times
    sys.exit(_exit_status(command))


def _exit_status(command: Callable[[], None]) -> int:
    status, message = 0, ""
    with warnings.catch_warnings():
        warnings.showwarning = lambda warning, *_, **__: warn(warning)
        for category in (InputWarning, ResolutionWarning):
            warnings.simplefilter("always", category)
        try:
            command()
        except InputError as error:
            status, message = 2, f"error: {error}"
        except (RunError, OSError) as error:
            status, message = 1, f"error: {error}"
        except MemoryError:
            status, message = 1, "error: out of memory. Lower --memory-budget or the grids."
        except KeyboardInterrupt:
            status = 130
        except Exception:  # a fault of ours: show it whole, and still end the other ranks
            status, message = 1, traceback.format_exc()
    if status:
        parallel.fail(status, message)
    return status
