"""What a user put into the data and the forcing, mode by mode, and the grids that suit it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain, Grid, Point, Shape, shape_text
from ..inputs import samples
from ..inputs.data import Scalar, probe_times
from ..models import Model
from ..spectral.filters import filter_loss, spline_loss
from ..spectral.fourier import quick_length
from ..spectral.parity import FREE, MIRRORED, Parities, even, of_kind, opposite

# Shares of the strongest mode, below which one is round-off. Two curls amplify the second by k².
ROUND_OFF, AMPLIFIED_ROUND_OFF = 1e-14, 2e-16
CLEAR_OF_ROUND_OFF = 1e-11  # data with nothing fainter is a sum of waves, each of which is meant
FADING = 3  # times round-off: data that has so faint a mode is no sum of waves either
WELL_HELD = 1e-3  # the share of its data that a default grid may lose
TOO_FINE = 0.02  # and the share beyond which that draws a warning
REACH = {2: 1024, 3: 128}  # cells a side of the largest map that is taken unasked
LONGEST = 4096  # cells of its side: half of what a grid may have
SHORT_SIDE = {2: 1 / 4, 3: 3 / 8}  # of a preset's cells: fewer could not hold an eddy's cascade
MOST_REFINEMENT = 4  # of a preset's nodes, so that it stays about as quick as its name says


class Content:
    """The modes of one given field. `order` derivatives of it are shown, as j is of a.

    With `is_potential`, the field is the curl of the values.
    """

    def __init__(
        self,
        name: str,
        values: Array,
        parity: Parities,
        model: Model,
        flow: str,
        order: int = 0,
        is_filtered: bool = False,
        is_potential: bool = False,
    ) -> None:
        self.name, self.flow, self._is_filtered = name, flow, is_filtered
        domain = model.catalogue.extents[flow].domain
        fourier = samples.transform(values, domain)
        power = fourier.summed(fourier.power(spectrum := fourier.forward(values, parity)))
        least = ROUND_OFF**2 * power.max()
        is_background = domain.is_background(fourier.wavevector)
        self.background = 0.0 if is_potential else math.sqrt(power[is_background].sum())
        power[fourier.k == 0] = 0
        if peak := fourier.k.flat[power.argmax()]:
            amplified = AMPLIFIED_ROUND_OFF * (fourier.k / peak) ** 2
            least = np.maximum(least, amplified**2 * power.max())
        present = power > least
        is_fading = bool((power < FADING**2 * least)[present].any())
        if is_potential:
            assert isinstance(parity, tuple)
            spectrum, parity = fourier.curl(spectrum), opposite(parity)
            power = fourier.summed(fourier.power(spectrum))
            present &= power > ROUND_OFF**2 * power.max()
        power, k, varies = power[present], fourier.k[present], ~is_background[present]
        self.k = np.abs([np.broadcast_to(k, present.shape)[present] for k in fourier.wavevector])
        self.size = math.sqrt(power[varies].sum())
        self.faintest = math.sqrt(power.min() / power.max()) if self.size else 1.0
        self.wavenumbers = np.sqrt(self.k**2 @ power) / (self.size or np.inf)  # slopes over size
        rest = power
        for axis in domain.walls:
            slope = fourier.norm(fourier.slope(spectrum, axis, parity))
            self.wavenumbers[axis] = slope / (self.size or np.inf)
        if domain.walls:
            rest = fourier.summed(fourier.power(fourier.rest(spectrum, parity)))[present]
        shown, rest = (part * (k / (peak or 1)) ** (2 * order) for part in (power, rest))
        # Rough data, such as an edge, fills whatever grid it is sampled on. So does a tail.
        is_last = (0.9 * np.array(fourier.grid.wavenumbers()) < self.k.T).any(1)
        self.is_smooth = bool(rest[is_last].sum() <= WELL_HELD**4 * shown.sum())
        if self.size and (is_fading or (rest < shown / 4)[is_last].any()):
            self.faintest = 0.0
        self._shares = np.array([rest * part / ((shown * part).sum() or 1) for part in (1, varies)])

    def lost(self, grid: Grid, shape: str, cutoffs: Point, each_wave: bool = False) -> float:
        """The share of its amplitude that the filter, or the flow's spline on `grid`, would lose.

        With `each_wave`, a sum of waves is judged by its worst, however faint that is.
        """
        loss = spline_loss(self.k, grid, degree=3)
        if self._is_filtered:
            ratio = np.linalg.norm(self.k.T / np.minimum(cutoffs, grid.wavenumbers()), axis=1)
            loss = np.maximum(loss, filter_loss(shape, ratio))
        if each_wave and self.faintest > CLEAR_OF_ROUND_OFF:
            return float(loss.max(initial=0))
        return math.sqrt(max(self._shares @ loss**2))


def contents(model: Model) -> Iterator[Content]:
    """Of all that the flow's grids must hold. A tracer is frozen, or has a grid of its own."""
    catalogue = model.catalogue
    yield from (initial_content(model, name) for name in catalogue.active)
    for term in catalogue.terms:
        flow = catalogue.named_flow(term.flow)
        for name, pattern in term.patterns().items():
            content = Content(
                name, pattern, even(model.dimension, MIRRORED), model, flow, is_filtered=True
            )
            content.is_smooth = True  # it comes on a grid that just holds it
            yield content
    for owner, parts in catalogue.given_by_field.items():
        for time in probe_times(*parts):
            yield given_content(model, owner, parts, time)


