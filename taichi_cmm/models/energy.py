"""The energy's budget: what a run has and has lost, less what it began with and was given."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .base import Model
from .fields import Carried, Fields
from .mean_flow import DRAG_RATE, MeanFlow
from .terms import Outcome, Term

ENERGY_BUDGET = "total_energy + dissipated_energy"
ROUND_OFF = 10  # of a field's last digit: no mode's round-off is as large
UNFELT = 1e-9  # of the energy that buoyancy could release: less is the round-off of a fluid at rest


class EnergyBudget(Term):
    """Keeps the columns `dissipation`, `dissipated_energy`, `injection` and `injected_energy`.

    It counts the fields that are carried with an `energy`.
    """

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        if all(field.energy is None for field in self.model.carried.values()):
            raise InputError("the energy's budget needs a field that is carried with an `energy`.")
        return {}

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        if (lost := own_dissipation(self.model, fields)) is not None:
            outcome.add(outcome.integrands, dissipated_energy=lost)
        for name, source in fields.given_sources.items():
            if (field := self.model.carried[name]).energy is not None:
                fourier, spectrum = fields.fourier_of(field.flow), fields.spectrum(name, copy=False)
                power = work(field, fields, fourier, spectrum, source)
                outcome.add(outcome.integrands, injected_energy=power)
                outcome.add(outcome.columns, injection=power)

    def spin_up(self) -> float:
        frozen = self.model.catalogue.frozen.values()
        return DRAG_RATE * max((f.damping for f in frozen if f.energy is not None), default=0.0)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        lost = own_dissipation(self.model, fields)
        return {} if lost is None else {"dissipation": lost}


class Friction(Term):
    """A source of one field whose work counts as dissipation. `rate(fields)` is its spectrum."""

    def __init__(self, name: str, rate: Callable[[Fields], Array]) -> None:
        self._name, self._rate = name, rate

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {self._name: fields.shared(self._rate)}

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        lost = self._loss(fields)
        outcome.add(outcome.integrands, dissipated_energy=lost)
        if self.model.carried[self._name].is_closed:  # steps then measure the column
            outcome.add(outcome.columns, dissipation=lost)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {"dissipation": self._loss(fields)}

    def _loss(self, fields: Fields) -> float:
        field, spectrum = self.model.carried[self._name], fields.spectrum(self._name, copy=False)
        return -work(
            field, fields, fields.fourier_of(field.flow), spectrum, fields.shared(self._rate)
        )


def weights(field: Carried, fourier: Fourier) -> Array:
    """Each mode holds its weight times |θ|² / 2."""
    if callable(field.energy):
        return np.asarray(field.energy(fourier))
    power = field.energy or 0
    return fourier.remembered(
        ("energy", power),
        lambda: fourier.inverse_k2 ** (-power / 2) if power < 0 else fourier.k**power,
    )


def work(field: Carried, fields: Fields, fourier: Fourier, spectrum: Array, change: Array) -> float:
    """The rate at which the energy grows, if a field's spectrum has this rate of change."""
    if field.conjugate:
        return fourier.inner(fourier.adopt(fields.shared(field.conjugate)), change)
    return fourier.inner(weights(field, fourier) * spectrum, change)


def own_dissipation(model: Model, fields: Fields) -> float | None:
    """The rate at which diffusion and damping take energy, if they take any."""
    losses = [
        _loss(name, field, fields)
        for name, field in model.carried.items()
        if field.energy is not None and (field.diffuses or field.damping)
    ]
    return sum(losses) if losses else None


def _loss(name: str, field: Carried, fields: Fields) -> float:
    if name in fields.diffused and (field.hyperdiffusivity or field.is_closed):
        # The corrector's share of a stiff mode is not there for long enough to decay at its rate.
        fourier, spectrum = fields.diffused[name]
    else:
        fourier, spectrum = fields.fourier_of(field.flow), fields.spectrum(name, copy=False)
    rates = field.decay_on(fourier)
    if math.isfinite(fields.fastest_decay):
        rates = np.minimum(rates, fields.fastest_decay)
    if field.hyperdiffusivity:  # a rate may be so high that round-off would count
        noise = ROUND_OFF * np.finfo(spectrum.dtype).eps * fourier.norm(spectrum)
        spectrum = spectrum * (np.abs(spectrum) > noise)
    if field.conjugate:
        return work(field, fields, fourier, spectrum, rates * spectrum)
    return fourier.mean_squares(spectrum, (weights(field, fourier) * rates)[None])[0]


def mean_energy(model: Model) -> float:
    """What uniform fields that never change hold of the total energy."""
    if model.is_phase_space or isinstance(model.mean_flow, Mapping):
        return 0.0
    # Several fields may stand on one background.
    means = [*{(*c.mean, *c.slope) for c in model.carried.values() if c.energy is not None}]
    if not any(isinstance(term, MeanFlow) for term in model.catalogue.terms):
        means.append(model.mean_flow)
    return float(sum(np.square(mean).sum() for mean in means) / 2)


def energy_invariant(model: Model) -> str | None:
    return next((n for n in model.invariants if n in ("total_energy", ENERGY_BUDGET)), None)


def budget_error(
    model: Model, columns: Mapping[str, Array], precision: float, supplied_once: float = 0.0
) -> Array | None:
    """At each row, over the most energy that has been in play. None where there is no budget.

    `precision` is the relative round-off of the run's numbers. So much was `supplied_once`, though
    perhaps at no row.
    """
    zeros, mean = np.zeros_like(columns["time"], float), mean_energy(model)
    # Beside a strong mean, the energy that varies is known only to round-off.
    noise, gained = 1e3 * precision * mean, columns.get("injected_energy", zeros)
    supplied = np.maximum.accumulate(np.maximum(gained, supplied_once) - gained[0])
    if "converted_energy" in columns and model.has_energy_budget:
        converted = columns["converted_energy"]
        energy, gained = columns["kinetic_energy"], gained + converted
        supplied += np.maximum.accumulate(converted - converted[0])
        noise += UNFELT * columns["squared_buoyancy"][0] ** 0.5 * max(model.size)
    elif "total_energy" in columns and (energy_invariant(model) or model.has_energy_budget):
        energy = columns["total_energy"]
    else:
        return None
    lost = columns.get("dissipated_energy", zeros)
    supplied += np.maximum.accumulate(lost[0] - lost)  # a drag towards a held flow supplies some
    change = energy + lost - gained
    in_play = max(energy[0] - mean, 0) + supplied + noise
    return np.divide(change - change[0], in_play, zeros, where=in_play > 0) if in_play[-1] else None
