"""After a step the new flow is known, and so is the *miss*: the error of its extrapolation.

The miss tells how accurate the step was. A share of it is also put back: at once into the fields
that give the velocity, and with the next step into the submap. It is of fourth order, so any
shares keep the scheme's third order.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..grid import Array
from ..maps.flows import miss_weights

# With a sum of 3/4 a wave is neither damped nor amplified at fourth order. Equal shares would make
# all else fourth order too; these are nearly as accurate, and stable for longer steps.
SOURCE_SHARE, MAP_SHARE = 0.43, 0.32
# A step's error over its length times its miss: the 3/8 of a parabola, or what the shares leave.
ERROR_PER_MISS = {False: 3 / 8, True: max(SOURCE_SHARE - 3 / 8, 3 / 8 - MAP_SHARE)}


def miss(new: Array, earlier: Sequence[Array | float], times: Sequence[float]) -> Array:
    """What extrapolation missed. `times` begins with the new one. With few, its order is lower."""
    terms = [term for term in zip(miss_weights(times), [new, *earlier], strict=True) if term[0]]
    error = np.zeros(new.shape, np.result_type(new, 1j))
    parts = error.view(error.real.dtype)  # or NumPy would multiply by a complex number
    # Horner's rule needs no temporary arrays.
    for (weight, known), (outer, _) in itertools.pairwise(terms[::-1]):
        error += known
        parts *= weight / outer
    error += new
    return error
