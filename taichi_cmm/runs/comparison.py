"""How far two runs are apart, by field, time and scale."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..inputs.values import positive
from ..readout.measures import Difference, differences, measuring_grid
from .run import PathLike, Run

SCALES = (8, 32)  # in units of the domain's lowest wavenumber


def compare(
    run: Run | PathLike,
    reference: Run | PathLike,
    fields: Sequence[str] = (),
    scales: Sequence[float] = (),
    n: int | None = None,
) -> list[Difference]:
    """The relative L² differences of a run from a reference, at each time that both have stored.

    Each has its `field` and `time`, the difference of the `whole` field, that of the modes
    `up_to[k]` each wavenumber of `scales`, and that `by_shell` at the wavenumbers `k`. They are
    measured on `n` nodes a side, by default on the finer of the two sample grids.
    """
    one, other = (r if isinstance(r, Run) else Run(r) for r in (run, reference))
    if not one.model.domain.matches(other.model.domain, 1e-5):
        raise InputError(
            f"the runs have different domains, {one.model.domain} and {other.model.domain}."
        )
    shared = [
        name
        for name in dict.fromkeys(
            [*other.model.catalogue.flow_fields, *other.model.catalogue.snapshot_fields]
        )
        if name in one.model.catalogue.field_names
    ]
    names = [
        one.model.catalogue.named_field(name)
        for name in other.model.catalogue.chosen_fields(list(fields or shared))
    ]
    for name in names:
        box, its = (own.model.catalogue.domain_of(name) for own in (one, other))
        if not box.matches(its, 1e-5):
            raise InputError(f"the runs have different domains for {name}, {box} and {its}.")
    times = [t for t in other.times if np.isclose(t, one.times, 1e-5, 0).any()]
    if not times or (times == [0] and len(one.times) > 1):
        stored = " and ".join(", ".join(f"{t:g}" for t in r.times) for r in (one, other))
        raise InputError(
            f"the runs share no stored time after the start: they have {stored}. "
            "Give both the same --snapshot-every."
        )
    lowest = 2 * math.pi / max(other.model.size)
    limits = [positive(k, "scale") for k in scales] or [lowest * k for k in SCALES]
    found: list[Difference] = []
    for time in times:
        mine, theirs = one.seek(time), other.seek(time)
        finer = max(mine.numerics.sample_grid, theirs.numerics.sample_grid, key=math.prod)
        grid = measuring_grid(theirs.evaluator, finer if n is None else n)
        found += differences(mine.evaluator, theirs.evaluator, names, grid, limits)
    return found
