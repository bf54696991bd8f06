"""What reactions do to tracers: along whole paths, or on a grid along the paths of one step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..device import parallel
from ..errors import RunError
from ..grid import Array
from ..models.reactions import Network
from ..spectral.fourier import Fourier
from ..spectral.parity import even
from . import stiff
from .numerics import TOLERANCE
from .tracer_grids import can_grow
from .transport import Transport

SHARE = 0.1  # of the run's tolerance, that a step of the ODEs may add
LOOKS = 100  # a reaction that reads the time takes so many steps at least, so as to see a pulse
OUTERMOST = 0.9  # of a grid's wavenumbers: the modes beyond show how much it rings
RINGING = 10  # the most at any node, over the root mean square of those
OVERSHOT = 3  # likewise, over the most by which any is beyond the exact field's bounds
DIGITS = 300  # units of round-off, that transforms leave where a field should be at rest


class Reacted(NamedTuple):
    """What a step's reactions have done to a tracer on a grid."""

    share: float = 0.0  # of its size: the greatest change, if the grid may yet have to grow
    withheld: float = 0.0  # the root mean square of what did not react, as it passed for noise


def along_paths(
    network: Network, values: Array, start: Any, end: float, tolerance: float, is_exact: Array
) -> Array:
    """`values[tracer, n]` are those at each point's `start`. Some tracers' data `is_exact`."""
    (least, most), is_unknown = network.bounds(end), network.spread(np.isnan(values))
    values = np.where(is_unknown & ~is_unknown.all(0), network.ranges[:, 1:], values)  # any serves
    values = np.where(is_exact[:, None], values, np.clip(values, least, most))
    least = np.where((values < least).any(1, keepdims=True), -np.inf, least)  # by an inflow

    def rates(values: Array, time: Array, _: Any) -> Array:
        return network.rates(np.maximum(values, least), (), time)

    longest = end / LOOKS if network.unsteady else None
    found = _integrated(
        network, rates, values, start, end, SHARE * min(tolerance, TOLERANCE), longest
    )
    return np.where(is_unknown, np.nan, np.maximum(found, least))


def on_grid(
    network: Network,
    transport: Transport,
    fourier: Fourier,
    planes: Mapping[str, Array],
    paths: tuple[Array, Array] | None,
    times: tuple[float, float, float],
) -> dict[str, Reacted]:
    """Adds a step's reactions to the `planes` that it has carried along.

    `times` are the last step's start, and this one's ends.
    `paths` are the nodes' feet, and their velocities at the end.

    On its way each parcel also gets the diffusion that the last steps suggest, so that the two are
    not split. That is taken out again, and the implicit step puts the true one in its place.
    """
    (before, start, end), ranks = times, fourier.ranks
    moved, first, second = np.stack([planes[name] for name in network.names], 1).reshape(
        3, len(network.names), -1
    )
    dt, nodes = end - start, fourier.grid.placed(fourier.grid.mesh(fourier.rows))
    given = np.zeros(moved.shape)  # `moved` has what sources that name no tracer add
    for row, name in enumerate(network.names):
        for part in transport.carried[name].source_parts:
            given[row] = part(*nodes, (start + end) / 2).ravel()
    least, most = network.bounds(end)
    values, is_resting, dropped = _cleaned(network, fourier, moved - dt * given, least, most)
    forcing = given + ~is_resting * (first + second * (start - before))
    growth = ~is_resting * 2 * second
    nodes = nodes.reshape(len(nodes), -1)

    def rates(values: Array, time: Array, which: Array) -> Array:
        place: Any = ()
        if paths:  # a parabola serves for each
            here, feet, velocity = (own[:, which] for own in (nodes, *paths))
            left = end - time
            way = here - left * velocity + (left / dt) ** 2 * (feet - here + dt * velocity)
            place = transport.domain.clip(*transport.domain.wrap(*way))
        own = network.rates(np.maximum(values, least), place, time)
        return np.asarray(own + forcing[:, which] + growth[:, which] * (time - start))

    longest = max(end / LOOKS, dt / LOOKS) if network.unsteady else dt
    tolerance, failure = SHARE**2 * transport.numerics.tolerance, None
    is_steady = not network.unsteady and not paths
    is_still = np.asarray(is_resting.all(0) & ~given.any(0) & is_steady)
    if is_still.any():  # far from a front, which is most of the box
        is_still[is_still] = ~network.rates(values[:, is_still], (), start).any(0)
    starts = np.where(is_still, end, start)
    try:
        after = _integrated(network, rates, values, starts, end, tolerance, longest)
    except RunError as error:
        after, failure = values, error
    if ranks.max(bool(failure)):
        raise failure or RunError("a reaction cannot be followed on another rank.")
    change = after - values - dt * (forcing + growth * dt / 2) - dropped
    withheld = _withheld(
        network, np.clip(moved - dt * given, least, most), values, nodes, start, dt
    )
    found, may_grow = {}, network.sizes.all() and can_grow(transport, fourier.grid)
    for row, name in enumerate(network.names):
        shape = planes[name][0].shape
        planes[name][0] += change[row].reshape(shape)
        size = max(network.sizes[row], fourier.largest(after[row]), 1e-300)
        share = may_grow * fourier.largest(change[row]) / size
        found[name] = Reacted(float(share), fourier.mean(withheld[row].reshape(shape) ** 2) ** 0.5)
    return found


