"""What a model is handed in a step: the frozen and the diffusing fields, on the sample grids."""

from collections.abc import Callable, Mapping

from ..grid import Array
from ..models.fields import Before, Carried, Fields
from ..spectral.fourier import Fourier
from . import diffusion
from .diffusion import Diffused
from .equations import blank_fields
from .problem import Problem
from .sampler import Samples
from .state import State

INSTANT = 2e-12  # relative; functions are read this far to either side of a step's end
# Returns a field's samples with noise added. It is told their flow, and how many of the map's
# slopes they were multiplied by, or None if they were not pulled back.
Perturbation = Callable[[Array, str, int | None], Array]


def just_before(time: float) -> float:
    return time * (1 - INSTANT)


def just_after(time: float) -> float:
    return max(time * (1 + INSTANT), 1e-200)


def pulled_back(problem: Problem, state: State, flow: str) -> Samples:
    grid = problem.operators(state.level)[flow].band.grid
    return problem.samplers[flow].sample(state.flows[flow], state.time, grid)


def unsampled(problem: Problem, state: State, before: State | None = None) -> Fields:
    """With no carried field in them yet."""
    # A given function may jump just here, so it is read on the side of the step in hand.
    time = state.time if problem.is_steady else (just_before if before else just_after)(state.time)
    about = problem.model, problem.numerics.of_model, problem.operators(state.level)
    fields = blank_fields(*about, time, state.variables)
    fields.integrals = state.integrals
    if before is not None:
        start = next(record for record in before.past if record.time == before.time)
        velocities = {name: flow.velocity for name, flow in start.flows.items()}
        fields.dt, fields.before = state.dt, Before(before.variables, velocities)
    return fields


def sample(
    problem: Problem,
    state: State,
    diffused: Mapping[str, Diffused] | None = None,
    before: State | None = None,
    perturb: Perturbation | None = None,
    frozen: Mapping[str, Samples] | None = None,
) -> Fields:
    """At the end of a step from the state `before`, which has left the `diffused` fields, or else
    at the start of the next one. The `frozen` ones may have been `pulled_back` already."""
    model, operators = problem.model, problem.operators(state.level)
    fields = unsampled(problem, state, before)
    for flow, transport in problem.transports.items():
        band, moved = operators[flow].band, state.flows[flow]
        values, potentials, moments = frozen[flow] if frozen else pulled_back(problem, state, flow)
        if perturb:
            values, potentials, moments = (
                {name: perturb(samples, flow, slopes) for name, samples in kind.items()}
                for slopes, kind in enumerate((values, potentials, moments))
            )
        fields.samples |= values
        fields.moments |= moments
        for name, potential in potentials.items():
            field = model.carried[name]
            fields.spectra[name] = field.spectrum(band, band.forward(potential, field.kept_parity))
        for name in transport.diffusing:
            field = model.carried[name]
            own = diffused[name] if diffused else diffusion.present(transport, moved, name)
            fields.diffused[name] = own.whole(field)
            if not field.passive:
                _hand_over(fields, name, field, own, band, perturb and (perturb, flow))
    return fields


def _hand_over(
    fields: Fields,
    name: str,
    field: Carried,
    own: Diffused,
    band: Fourier,
    perturbation: tuple[Perturbation, str] | None,
) -> None:
    """A diffusing field that drives the flow is on the sample grid."""
    values, spectrum = own.values, band.adopt(own.spectrum)
    if perturbation:
        values = perturbation[0](values, perturbation[1], None)
        spectrum = band.forward(values, field.kept_parity)
    fields.spectra[name] = field.spectrum(band, spectrum)
    if values.ndim == band.grid.dimension:  # of a vector, they are its potential's
        fields.samples[name] = values