def initial_content(model: Model, name: str) -> Content:
    field, catalogue = model.carried[name], model.catalogue
    about = catalogue.named_flow(field.flow), catalogue.shown_order(name)
    return Content(
        f"the initial {name}",
        field.initial,
        field.kept_source_parity,
        model,
        *about,
        True,
        field.is_vector,
    )


def given_content(model: Model, owner: str | None, parts: Sequence[Scalar], time: float) -> Content:
    """Of the given source of the field `owner`, or without one, of a given motion."""
    values = [part.resolved(time) if part.array is None else part.array for part in parts]
    shape = tuple(np.max([part.shape for part in values], axis=0).tolist())
    joined = np.array([part.resampled(own, shape) for part, own in zip(parts, values, strict=True)])
    strongest = parts[int(np.argmax([part.std() for part in values]))]
    catalogue = model.catalogue
    flow = catalogue.named_flow(model.carried[owner].flow if owner else None)
    order = catalogue.shown_order(owner) if owner else 0
    parities = [of_kind(part.parity, FREE) for part in parts]
    return Content(
        strongest.setting, joined, parities, model, flow, order, owner in catalogue.active
    )


def default_grid(
    model: Model,
    cells: int,
    most: int,
    filter_on: Callable[[Grid], tuple[str, Point]],
    is_ceiling: bool,
) -> Shape:
    """The map grid of a preset that has `cells` a side in a square box, and never over `most`.

    Unless the preset `is_ceiling`, smooth data that it would lose gets any grid within reach.
    """
    domain = model.domain.padded
    budget = min(MOST_REFINEMENT * cells**domain.dimension, max(cells, most) ** domain.dimension)
    reach = budget if is_ceiling else REACH[domain.dimension] ** domain.dimension
    shape, given = model.map_cells(cells) or _for_box(domain, cells), list(contents(model))

    def loss_of(content: Content, each_wave: bool = False) -> Callable[[Shape], float]:
        own, resolution = model.catalogue.extents[content.flow]

        def lost(shape: Shape) -> float:
            grid = own.nodes(scaled_cells(shape, resolution))
            return content.lost(grid, *filter_on(grid), each_wave)

        return lost

    for content in given:  # first the bulk of the data
        lost = loss_of(content)
        shape = _holding(shape, lost, budget) or shape
        if content.is_smooth and lost(shape) > TOO_FINE:
            finer = _holding(shape, lost, reach) or _holding(shape, lost, reach, TOO_FINE / 2)
            if not finer and not is_ceiling:
                _refuse(content.name, lost(shape), _holding(shape, lost, math.inf))
            shape = finer or shape
    for content in given:  # and then its faint waves
        shape = _holding(shape, loss_of(content, each_wave=True), budget) or shape
    return shape


def reachable_grid(domain: Domain, shape: Shape) -> Shape:
    """The finest map of these proportions that is taken unasked."""
    nodes = REACH[domain.dimension] ** domain.dimension / math.prod(shape)
    factor = max(1, min(nodes ** (1 / domain.dimension), LONGEST / max(shape)))
    return (
        tuple(max(n, quick_to_transform(0.999 * factor * n)) for n in shape)
        if factor > 1
        else shape
    )


def _refuse(name: str, share: float, needed: Shape | None) -> NoReturn:
    size = f"--map-grid {shape_text(needed)}" if needed else "more cells than a grid may have"
    raise InputError(
        f"{name} is too fine for any grid that is chosen by default: {share:.0%} of it would be "
        f"lost. It needs {size}. To run with a part of it lost, name a preset or a grid."
    )


def scaled_cells(shape: Shape, factors: float | Point) -> Shape:
    return tuple(max(2, 2 * round(cells / 2)) for cells in np.multiply(shape, factors).tolist())


def _for_box(domain: Domain, cells: int) -> Shape:
    """A long box gets the nodes of a square one, in cells that are as square as that allows."""
    dimension = domain.dimension
    least = max(8, 2 * round(SHORT_SIDE[dimension] * cells / 2))
    if min(domain.grid(cells).shape) >= least:
        return domain.grid(cells).shape
    longest = least * max(domain.size) / min(domain.size)
    while domain.grid_with(int(longest), least).points > cells**dimension and longest > cells:
        longest *= 0.98
    return tuple(map(quick_to_transform, domain.grid_with(int(longest), least).shape))


def _holding(
    shape: Shape, lost: Callable[[Shape], float], budget: float, most_lost: float = WELL_HELD
) -> Shape | None:
    """Refines whichever axis helps most. None if no grid within the budget of nodes would do."""
    widest = tuple(int(min(n * budget / math.prod(shape), LONGEST)) for n in shape)
    if math.prod(shape) > budget or lost(widest) > most_lost:
        return None
    while lost(shape) > most_lost:
        finer = [
            (*shape[:axis], quick_to_transform(1.2 * n), *shape[axis + 1 :])
            for axis, n in enumerate(shape)
        ]
        # Beyond the cut-off all is lost on any of them, so each is judged by itself, drawn out.
        shape = min(finer, key=lambda s: (lost(s), lost(_drawn_out(shape, s))))
        if math.prod(shape) > budget or max(shape) > LONGEST:
            return None
    return shape


def _drawn_out(shape: Shape, finer: Shape) -> Shape:
    return tuple(n if n == m else 16 * n for n, m in zip(shape, finer, strict=True))


def quick_to_transform(cells: float) -> int:
    return 4 * quick_length(math.ceil(cells / 4))
