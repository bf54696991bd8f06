"""A jet is a value with its derivatives. These build the chain rule for jets inside a kernel.

A term is named by the axes that it is differentiated along: (), (0,), (1,), (0, 0), (0, 1), ...
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

from ..device.runtime import Static, builder, entries, local, ti

Term: TypeAlias = tuple[int, ...]


def terms_up_to(order: int, dimension: int) -> list[Term]:
    axes = range(dimension)
    return [t for n in range(order + 1) for t in itertools.combinations_with_replacement(axes, n)]


@ti.func
def terms_at(jets: Static, lane: int, terms: Static) -> Any:
    """One lane of an interpolator's result, as a vector for each of its terms."""
    n = ti.static(jets.n // terms)
    return [jets[k : k + n, lane] for k in ti.static(range(0, jets.n, n))]


@builder
def along(jet: Sequence[Any], direction: Sequence[Any]) -> Any:
    """Σ ∂ₐf vₐ"""
    return local(total([jet[1 + axis] * step for axis, step in enumerate(direction)]))


@builder
def bend(jet: Sequence[Any], directions: Sequence[tuple[Sequence[Any], Sequence[Any]]]) -> Any:
    """Σ ∂ₐ∂ᵦf vₐ wᵦ, summed over some pairs of directions."""
    dimension, parts = len(directions[0][0]), []
    for second, term in zip(jet, terms_up_to(2, dimension), strict=True):
        if len(term) == 2:
            orders = dict.fromkeys([term, term[::-1]])
            parts.append(second * total([v[a] * w[b] for v, w in directions for a, b in orders]))
    return local(total(parts))


@builder
def map_jacobian(slopes: Sequence[Any]) -> Any:
    """∇X, from a displacement's derivative along each axis. Further components are ignored."""
    columns, axes = [entries(local(slope)) for slope in slopes], range(len(slopes))
    return local(ti.Matrix([[columns[i][a] + int(a == i) for i in axes] for a in axes]))


@ti.func
def adjugate(jacobian: Static) -> Any:
    """What pulls back a vector that is frozen into three-dimensional flow."""
    x, y, z = jacobian[:, 0], jacobian[:, 1], jacobian[:, 2]
    return ti.Matrix.rows([y.cross(z), z.cross(x), x.cross(y)])


def total(parts: Sequence[Any]) -> Any:
    return sum(parts[1:], parts[0])
