"""The `taichi-cmm` command, and `launch`, which gives a scene the same run options."""

import gc
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..cases.case import Case
from ..cases.framing import Framing
from ..choice import auto
from ..device import parallel
from ..errors import InputError, InputWarning, ResolutionWarning, RunError
from ..models import Model
from ..readout.columns import OwnColumns
from ..runs.recorder import Recorder
from ..runs.recording import reopened
from ..runs.run import PathLike, Run
from . import arguments, running
from .console import saying, warn


def main(argv: Sequence[str] | None = None) -> int:
    def command() -> None:
        options = arguments.command_line().parse(argv)
        if options.is_parallel:
            parallel.join_launched_ranks()
        options.handler(options)

    return _exit_status(command)


def launch(
    model: Model,
    t_end: float | str,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    gui: bool | None = None,
    picture: Mapping[str, Any] | None = None,
    diagnostics: OwnColumns | None = None,
    **options: Any,
) -> Run:
    """Runs a model as `taichi-cmm run` would, with a script's flags laid over these arguments.

    In a script it then exits. In a notebook it returns the run, and opens no window by default.

    Args:
        model: The equations, with their domain and initial data.
        t_end: The time at which to stop.
        out: The run's folder. By default it is a fresh one under runs/.
        overwrite: Replace a run that is there.
        gui: Whether to open the window. By default one opens if it can.
        picture: What the window and the figures show at first, as `[picture]` in a case file.
        diagnostics: Your own columns, as for `Simulation`.
        **options: Any option of a run, such as `preset`, `map_grid` or `snapshot_every`.
    """
    in_notebook = _is_in_notebook()
    # A notebook's arguments are its kernel's, unless `%run` has put a script's in their place.
    is_script = not in_notebook or (
        Path(sys.argv[0]).suffix == ".py" and not _has_kernels_arguments()
    )

    def command() -> Recorder:
        if not isinstance(model, Model):
            raise InputError(f"the model must be an MHD(...), Euler(...) or the like: {model!r}.")
        name = Path(sys.argv[0]).stem.replace("_", "-").strip("-") * is_script or model.name
        parser = arguments.scene(model)
        parser.set_defaults(out=out, overwrite=overwrite, gui=bool(gui) if in_notebook else gui)
        flags = parser.parse(None if is_script else [])
        parallel.join_launched_ranks()
        framing = Framing.checked(model, picture or {})
        case = Case(model, t_end, options, name, {}, framing, diagnostics)
        return running.run_case(case, flags)

    if in_notebook:
        return reopened(command())
    gc.freeze()  # or tracing the kernels would rescan every imported object many times
    sys.exit(_exit_status(command))


def _is_in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _has_kernels_arguments() -> bool:
    given = sys.argv[1:]
    return bool(given) and given == sys.orig_argv[-len(given) :]


def _exit_status(command: Callable[[], object]) -> int:
    status, message = 0, ""
    with warnings.catch_warnings(), saying(auto.log):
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
