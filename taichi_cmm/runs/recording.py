"""Starting and resuming runs."""

import contextlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from ..cases.case import Case
from ..cases.writing import model_document
from ..control.stepper import without_history
from ..control.time_step import check_length, reached
from ..device import parallel
from ..device.split import StoredArrays
from ..errors import InputError, unknown
from ..files.belonging import IDENTITY
from ..models import Model
from ..readout.columns import OwnColumns
from ..readout.evaluation import Evaluator
from ..readout.particles import Particles
from ..simulation import Simulation
from ..solver import tree
from ..solver.problem import Problem
from . import migrations
from .agreement import check_same_case
from .folder import Ledger, RunFolder
from .recorder import STEP_OPTIONS, Callback, Recorder
from .room import check_room
from .run import DEVICE_OPTIONS, PathLike, Run, stored_case
from .schedule import Schedule
from .stored_model import VELOCITY, describe
from .writer import RunWriter, check_free, fresh_folder

RESUME_OPTIONS = (
    "t_end",
    *STEP_OPTIONS,
    "snapshot_every",
    "checkpoint_every",
    "frames",
    *DEVICE_OPTIONS,
)


def record(
    simulation: Simulation,
    t_end: float | str,
    out: PathLike | None = None,
    *,
    snapshot_every: float | str | None = None,
    checkpoint_every: float | str | None = None,
    diagnostics_every: float | str | None = None,
    frames: int | None = None,
    diagnostics: OwnColumns | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
) -> Run:
    """Runs a simulation into a run folder, and returns that.

    Args:
        simulation: It is advanced in place.
        t_end: The time at which to stop.
        out: The folder. By default it is a fresh one under runs/.
        snapshot_every: The time between snapshots. By default only the start and the end are.
        checkpoint_every: The time between checkpoints, beside those that the clock brings.
        diagnostics_every: The time between rows of diagnostics.csv.
        frames: About how many to keep for a film: by default 60, and none with `snapshot_every`.
        diagnostics: Your own columns, if the simulation was not made with them.
        overwrite: Replace a run that is in the folder.
        callback: It is called with the simulation after each step, and may raise StopIteration.
    """
    if not isinstance(simulation, Simulation):
        raise InputError(f"record takes a Simulation(model), not {type(simulation).__name__}.")
    intervals = {
        "snapshot_every": snapshot_every,
        "checkpoint_every": checkpoint_every,
        "diagnostics_every": simulation.diagnostics_every
        if diagnostics_every is None
        else diagnostics_every,
        "frames": frames,
    }
    if diagnostics is not None:
        simulation.add_columns(diagnostics)
    case = Case(simulation.model, t_end, intervals, simulation.model.name)
    with starting(case, out, overwrite, simulation) as recorder:
        recorder.run(callback)
    return reopened(recorder)


