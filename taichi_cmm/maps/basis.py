"""Piecewise polynomial bases in one dimension; a table uses their product over its axes."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

BRIDGED = 16  # nodes beside a wall that its end depends on: a further one would count 1e-6


@dataclass(frozen=True, eq=False)
class Basis:
    """Within a cell, tap `a` has the weight `pieces[a](t)`, for t in [0, 1)."""

    name: str
    pieces: tuple[Polynomial, ...]
    density: int = 1  # coefficients per node: Hermite keeps a value and a slope
    lead: int = 0  # taps to the left of the cell's first node
    poles: tuple[float, ...] = ()  # of the recursive filter that turns values into coefficients

    @property
    def taps(self) -> int:
        return len(self.pieces)

    @property
    def degree(self) -> int:
        return self.taps - 1

    @property
    def halo(self) -> int:
        """Periodic copies at the ends of an axis, which spare each tap its own wrap-around."""
        return self.taps - self.density

    @property
    def gap(self) -> int:
        """The nodes that join the far wall to the near one, and so make a table periodic."""
        return 2 * self.lead

    @functools.cache  # noqa: B019, since the few bases last as long as the process
    def bridge(self, nodes: int, sign: int, is_mirrored: bool = False) -> Any:
        """[node of the gap, node from the near wall on]: weights that give the gap's values.

        The far wall's are these in reverse. With both, the periodic spline ends on each wall with
        the coefficients of `_onward` or of a mirror image, and knows nothing of the other.
        """
        count, lead = min(nodes, BRIDGED), self.lead
        identity = np.eye(count + self.gap)
        values = sum(w * identity[tap:][:count] for tap, w in enumerate(self.at_nodes()))
        knots = np.diff(identity, min(self.taps, count), axis=0)[-lead:]  # none at the inner end
        beyond, onward = identity[:lead], self._onward(count, sign)
        if is_mirrored:
            beyond = beyond - sign * identity[self.gap : lead : -1]
            onward = (1 - sign) * np.eye(count)[[0] * lead]
        given = np.vstack([np.eye(count), onward, np.zeros((lead, count))])
        ends = np.linalg.solve(np.vstack([values, beyond, knots]), given)[: self.gap]
        across = np.vstack([np.zeros_like(ends), ends])
        return sum(w * across[tap:][: self.gap] for tap, w in enumerate(self.at_nodes()))

    def _onward(self, count: int, sign: int) -> Any:
        """From the values beside a wall to the coefficients beyond it. That is exact for a cubic,
        and as near as can be for the cosines, or the sines, that a grid holds well. A polynomial
        alone would make those a hundred times as wrong beside a wall as anywhere else."""
        inside, beyond = np.arange(count), np.arange(-self.lead, 0)
        taps, weights = np.arange(-self.lead, self.lead + 1), np.array(self.at_nodes())
        powers = np.array([n for n in range(self.taps) if n < 4 or (-1) ** n == sign][:count])

        def polynomials(at: Any) -> Any:
            return (at[:, None] / count) ** powers

        def at_nodes(at: Any) -> Any:
            return sum(w * polynomials(at + tap) for tap, w in zip(taps, weights, strict=True))

        exact = polynomials(beyond) @ np.linalg.pinv(at_nodes(inside))
        free = np.linalg.svd(at_nodes(inside))[0][:, len(powers) :].T
        k, wave = np.linspace(0, np.pi, 200)[1:], np.cos if sign > 0 else np.sin
        # The spline's own error grows as a power of k, and flows end at about half of π.
        share = np.maximum(np.exp(-((2 * k / np.pi) ** 8)), 0.03) / k ** (self.degree - 1)
        values = wave(np.outer(inside, k)) * share
        wanted = wave(np.outer(beyond, k)) / (weights @ np.cos(np.outer(taps, k))) * share
        return exact + (wanted - exact @ values) @ np.linalg.pinv(free @ values) @ free

    @functools.cached_property
    def overshoot(self) -> float:
        """The most that a value can be, over the largest coefficient. It is so at mid-cell."""
        return float(sum(abs(piece(0.5)) for piece in self.pieces))

    def at_nodes(self) -> list[float]:
        """A spline's weights at a node, from `lead` nodes before it to as many after."""
        return [float(piece(0)) for piece in self.pieces[: 2 * self.lead + 1]]

    @functools.cache  # noqa: B019, since the few bases last as long as the process
    def centred(self, derivative: int) -> list[list[float]]:
        """Coefficients [tap][power] in t - 1/2, for two powers at least."""
        shifted = [piece.deriv(derivative)(Polynomial([0.5, 1])).coef for piece in self.pieces]
        exact = np.round(np.array(shifted, float) * 3840) / 3840  # all are multiples of 1 / (5! 2⁵)
        return np.pad(exact, ((0, 0), (0, 1))).tolist()


def _b_spline(name: str, degree: int) -> Basis:
    t = Polynomial([0, 1])
    pieces: tuple[Any, ...] = tuple(
        sum(
            (-1) ** m * math.comb(degree + 1, m) * (t + degree - tap - m) ** degree
            for m in range(degree - tap + 1)
        )
        / math.factorial(degree)
        for tap in range(degree + 1)
    )
    roots = np.roots([piece(0) for piece in pieces[:-1]]).real
    poles = tuple(float(root) for root in roots if abs(root) < 1)
    return Basis(name, pieces, lead=degree // 2, poles=poles)


def _hermite() -> Basis:
    t = Polynomial([0, 1])
    s = 1 - t
    return Basis("hermite", (s**2 * (1 + 2 * t), s**2 * t, t**2 * (1 + 2 * s), -(t**2) * s), 2)


HERMITE, CUBIC, QUINTIC = _hermite(), _b_spline("cubic", 3), _b_spline("quintic", 5)
NODES = Basis("nodes", (Polynomial([1]),))  # for a table that is never read between its nodes
BASES = {basis.name: basis for basis in (HERMITE, CUBIC, QUINTIC)}
