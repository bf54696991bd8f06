"""Each rank makes the case for itself. If they differed, the run would be a patchwork of them."""

import numpy as np

from ..cases.case import Case
from ..device.ranks import Communicator
from ..errors import InputError
from ..grid import Array
from ..inputs.values import positive

TIMES, PLACES = 65, 16  # at which given functions are compared
ROUND_OFF = 1e-9  # by which different processors may differ


def check_same_case(case: Case, description: str, ranks: Communicator) -> None:
    if ranks.size == 1:
        return
    model, advice = case.model, "For a sweep, set TAICHI_CMM_MPI=0."
    if not ranks.agree(f"{description} {case.t_end} {case.options} {case.schedule}"):
        raise InputError(f"the ranks have different cases. {advice}")
    data = {f"the initial {name}": field.initial for name, field in model.carried.items()}
    places = model.domain.scattered(PLACES)
    times = np.linspace(0, positive(case.t_end, "t_end"), TIMES)
    for given in model.catalogue.given:
        data[given.setting] = np.array([given(*places, t) for t in times[: TIMES**given.unsteady]])
    for name, values in data.items():
        mine, size = _fingerprint(values), ranks.max(float(np.linalg.norm(values)))
        if ranks.max(mine) + ranks.max(-mine) > ROUND_OFF * size:
            raise InputError(
                f"the ranks have different values of {name}. Give random numbers a seed. {advice}"
            )


def _fingerprint(values: Array) -> float:
    """Any difference shows in a sum with random weights."""
    random = np.random.default_rng(0)
    return float(sum(np.vdot(row, random.normal(size=row.shape)) for row in values))
