"""Electrons and ions, against the roots of the dispersion relation, and what the ions cost."""

import math
import time
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import Array, show
from .vlasov import mode_history, strongest_root

ION_SOUND = {100: 0.0550796 - 0.0035343j, 1836: 0.0128076 - 0.0004832j}  # by the ratio of masses
BUNEMAN = 0.142995 + 0.197744j


def maxwellian(
    charge: float,
    mass: float,
    speed: float,
    ripple: str = "1",
    drift: float = 0.0,
    velocities: Any = None,
) -> dict[str, Any]:
    shape = f"exp(-((v - {drift})/{speed})^2/2) / ({speed}*sqrt(2*pi))"
    return {
        "distribution": f"({ripple}) * {shape}",
        "charge": charge,
        "mass": mass,
        "velocities": velocities or [drift - 8 * speed, drift + 8 * speed],
    }


def ion_sound(mass: float) -> cmm.Vlasov:
    """At k = 1/2, with ions a tenth as hot. The electrons start near their balance."""
    species = {
        "electrons": maxwellian(-1, 1, 1, "1 + 0.8e-5*cos(x/2)"),
        "ions": maxwellian(1, mass, math.sqrt(0.1 / mass), "1 + 1e-5*cos(x/2)"),
    }
    return cmm.Vlasov(size="4*pi", species=species)


def buneman(ripple: float) -> cmm.Vlasov:
    species = {
        "electrons": maxwellian(-1, 1, 0.02, f"1 + {ripple}*cos(6.25*x)", 0.16, [-0.6, 0.6]),
        "ions": maxwellian(1, 25, 0.001, velocities=[-0.08, 0.12]),
    }
    return cmm.Vlasov(size="2*pi/6.25", species=species)


def frequency(model: cmm.Vlasov, times: Array, roots: int, **options: Any) -> complex:
    """Of the strongest of so many waves in the electric field."""
    simulation = cmm.Simulation(model, arch="cpu", **options)
    return strongest_root(mode_history(simulation, times), times[1] - times[0], roots)


def ion_sound_frequency(mass: int, **options: Any) -> complex:
    """After the ions' own ripple has been mixed away."""
    times = np.linspace(1.75, 3, 26) * math.tau / ION_SOUND[mass].real
    return frequency(ion_sound(mass), times, 2, **options)


def buneman_frequency(**options: Any) -> complex:
    return frequency(buneman(1e-7), np.linspace(25, 45, 41), 4, **options)


def waves() -> None:
    found = {
        f"ion sound, mass {m}": (ion_sound_frequency(m), exact) for m, exact in ION_SOUND.items()
    }
    found["Buneman"] = buneman_frequency(), BUNEMAN
    rows = [
        [name, f"{ours.real / exact.real - 1:+.3%}", f"{ours.imag / exact.imag - 1:+.3%}"]
        for name, (ours, exact) in found.items()
    ]
    show("Linear waves", ["problem", "error of the frequency", "of the rate"], rows)


def saturation() -> None:
    simulation = cmm.Simulation(buneman(1e-3), arch="cpu", diagnostics_every=1).run(70)
    columns = simulation.history
    peak, drift = (
        columns["electric_energy"].argmax(),
        columns["total_energy"] / columns["total_energy"][0] - 1,
    )
    row = [columns["time"][peak], simulation.resolved_until, np.abs(drift).max()]
    show(
        "Buneman, to t = 70",
        ["the field's peak", "resolved until", "largest drift of the energy"],
        [row],
    )


def cost() -> None:
    ripple = "1 + 0.05*cos(x/2)"
    electrons = {"electrons": maxwellian(-1, 1, 1, ripple)}
    ions = {"ions": maxwellian(1, 1836, math.sqrt(0.1 / 1836), ripple)}
    runs = [
        cmm.Simulation(cmm.Vlasov(size="4*pi", species=species), arch="cpu").run(1)
        for species in (electrons, electrons | ions)
    ]
    seconds = np.zeros((2, 400))
    for step, which in np.ndindex(400, 2):  # in turns, so that both meet the same load
        started = time.perf_counter()
        runs[which].step()
        seconds[which, step] = time.perf_counter() - started
    alone, both = 1e3 * seconds.mean(1)
    show(
        "Milliseconds of a step",
        ["electrons", "with ions of mass 1836", "ratio"],
        [[alone, both, both / alone]],
    )


if __name__ == "__main__":
    common.run_studies(__doc__, [waves, saturation, cost])
