"""All that the next step depends on beyond the `State`, as one tree of named arrays.

The tree says where each array lives in a stepper. It serves both to save and to restore.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..device.split import Arrays, Split, Stored, StoredArrays
from ..grid import Array
from ..readout.forward import Parcels
from ..readout.particles import Particles
from ..solver.diffusion import Diffusion
from ..solver.driver import Driver
from ..solver.flow import FlowSpectra
from ..solver.pullback import Pullback
from ..solver.state import State
from .stepper import Stepper

_VELOCITY = "the velocity"  # among the past spectra of the sources, which have their fields' names


class Node(NamedTuple):
    """It holds an array; or if its key ends in *, a dict of those whose keys begin so."""

    get: Callable[[], Any]
    put: Callable[[Stored], object]


def saved(stepper: Stepper, particles: Particles | None) -> Arrays:
    arrays: Arrays = {"level": np.array(stepper.growth.number)}
    for key, node in (_in_all_formats(stepper) | _since_format_3(stepper)).items():
        parts = node.get() if key.endswith("*") else {"": node.get()}
        for name, part in parts.items():
            arrays[key.removesuffix("*") + name] = (
                part if isinstance(part, Split) else np.array(part)
            )
    if particles is not None:
        arrays["particle_labels"] = particles.parcels.labels
        arrays["particle_submap"] = np.array(particles.parcels.submap)
        arrays["particle_fields"] = np.frombuffer(" ".join(particles.names).encode(), np.uint8)
    return arrays


def restored(
    state: State, pullback: Pullback, arrays: StoredArrays
) -> tuple[Stepper, Particles | None]:
    """A run of format 1 or 2 had other levels and no estimates, so it sets out anew."""
    is_whole = "has_history" in arrays
    stepper = Stepper(state, pullback, int(arrays["level"]) if is_whole else -1)
    shared = _in_all_formats(stepper)
    optional = {*shared, "gauge_backgrounds"}  # which older checkpoints may lack
    for key, node in (shared | (_since_format_3(stepper) if is_whole else {})).items():
        if key.endswith("*"):
            start = key.removesuffix("*")
            node.put({k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)})
        elif key in arrays or key not in optional:
            node.put(arrays[key])
    if not is_whole:
        stepper.pace.stride = stepper.pace.stride or stepper.pace.dt
        stepper.set_out()
    stepper.check_fixed_step()
    if "particle_labels" not in arrays:
        return stepper, None
    parcels = Parcels(np.array(arrays["particle_labels"]), int(arrays["particle_submap"]))
    return stepper, Particles(parcels, arrays["particle_fields"].tobytes().decode().split())


def _in_all_formats(stepper: Stepper) -> dict[str, Node]:
    sampler = stepper.scheme.sampler
    tree = {name: _attributes(stepper.pace, name) for name in vars(stepper.pace)}
    tree["rebuilt_at"] = _attributes(sampler, "rebuilt_at")
    if sampler.cache is not None and sampler.is_reduced:
        tree["cache"] = Node(sampler.cache.saved, sampler.cache.load)
    for diffusion in stepper.scheme.diffusions:
        tree[f"carried_{diffusion.name}"] = _table(diffusion)
        tree[f"pace_{diffusion.name}"] = _attributes(diffusion, "last_dt dt_before largest tail")
    return tree


def _since_format_3(stepper: Stepper) -> dict[str, Node]:
    scheme, estimator, controller = stepper.scheme, stepper.estimator, stepper.controller
    flows, gauge, errors = scheme.driver.flows, estimator.gauge, "by_grids by_steps by_round_off"
    stirring = ("work", "gains", "usual_gain") if scheme.stirrer else ()
    return {
        "has_history": _attributes(scheme, "has_past"),
        "rate_*": Node(lambda: scheme.integrands, scheme.integrands.update),
        "flow_times": Node(lambda: flows.times, lambda times: flows.times.extend(times.tolist())),
        "flows": Node(flows.saved, flows.load),
        "drive_*": _drives(scheme.driver),
        "past_*": _past_spectra(scheme.driver),
        **{name: _part(controller, "rates", name) for name in controller.rates._fields},
        **{f"gauge_{name}": _part(gauge, "reading", name) for name in gauge.reading._fields},
        "noise": _attributes(estimator.noise, "round_off round_off_of_cut total jump"),
        "noise_step": _attributes(estimator.noise, "measured_at"),
        "error_weights": _attributes(estimator.inspector, "weights"),
        "error_sums": _attributes(stepper.resolution, f"{errors} interpolation sizes"),
        "given_peaks": _attributes(stepper.timeline, "peaks"),
        **{f"stirring_{name}": _attributes(scheme.stirrer, name) for name in stirring},
    }


def _attributes(owner: object, words: str) -> Node:
    """Several are the rows of one array."""
    names = words.split()

    def get() -> Any:
        rows = [getattr(owner, name) for name in names]
        return rows if len(names) > 1 else rows[0]

    def put(stored: Stored) -> None:
        for name, row in zip(names, stored[...] if len(names) > 1 else [stored[...]], strict=False):
            setattr(owner, name, _plain(row))

    return Node(get, put)


def _part(owner: object, record: str, name: str) -> Node:
    """Of a named tuple."""

    def put(array: Array) -> None:
        setattr(owner, record, getattr(owner, record)._replace(**{name: _plain(array)}))

    return Node(lambda: getattr(getattr(owner, record), name), put)


def _plain(array: Array) -> Any:
    return array.copy() if array.ndim else array.item()


def _table(diffusion: Diffusion) -> Node:
    return Node(lambda: diffusion.field.table.saved(), diffusion.load)


def _drives(driver: Driver) -> Node:
    return Node(
        lambda: {repr(time): drive for time, drive in driver.drives.items()},
        lambda arrays: driver.drives.update({float(t): np.array(d) for t, d in arrays.items()}),
    )


def _past_spectra(driver: Driver) -> Node:
    band = driver.operators.band

    def get() -> dict[str, Split]:
        return {
            f"{time!r} {name}": band.saved(spectrum)
            for time, past in driver.past.items()
            for name, spectrum in (past.sources | {_VELOCITY: past.velocity}).items()
        }

    def put(arrays: StoredArrays) -> None:
        for time in driver.flows.times:
            keys = (key.partition(" ") for key in arrays if key.startswith(f"{time!r} "))
            spectra = {key[2]: band.loaded(arrays["".join(key)]) for key in keys}
            driver.past[time] = FlowSpectra(spectra.pop(_VELOCITY), spectra)

    return Node(get, put)
