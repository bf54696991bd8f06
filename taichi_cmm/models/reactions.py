"""Tracers that react with one another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain
from ..inputs.reaction import Reaction
from .fields import Carried

PROBES = 512  # states at which a network's bounds are tried


class Network:
    """Tracers that their sources join, directly or through others.

    If none diffuses and no source depends on the place, they are an ODE along each path.
    Otherwise all of them are on a grid.
    """

    def __init__(
        self, fields: Mapping[str, Carried], reactions: Mapping[str, Reaction], domain: Domain
    ) -> None:
        self.names, self._fields, self._domain = list(fields), list(fields.values()), domain
        self.reactions = {name: reactions[name] for name in fields if name in reactions}
        self.is_on_grid = any(field.is_on_grid for field in self._fields)
        self.reads_place = any(own.reads_place for own in self.reactions.values())
        self.unsteady = any(own.unsteady for own in self.reactions.values())
        self.has_only_formulas = all(type(r.storable()) is str for r in self.reactions.values())
        self.ranges = np.array([_range(field) for field in self._fields])
        sizes = np.abs(self.ranges).max(1)
        self.sizes = np.where(sizes > 0, sizes, sizes.max())  # a product is as its makers are

    def rates(self, values: Array, place: Sequence[Array], time: Any) -> Array:
        """[tracer, point]"""
        tracers, found = dict(zip(self.names, values, strict=True)), np.zeros(values.shape)
        with np.errstate(all="ignore"):  # the callers check the result
            for name, row in zip(self.names, found, strict=True):
                if name in self.reactions:
                    row[...] = self.reactions[name](tracers, place, time)
        return found

    def spread(self, is_unknown: Array) -> Array:
        """[tracer, point]: with the tracers that depend on those."""
        found = dict(zip(self.names, is_unknown, strict=True))
        for _ in self.names:
            for name, reaction in self.reactions.items():
                found[name] = np.any([found[other] for other in (name, *reaction.tracers)], 0)
        return np.array([*found.values()])

    def check(self, initial: Callable[[str, Sequence[Array]], Array]) -> None:
        place = self._domain.scattered(PROBES)
        values = np.array([initial(name, place) for name in self.names])
        values = np.clip(values, self.ranges[:, :1], self.ranges[:, 1:])
        for name, rates in zip(self.names, self.rates(values, place, 0 * place[0]), strict=True):
            if not np.isfinite(rates).all():
                state = values[:, np.isfinite(rates).argmin()]
                where = ", ".join(map("{} = {:g}".format, self.names, state))
                raise InputError(
                    f"the source of tracer {name} is NaN or infinite at the start, where {where}."
                )

    def bounds(self, time: float) -> tuple[Array, Array]:
        """[tracer, 1] each: what the exact tracers cannot have passed by then, or infinity.

        One that starts at 0 or above stays there if its rate at 0 is never negative. None passes
        its greatest value at the start if its rate there is always 0. What an interpolation puts
        beyond such a bound must not react, or it may grow without end.
        """
        random, place = np.random.default_rng(0), self._domain.scattered(PROBES)
        shares = random.uniform(-2, 2, (len(self.names), PROBES))
        times, is_positive = np.linspace(0, time, PROBES), self.ranges[:, 0] >= 0

        def rate_at(row: int, value: float) -> Array:
            values = np.where(is_positive[:, None], np.abs(shares), shares) * self.sizes[:, None]
            values[row] = value
            rates = self.rates(values, place, times)[row]
            return np.array([rates + given for given in self._given(row, place, time)])

        for _ in self.names:  # one that may turn negative may take others along
            for row in np.flatnonzero(is_positive).tolist():
                is_positive[row] = not (rate_at(row, 0.0) < 0).any()
        highest = self.ranges[:, 1]
        is_capped = [top > 0 and not rate_at(row, top).any() for row, top in enumerate(highest)]
        least, most = np.where(is_positive, 0, -np.inf), np.where(is_capped, highest, np.inf)
        return least[:, None], most[:, None]

    def _given(self, row: int, place: Sequence[Array], time: float) -> Iterator[Any]:
        """A source that names no tracer, at a few times so far."""
        parts = self._fields[row].source_parts
        for moment in np.linspace(0, time, 5).tolist() if parts else [0.0]:
            yield sum(part(*place, moment) for part in parts)


def joined(reactions: Mapping[str, Reaction], names: Sequence[str]) -> list[list[str]]:
    """The tracers of each network."""
    groups: list[set[str]] = []
    for name, reaction in reactions.items():
        own = {name, *reaction.tracers}
        groups = [g for g in groups if not g & own] + [own.union(*(g for g in groups if g & own))]
    return [[name for name in names if name in group] for group in groups]


def _range(field: Carried) -> tuple[float, float]:
    least, most = field.given_range or (field.initial.min(), field.initial.max())
    return float(least), float(most)
