"""Works on all the lines of an array along one of its axes."""

import math
from typing import Any

import numpy as np

from ..grid import Array

BLOCK = 2**17  # products that are summed at a time: BLAS then wakes no threads, which would spin


def along(axis: int, part: Any) -> tuple[Any, ...]:
    """The index of a part of each line."""
    return (slice(None),) * axis + (part,)


def product(matrix: Array, data: Array, axis: int) -> Array:
    """A real matrix times each line."""
    shape, real = data.shape, data.real.dtype
    result = np.empty((*shape[:axis], len(matrix), *shape[axis + 1 :]), data.dtype)
    if not result.size or not data.size:
        return np.zeros_like(result)
    step, is_last = max(BLOCK // matrix.size, 16), axis == data.ndim - 1
    if is_last:
        lines, out = (array.reshape(1, -1, array.shape[-1]) for array in (data, result))
        step //= 4 if np.iscomplexobj(data) else 1
    else:  # the real and the imaginary parts are then lines that lie side by side
        arrays, sheets = (np.ascontiguousarray(data), result), math.prod(shape[:axis])
        lines, out = (a.view(real).reshape(sheets, a.shape[axis], -1).mT for a in arrays)
    matrix, blocks = matrix.astype(lines.dtype, copy=False), lines.shape[1] // step
    for part, count in ((slice(blocks * step), blocks), (slice(blocks * step, None), 1)):
        if lines[:, part].size:
            some, own = (a[:, part].reshape(len(a), count, -1, a.shape[-1]) for a in (lines, out))
            if is_last:
                np.matmul(some, matrix.T, out=own)
            else:
                np.matmul(matrix, some.mT, out=own.mT)
    return result
