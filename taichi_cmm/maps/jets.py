"""A jet is a value with its derivatives, as an array [term, component]. This is their calculus.

A term is named by the axes that it is differentiated along: (), (0,), (1,), (0, 0), (0, 1), ...
"""

import itertools
from typing import Any, TypeAlias

import numpy as np

from ..device.code import Number, tensor

Term: TypeAlias = tuple[int, ...]
Tensor: TypeAlias = Any  # an array of a kernel's values
CYCLES = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def terms_up_to(order: int, dimension: int) -> list[Term]:
    axes = range(dimension)
    return [t for n in range(order + 1) for t in itertools.combinations_with_replacement(axes, n)]


def along(jet: Tensor, direction: Tensor) -> Tensor:
    """Σ ∂ₐf vₐ"""
    return direction @ jet[1 : 1 + len(direction)]


def bend(jet: Tensor, directions: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Σ ∂ₐ∂ᵦf vₐ wᵦ, summed over some pairs of directions."""
    dimension = len(directions[0][0])
    factors = [
        sum(v[a] * w[b] for v, w in directions for a, b in dict.fromkeys([term, term[::-1]]))
        for term in terms_up_to(2, dimension)[1 + dimension :]
    ]
    return np.array(factors) @ jet[1 + dimension :]


def map_jacobian(slopes: Tensor) -> Tensor:
    """∇X, from a displacement's derivative along each axis. Further components are ignored."""
    return slopes[:, : len(slopes)].T + np.eye(len(slopes), dtype=int)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return np.array([a[j] * b[k] - a[k] * b[j] for _, j, k in CYCLES])


def adjugate(matrix: Tensor) -> Tensor:
    """That of a Jacobian pulls back a vector that is frozen into the flow."""
    if len(matrix) == 2:
        return np.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    return np.array([cross(matrix[:, j], matrix[:, k]) for _, j, k in CYCLES])


def determinant(matrix: Tensor) -> Number:
    return adjugate(matrix)[0] @ matrix[:, 0]


def symmetric(packed: Tensor, dimension: int) -> Tensor:
    """From the upper triangle, row by row."""
    parts = dict(zip(terms_up_to(2, dimension)[1 + dimension :], packed, strict=True))
    return tensor((dimension, dimension), lambda a, b: parts[min(a, b), max(a, b)])


def packed(matrix: Tensor) -> Tensor:
    return matrix[np.triu_indices(len(matrix))]
