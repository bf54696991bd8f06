"""A closer look than each step can afford: what the splines lose, and where errors fall."""

import math
from typing import NamedTuple

import numpy as np

from ..grid import Array
from ..models.fields import Carried, Fields
from ..solver.diffusion import Diffused
from ..solver.pullback import Pullback
from ..solver.sampler import ROUNDINGS
from ..solver.scheme import Trial
from ..solver.state import State
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier
from . import margins, probes
from .gauge import Gauge


class Losses(NamedTuple):
    """The relative errors that a step adds to each carried field by interpolation."""

    of_map: Array
    of_source: Array  # the accumulated one
    of_field: Array  # a diffusing one

    @property
    def total(self) -> Array:
        return np.asarray(sum(self))


class Inspector:
    def __init__(self, state: State, pullback: Pullback, gauge: Gauge) -> None:
        self._pullback = pullback
        self._state, self._model, self._gauge = state, state.model, gauge
        # What the cut velocity, and the map's loss, do to each field, over the gauge's bound
        self.weights = np.ones((2, len(state.model.carried)))

    def is_due(self, steps: int, has_whole_map: bool) -> bool:
        """A look costs half a step, so they become rarer; but coarse maps fill soon."""
        return steps % (2 if steps < 16 else 4 if steps < 32 or not has_whole_map else 8) == 0

    def losses(
        self, trial: Trial, steps: int, round_off: Array, allowed: float, cut: float
    ) -> Array:
        """The rows of `Losses`, beside a step's `allowed` error and what the cut-off adds."""
        negligible = allowed + cut / 20  # a bound not worth weighing: no weight is as large as 20
        model, head, band = self._model, self._state.stack.head, trial.fields.fourier
        # A spline is exact at its nodes, so a step loses little along an axis on which little
        # moves. But a user looks between them, and that counts once in the steps so far.
        travel, least = trial.dt * np.array(trial.flow.rates.speeds), 1 / (1 + steps / 6)

        def moved_on(fourier: Fourier) -> Array:
            return np.asarray(np.clip(travel * fourier.grid.wavenumbers(2), least, 1))

        def loss(fourier: Fourier, degree: int = head.layout.basis.taps - 1) -> Array:
            return spline_loss(fourier.wavevector, fourier.grid, degree, moved_on(fourier))

        shifts, sources = head.spectra()
        losses, sizes = np.zeros((3, len(model.carried))), np.zeros((2, len(model.carried)))
        age = self._state.time - head.start
        for row, (name, carried) in enumerate(model.carried.items()):
            if name in trial.diffused:
                fourier = trial.diffused[name].fourier
                own = carried.spectrum(fourier, trial.diffused[name].spectrum)
                kind, share = 2, loss(fourier, degree=5)
            elif name in self._state.accumulated:
                channels = range(*self._state.channels[name].indices(head.layout.accumulated))
                fourier, own = sources[channels[0]][0], np.array([sources[c][1] for c in channels])
                own = carried.spectrum(fourier, own if carried.is_vector else own[0])
                own, kind, share = own * math.exp(-carried.damping * age), 1, loss(fourier)
                uniform = own * model.domain.is_background(fourier.wavevector)
                own = own - uniform
                if carried.passive:  # steps do not sample it, so this is all that is known of it
                    sizes[:, row] = fourier.norm(own), fourier.norm(uniform)
            else:
                continue
            share = share * self._shown(name, trial, fourier.k)
            noise = age * round_off[model.dimension + row]
            if name in trial.diffused:
                noise += _rounding(carried, trial.diffused[name], share, steps, trial.dt)
            losses[kind, row] = max(fourier.norm(share * own) - noise, 0)
        self._gauge.raise_sizes(*sizes)
        losses, wavenumbers = self._gauge.reading.share(losses), self._gauge.reading.wavenumbers

        fourier, moves = shifts[0][0], np.array([shift for _, shift in shifts])
        if model.margins:
            lost = margins.lost_within(head.tables[0], model.margins, moves, moved_on(fourier))
        else:
            lost = loss(fourier) * moves
        is_frozen = [name in self._state.frozen for name in model.carried]
        bound = wavenumbers @ np.array([fourier.norm(part) for part in lost]) * is_frozen
        # Weighing takes many transforms. After the warning it only steers, and is done less often.
        is_weighed = self._state.resolved_until is None or steps % 32 == 0
        if is_weighed and bound.max() > negligible:
            self.weights[1] = self._weighed(trial, band.adopt(lost), of_map=True)
        moved = trial.dt * (wavenumbers @ trial.flow.cut[: model.dimension]).max()
        if is_weighed and moved > negligible:
            real = self._real_share_of_cut(trial, lost, fourier)
            self.weights[0] = real * self._weighed(trial, trial.flow.lost.velocity)
        losses[0] = self.weights[1] * bound
        return losses

    def _real_share_of_cut(self, trial: Trial, lost: Array, fourier: Fourier) -> float:
        """A frozen vector is sampled through the slopes of the map. So what the map has `lost`
        shows in the velocity, as fine as its grid, and the filter does no harm by cutting that."""
        band = trial.fields.fourier
        if not any(field.is_vector for field in self._model.frozen_fields.values()):
            return 1.0
        slopes = 2 * fourier.grid.nyquist * fourier.norm(lost)  # no alias is finer
        false = slopes * band.norm(trial.flow.spectra.velocity * (band.k > 0))
        return max(0.0, 1 - false / band.norm(trial.flow.lost.velocity))

    def _weighed(self, trial: Trial, shift: Array, of_map: bool = False) -> Array:
        """What a shift of the fluid, with this spectrum, does to each field, over the bound.

        It is small if the shift runs along the field's contours, or lies where the field is flat.
        It is large if the field is smooth, and its derivatives are shown.
        """
        model, fields, reading = self._model, trial.fields, self._gauge.reading
        band, weights = fields.fourier, np.ones(len(model.carried))
        values = band.inverse(shift)
        bounds = reading.sizes * (reading.wavenumbers @ [band.norm(part) for part in shift])
        is_watched = self._state.resolved_until is None  # later steps leave old submaps alone
        harms = probes.harm(self._state, self._pullback, band, values, of_map) if is_watched else {}
        for row, (name, carried) in enumerate(model.carried.items()):
            if not bounds[row]:
                continue
            if name in harms:
                weights[row] = harms[name] / bounds[row]
                continue
            shown = self._shown(name, trial, band.k)
            if (spectrum := _spectrum(fields, name)) is None:  # steps do not sample it
                weights[row] = band.norm(shown * shift) / band.norm(shift)
                continue
            if carried.is_vector:
                change = band.curl(band.forward(np.cross(values, band.inverse(spectrum), axis=0)))
            else:
                slopes = band.inverse([1j * k * spectrum for k in band.wavevector])
                change = band.forward((values * slopes).sum(0) + carried.background(*values))
            # What goes wrong in a background is judged by the whole field.
            whole = math.hypot(reading.sizes[row], reading.backgrounds[row])
            change[..., model.domain.is_background(band.wavevector)] *= reading.sizes[row] / whole
            weights[row] = band.norm(shown * change) / bounds[row]
        return weights

    def _shown(self, name: str, trial: Trial, k: Array) -> Array:
        """A field is judged by its highest derivative that is shown. So errors at these
        wavenumbers count this much more than the field's own modes do."""
        if not (order := self._model.shown_order(name)):
            return np.ones(())
        band, spectrum = trial.fields.fourier, _spectrum(trial.fields, name)
        if spectrum is None or not (size := band.norm(spectrum * (band.k > 0))):
            row = list(self._model.carried).index(name)
            return (k / (np.linalg.norm(self._gauge.reading.wavenumbers[row]) or 1.0)) ** order
        return k**order * size / band.norm(band.k**order * spectrum)


def _rounding(carried: Carried, field: Diffused, weights: Array, steps: int, dt: float) -> float:
    """A bound on the weighted size of a diffusing field's round-off. That is white, and adds up
    as a random walk until it decays."""
    fourier = field.fourier
    each = ROUNDINGS * np.finfo(field.planes.dtype).eps * fourier.norm(field.spectrum)
    kept = 1 + 1 / (1 / steps + 2 * dt * carried.decay_rates(fourier.k))
    weights = weights * fourier.k if carried.is_vector else weights
    return float(each * fourier.norm(weights * np.sqrt(kept / fourier.grid.points)))


def _spectrum(fields: Fields, name: str) -> Array | None:
    return fields.spectrum(name) if name in fields else fields.spectra.get(name)
