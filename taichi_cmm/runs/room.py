"""Refuses a run whose files cannot fit on the disk."""

import shutil
from pathlib import Path

from ..control.time_step import fewest_steps
from ..errors import InputError
from ..files.belonging import own_files
from ..simulation import Simulation
from .schedule import Schedule


def check_room(path: Path, simulation: Simulation, schedule: Schedule, is_replacing: bool) -> None:
    """It counts what the schedule fixes. The submaps come on top, as many as the flow needs."""
    model, head = simulation.model, simulation.evaluator.problem.head_bytes
    span = schedule.t_end - simulation.time
    steps = fewest_steps(simulation.numerics, simulation.state, span)
    widths = (
        model.dimension if name in model.catalogue.vector_fields else 1
        for name in model.catalogue.snapshot_fields
        if not model.catalogue.is_along_x(name)
    )
    snapshot = head + 8 * sum(widths) * model.domain.grid(simulation.numerics.sample_grid).points
    snapshots = 1 + (span // schedule.snapshot_every if schedule.snapshot_every else 0)
    parts = {
        "snapshots": (snapshots * snapshot, "Raise --snapshot-every, or use smaller grids."),
        "frames": (min(schedule.frames, steps) * head, "Lower --frames."),
    }
    if particles := simulation.particles:
        record = 8 * particles.parcels.labels.size
        parts["particles"] = steps * record, "Use fewer, or place them afterwards with `track`."
    existing = next(folder for folder in (path, *path.resolve().parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    free += sum(file.stat().st_size for file in own_files(path)) if is_replacing else 0
    if (need := sum(size for size, _ in parts.values())) > free:
        largest = max(parts, key=parts.__getitem__)
        raise InputError(
            f"the run would write over {need / 1e9:,.3g} GB, mostly {largest}, and the disk of "
            f"{path} has {free / 1e9:,.3g} GB free. {parts[largest][1]}"
        )
