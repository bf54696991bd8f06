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
    def bridge(self, nodes: int) -> Any:
        """[node of the gap, node from the near wall on]: weights that give the gap's values.

        The far wall's are these in reverse. With both, the periodic spline is the one that has no
        knot beside a wall. So it ends there as a polynomial does, and knows nothing of the other.
        """
        count, lead = min(nodes, BRIDGED), self.lead
        identity = np.eye(count + self.gap)
        values = sum(w * identity[tap:][:count] for tap, w in enumerate(self.at_nodes()))
        jumps = np.diff(identity, min(self.taps, count), axis=0)
        ends = np.linalg.inv(np.vstack([values, jumps[:lead], jumps[-lead:]]))[: self.gap, :count]
        across = np.vstack([np.zeros_like(ends), ends])
        return sum(w * across[tap:][: self.gap] for tap, w in enumerate(self.at_nodes()))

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
