"""Trajectories of any points, had after a run from its stored maps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..device.limits import require_memory
from ..errors import InputError, ResolutionWarning, warn
from ..export import units
from ..files.tracks import Tracks
from ..grid import Array
from ..inputs import seeds
from ..inputs.values import whole
from ..readout.particles import record_at
from ..readout.paths import Parcels
from .run import PathLike, Run

MAX_POINTS = 100_000  # of a material line
SEGMENT = 1 / 256  # of the domain's shorter side: a material line's longer segments are halved
TURN = 0.15  # radians at a corner, likewise, unless its segments are a hundredth of that


def track(
    run: Run | PathLike,
    points: Any = None,
    *,
    grid: Any = None,
    line: Any = None,
    circle: Any = None,
    count: int | None = None,
    max_points: int | None = None,
    time: float | str | None = None,
    fields: str | Sequence[str] = (),
    flow: str | None = None,
) -> Tracks:
    """Follows points, placed at a stored time (default: the first), to every stored time.

    A line or a circle gains points as it stretches, unless only its `count` is given.
    """
    run = run if isinstance(run, Run) else Run(run)
    catalogue = run.model.catalogue
    flow = catalogue.named_flow(flow)
    placed = seeds.place(catalogue.box_of(flow), points, grid, line, circle, count)
    start = run.times[0] if time is None else run.stored_time(time)
    if start not in run.times:
        raise InputError(f"time = {start:g} is only a frame's. Place points at one of {run.times}.")
    names = catalogue.tracked_fields(fields, flow)
    shares, limit = placed.shares, placed.points.shape[1]
    if shares is not None and (count is None or max_points is not None):
        limit = whole(MAX_POINTS if max_points is None else max_points, "max_points", limit)
    elif max_points is not None:
        raise InputError("max_points limits a line or a circle. Leave it out.")
    size = 32 * (1 + len(names)) * len(run.times) * limit
    require_memory(size, f"{limit:,} particles", "Use fewer.")
    positions, length = _follow(run, flow, placed.points, start), None
    if shares is not None:
        positions = _refined(run, flow, placed, start, positions, limit)
        segments = _segments(positions, bool(placed.circle))
        middles = positions[..., : segments.shape[-1]] + segments / 2
        length = np.nansum(np.linalg.norm(segments * run.model.domain.metric(*middles), axis=0), -1)
    records = [
        record_at(run.seek(moment).evaluator, positions[:, n], names)
        for n, moment in enumerate(run.times)
    ]
    found = Tracks.of(run.times, records, run.model.dimension)
    found = replace(found, units=units(run.model))
    return replace(
        found, length=length, is_closed=bool(placed.circle), resolved_until=run.resolved_until
    )


def _follow(run: Run, flow: str, points: Array, start: float) -> Array:
    """Outwards from the start, so that each submap is crossed once."""
    positions = np.empty((len(points), len(run.times), points.shape[1]))
    first = run.times.index(start)
    positions[:, first] = points
    for indices in (range(first + 1, len(run.times)), range(first - 1, -1, -1)):
        parcels = Parcels.placed(run.seek(start).evaluator, points, flow)
        for n in indices:
            positions[:, n] = parcels.positions(run.seek(run.times[n]).evaluator)
    return positions


def _refined(
    run: Run, flow: str, curve: seeds.Seeds, start: float, positions: Array, limit: int
) -> Array:
    """Halves the segments that are too long or too bent at any time, the longest first."""
    shares, longest = np.asarray(curve.shares), SEGMENT * min(run.model.size)
    if limit == len(shares):
        return positions
    while True:
        segments = _segments(positions, bool(curve.circle))
        lengths, before = np.linalg.norm(segments, axis=0), np.roll(segments, 1, -1)
        bent = (segments * before).sum(0) < np.cos(TURN) * lengths * np.roll(lengths, 1, -1)
        bent[:, 0] &= bool(curve.circle)
        is_coarse = (lengths > longest) | (
            (bent | np.roll(bent, -1, -1)) & (lengths > longest / 100)
        )
        ends = np.append(shares[1:], 1.0)[: lengths.shape[1]]
        wanted = np.flatnonzero(is_coarse.any(0) & (ends - shares[: len(ends)] > 1e-13))
        chosen = np.sort(
            wanted[np.argsort(-np.fmax.reduce(lengths)[wanted])][: limit - len(shares)]
        )
        if not len(chosen):
            if (lengths > longest).any():
                since = run.times[int((lengths > longest).any(1).argmax())]
                warn(
                    f"the line has reached its limit, at {len(shares):,} points. At t = {since:g} "
                    "some segments are too long, so its length is too low. Raise max_points.",
                    ResolutionWarning,
                )
            break
        middles = (shares[chosen] + ends[chosen]) / 2
        positions = np.insert(
            positions, chosen + 1, _follow(run, flow, curve.along(middles), start), -1
        )
        shares = np.insert(shares, chosen + 1, middles)
    return positions


def _segments(positions: Array, is_closed: bool) -> Array:
    return np.diff(positions, append=positions[..., :is_closed])
