"""The energy's budget: what a run has and has lost, less what it began with and was given."""

from collections.abc import Mapping

import numpy as np

from ..grid import Array
from ..models import Model
from .measures import energy_invariant

UNFELT = 1e-9  # of the energy that buoyancy could release: less is the round-off of a fluid at rest


def budget_error(model: Model, columns: Mapping[str, Array], precision: float) -> Array | None:
    """At each row, over the most energy that has been in play. None where there is no budget.

    `precision` is the relative round-off of the run's numbers.
    """
    zeros, mean = np.zeros_like(columns["time"], float), model.mean_energy
    # Beside a strong mean, the energy that varies is known only to round-off.
    noise, gained = 1e3 * precision * mean, columns.get("injected_energy", zeros)
    supplied = np.maximum.accumulate(gained - gained[0])
    if "converted_energy" in columns and model.has_energy_budget:
        energy, gained = columns["kinetic_energy"], gained + columns["converted_energy"]
        supplied += np.maximum.accumulate(
            columns["converted_energy"] - columns["converted_energy"][0]
        )
        noise += UNFELT * columns["squared_buoyancy"][0] ** 0.5 * max(model.size)
    elif "total_energy" in columns and (energy_invariant(model) or model.has_energy_budget):
        energy = columns["total_energy"]
    else:
        return None
    change = energy + columns.get("dissipated_energy", zeros) - gained
    in_play = max(energy[0] - mean, 0) + supplied + noise
    return np.divide(change - change[0], in_play, zeros, where=in_play > 0) if in_play[-1] else None