def _withheld(
    network: Network, found: Array, cleaned: Array, nodes: Array, time: float, dt: float
) -> Array:
    """What a step would have made of the noise. Noise that decays can do no more than vanish."""
    rates = np.subtract(*(network.rates(own, [*nodes], time) for own in (found, cleaned)))
    gaps = found - cleaned
    most = np.where((rates * gaps).sum(0) > 0, network.sizes[:, None], np.abs(gaps).max(0))
    return np.asarray(np.fmin(dt * np.abs(rates), most))


def _cleaned(
    network: Network, fourier: Fourier, moved: Array, least: Array, most: Array
) -> tuple[Array, Array, Array]:
    """Values that only noise keeps from a state of rest are put there, and marked. Ahead of a front
    that state is unstable, and round-off alone would soon ignite the whole box.

    The third result is the part of that noise which is round-off. It must go, or it would add up.
    """
    dropped = np.zeros(moved.shape)
    values, is_resting = moved.astype(float), np.zeros(moved.shape, bool)
    edges, parity = fourier.grid.wavenumbers(OUTERMOST), even(fourier.grid.dimension)
    outer = fourier.remembered("outermost", lambda: fourier.ratio(edges) > 1)
    beyond = values - np.clip(values, least, most)
    for n, (row, own, lost) in enumerate(zip(values, is_resting, dropped, strict=True)):
        spectrum = fourier.forward(row.reshape(fourier.grid.shape_of(fourier.rows)), parity)
        rounding = DIGITS * np.finfo(fourier.k.dtype).eps * fourier.largest(row)
        noise = rounding + RINGING * fourier.norm(outer * fourier.rest(spectrum, parity))
        noise = max(noise, OVERSHOT * fourier.largest(beyond[n]))
        for rest in (*network.ranges[n], 0.0):
            gap = row - rest
            is_near = np.abs(gap) <= noise
            lost += gap * (np.abs(gap) <= rounding)
            row[is_near], own[is_near] = rest, True
    return values, is_resting, dropped


def _integrated(
    network: Network,
    rates: stiff.Rates,
    values: Array,
    start: Any,
    end: float,
    tolerance: float,
    longest: float | None,
) -> Array:
    try:
        threads = parallel.world().threads if network.has_only_formulas else 1
        about = network.sizes, tolerance, longest, threads
        return stiff.integrate(rates, values, start, end, *about)
    except stiff.DivergedError as error:
        raise RunError(
            f"the reaction of {' and '.join(network.names)} cannot be followed beyond "
            f"t = {error.time:g}: it grows without end there, or its rate is not finite or jumps."
        ) from None