def resume(
    path: PathLike,
    t_end: float | str | None = None,
    *,
    model: Model | type[Model] | None = None,
    diagnostics: OwnColumns | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Run:
    """Continues a run from its last checkpoint, and returns it.

    Args:
        path: The run's folder.
        t_end: The new end. By default it is the one that the run was given.
        model: The model or its class, if it holds Python code, which a folder cannot.
        diagnostics: The functions of the run's own columns, if it has any.
        callback: As for `record`.
        **options: Any of those of the step, the device, and the intervals between stored times.
    """
    with resuming(Path(path).expanduser(), model, diagnostics, t_end=t_end, **options) as recorder:
        recorder.run(callback)
    return reopened(recorder)


@contextlib.contextmanager
def starting(
    case: Case, out: PathLike | None, overwrite: bool, simulation: Simulation | None = None
) -> Iterator[Recorder]:
    """A recorder for a new run. Nothing on disk changes until all input has been accepted."""
    if case.t_end is None:
        raise InputError("the run has no end. Set t_end in the case file, or give --t-end.")
    has_particles = bool(simulation.particles if simulation else case.particles)
    if out is not None:
        check_free(out := Path(out).expanduser(), overwrite, has_particles)
    document, inputs = model_document(case.model, IDENTITY)
    if picture := case.framing.section:
        document["picture"] = picture
    check_same_case(case, f"{out} {tomli_w.dumps(document)}", parallel.world())
    simulation = simulation or case.simulation()
    schedule, ranks = _schedule(case, simulation), simulation.backend.ranks
    check_room(out or Path("runs"), simulation, schedule, overwrite)
    if (particles := simulation.particles) and particles.start is not None:
        inputs["inputs/particles"] = particles.start.T
        points = {"file": IDENTITY, "array": "inputs/particles"}
        document["particles"] = {"points": points, "fields": particles.names}
        if len(simulation.state.flows) > 1:
            document["particles"]["flow"] = particles.parcels.flow
    settings = _settings(document, simulation, schedule, case)
    store = simulation.evaluator.problem.store
    attributes, fields = describe(simulation.model)
    path = fresh_folder(case.name, ranks) if out is None else out
    with contextlib.closing(RunWriter(path, ranks)) as writer:
        writer.ledger = Ledger(settings)
        writer.begin(attributes, inputs | fields, overwrite, has_particles)
        try:
            store.copy_to(writer, simulation.state.stacks)
            yield Recorder(simulation, case, schedule, writer)
        finally:
            if writer.is_staged:  # its files are about to go
                store.leave_libraries(simulation.state.stacks)


@contextlib.contextmanager
def resuming(
    path: Path, model: Any = None, diagnostics: OwnColumns | None = None, **options: Any
) -> Iterator[Recorder]:
    if extra := options.keys() - {*RESUME_OPTIONS}:
        raise unknown("option of resume", min(extra), RESUME_OPTIONS)
    RunFolder(path).read_checkpoint()  # before the lock, which would leave a file in any folder
    with contextlib.closing(RunWriter(path, parallel.world())) as writer:
        ledger, head = writer.read_checkpoint()
        writer.check_submaps(ledger.finished)
        case = stored_case(writer, ledger, model, to_run=True).overridden(**options)
        simulation = _continued(case.problem(), writer, ledger, head)
        del head  # it holds the checkpoint open
        if diagnostics is not None:
            simulation.add_columns(diagnostics)
        if {*simulation.monitor.own_names} != {*ledger.own_columns}:
            raise InputError(
                f"{path} has the columns {ledger.own_columns} from Python functions, and must keep "
                "just those. A folder holds no code, so use cmm.resume(path, diagnostics=...)."
            )
        schedule = _schedule(case, simulation)
        settings = _settings(tomllib.loads(ledger.settings), simulation, schedule, case)
        check_room(path, simulation, schedule, is_replacing=False)
        writer.ledger = ledger
        writer.roll_back(settings, simulation.monitor.names)
        yield Recorder(simulation, case, schedule, writer)


def _continued(
    problem: Problem, folder: RunFolder, ledger: Ledger, head: StoredArrays
) -> Simulation:
    arrays = migrations.without_images(head | folder.read_history(), problem.first.layout)
    problem.store.adopt(migrations.Submaps(folder, problem.first.layout), ledger.finished)
    own = {key: v for key, v in arrays.items() if not key.startswith(("particle_", VELOCITY))}
    state = tree.restored(problem, own)
    evaluator = Evaluator(problem, state if state.past else without_history(problem, state))
    return Simulation.continuing(evaluator, Particles.loaded(arrays, evaluator))


def _schedule(case: Case, simulation: Simulation) -> Schedule:
    schedule = Schedule.checked(
        case.t_end,
        simulation.model.clock,
        simulation.monitor.spacing,
        simulation.evaluator.first_problem.head_bytes,
        **case.schedule,
    )
    if not reached(schedule.t_end, simulation.time):
        raise InputError(
            f"t_end = {schedule.t_end:g} is before the run's time, {simulation.time:g}. "
            "Give a later one."
        )
    check_length(simulation.numerics, simulation.state, schedule.t_end - simulation.time)
    return schedule


def _settings(
    document: dict[str, Any], simulation: Simulation, schedule: Schedule, case: Case
) -> str:
    """The model's sections, with the options now in force."""
    backend = simulation.backend
    options = simulation.evaluator.first_problem.numerics.settings() | vars(schedule)
    # What `auto` chose is in the ledger's legs. It chooses anew wherever the run goes on.
    options |= {"arch": "auto" if backend.is_automatic else backend.device.arch}
    options |= {"precision": backend.precision}
    options["memory_budget"] = case.options.get("memory_budget")
    t_end, _ = options.pop("t_end"), options.pop("frame_every")
    numerics = {key: value for key, value in options.items() if value is not None}
    return tomli_w.dumps(document | {"t_end": t_end, "numerics": numerics})


def reopened(recorder: Recorder) -> Run:
    simulation, backend = recorder.simulation, recorder.simulation.backend
    path, arch = recorder.writer.path, backend.device.arch
    return Run(path, model=simulation.model, arch=arch, precision=backend.precision)
