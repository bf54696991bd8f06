"""What a walk leaves undone of frozen tracers: their inflow, their holes and their reactions.
And the columns of all tracers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..grid import Array, Domain, Grid, point
from ..inputs import margins
from ..maps.walk import Walk
from ..models import Model
from ..models.fields import Fields
from ..solver import reacting
from ..solver.transport import Transport

if TYPE_CHECKING:
    from .evaluation import Evaluator


class Entries:
    """Watches a walk for fluid that came in through an open edge.

    It is seen at the start of each submap. Between two of those its path is taken to be straight.
    """

    def __init__(self, domain: Domain, channels: Sequence[int]) -> None:
        """The `channels` are of the sources whose sums are wanted."""
        self._domain, self._channels = domain, list(channels)
        self._last: Array | None = None

    def __call__(self, walk: Walk, time: float) -> None:
        positions = walk.positions()
        sums = [walk.sums(channel)[0] for channel in self._channels]
        now = np.array([*positions, np.broadcast_to(time, positions.shape[1]), *sums])
        if self._last is None:
            self.has_entered, self._at_entry = np.zeros(positions.shape[1], bool), now.copy()
        elif (new := np.flatnonzero(self._domain.is_outside(*positions) & ~self.has_entered)).size:
            inside, outside, count = self._last[:, new], now[:, new], len(positions)
            edge = np.array(self._domain.closed.clip(*outside[:count]))
            with np.errstate(all="ignore"):
                shares = (edge - inside[:count]) / (outside - inside)[:count]
            share = np.where(edge != outside[:count], np.nan_to_num(shares), 1).min(0).clip(0, 1)
            widths = np.array(self._domain.margins)[[*self._domain.open], None]
            depth = (np.abs(outside[:count] - edge)[[*self._domain.open]] / widths).max(0)
            in_time = share / (share + (1 - share) * margins.delay(depth))
            self._at_entry[:, new] = inside + in_time * (outside - inside)
            self._at_entry[:count, new] = (inside + share * (outside - inside))[:count]
            self.has_entered[new] = True
        self._last = now

    def found(self, channel: int | None) -> tuple[Array, Array, Array | float]:
        """Of the fluid that `has_entered`: where, when, and what a source has added since."""
        own, count = self._at_entry[:, self.has_entered], self._domain.dimension
        added = 0.0 if channel is None else own[count + 1 + self._channels.index(channel)]
        return own[:count], own[count], added


def needed(model: Model, names: Sequence[str]) -> list[str]:
    """These carried fields, and all that they react with along their paths."""
    networks = filter(None, map(model.catalogue.network_of, names))
    partners = (name for own in networks if not own.is_on_grid for name in own.names)
    return list(dict.fromkeys([*names, *partners]))


def is_completed(model: Model, name: str) -> bool:
    """Whether a carried field is more than what a walk finds of it."""
    network = model.catalogue.network_of(name)
    return model.is_regional or bool(network and not network.is_on_grid)


def watcher(model: Model, transport: Transport, names: Sequence[str]) -> Entries | None:
    fed = [n for n in names if n in transport.accumulated and model.carried[n].inflow]
    channels = [transport.channels[name].start for name in fed]
    return Entries(model.domain, channels) if model.domain.open and names else None


def complete(
    model: Model,
    transport: Transport,
    values: dict[str, Array],
    walk: Walk,
    entries: Entries | None,
    time: float,
) -> None:
    """Changes the `values` that a walk has found."""
    start: Array | float = 0.0
    for name, own in values.items():
        field = model.carried[name]
        if field.image:
            own[field.image.is_missing(walk.positions())] = np.nan
        if entries:
            own[entries.has_entered] = np.nan
        if entries and field.inflow:
            channel = transport.channels[name].start if name in transport.accumulated else None
            place, moment, added = entries.found(channel)
            own[entries.has_entered] = field.inflow(*place, moment) + added
            start = np.zeros(len(own))
            start[entries.has_entered] = moment
    for network in model.catalogue.networks:
        if not network.is_on_grid and network.names[0] in values:
            fields = [model.carried[name] for name in network.names]
            first = np.array([values[name] for name in network.names])
            is_exact = np.array([field.exact is not None and not field.image for field in fields])
            about = start, time, transport.numerics.tolerance, is_exact
            values |= zip(network.names, reacting.along_paths(network, first, *about), strict=True)


def columns(model: Model, fields: Fields) -> dict[str, float]:
    found = {}
    for name in measured(model):
        fourier = fields.fourier_of(model.catalogue.flow_of(name))
        values = np.asarray(fourier.spread(fields.pop(name)), float)
        found[f"{name}_mean"] = mean = fourier.mean(values)
        found[f"{name}_variance"] = fourier.mean((values - mean) ** 2)
    return found


def regional_columns(evaluator: "Evaluator", grid: Grid) -> dict[str, float]:
    """Means over the true area in which each field is known."""
    model, ranks = evaluator.model, evaluator.backend.ranks
    cells = model.domain.grid(grid.cells)
    cells = replace(cells, origin=point(cells.origin + np.divide(cells.spacing, 2)))
    rows = ranks.share(cells.shape[0])
    fields = evaluator.on_rows(["velocity", *measured(model)], cells, rows)
    areas = np.prod(model.domain.metric(*cells.mesh(rows)), 0)

    def mean(values: Array) -> float:
        weights = areas * ~np.isnan(values)
        total, area = ranks.sum(np.array([np.nansum(weights * values), weights.sum()]))
        return float(total / area) if area else np.nan

    found = {"kinetic_energy": mean((fields.pop("velocity") ** 2).sum(0)) / 2}
    for name, values in fields.items():
        found[f"{name}_mean"] = mean(values)
        found[f"{name}_variance"] = mean((values - found[f"{name}_mean"]) ** 2)
    return found


def measured(model: Model) -> list[str]:
    return [name for name in model.catalogue.tracers if name not in model.catalogue.unmeasured]


def column_names(model: Model) -> set[str]:
    return {f"{name}_{kind}" for name in measured(model) for kind in ("mean", "variance")}
