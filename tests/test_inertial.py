"""Inertial MHD, against linear theory and a plain spectral solver."""

import numpy as np
import pytest
from conftest import simulate, stop_if_warned

import taichi_cmm as cmm
from benchmarks import reconnection
from benchmarks.brackets import Inertial
from benchmarks.common import relative_error

pytestmark = pytest.mark.usefixtures("resolved")
FIELDS = ("vorticity", "current", "potential", "generalized_potential")
DATA = {
    "vorticity": lambda x, y: np.cos(x + 1) + np.cos(y) + 0.3 * np.sin(2 * x - y),
    "potential": lambda x, y: np.cos(x) + np.cos(2 * y + 0.4) / 2,
}
MEANS = {"mean_field": (0.7, -0.4), "mean_flow": (0.3, 0.5)}


@pytest.mark.parametrize(
    "physics",
    [
        {"skin_depth": 0.25, "sound_radius": 0.4, **MEANS},
        {"skin_depth": 0.25, "sound_radius": 0.003},
        {"skin_depth": 0.25, "sound_radius": 1e-13, **MEANS},
        {"skin_depth": 0.25},
        {"skin_depth": 1e-7, "sound_radius": 0.05},
        {"skin_depth": 0.2, "sound_radius": 0.3, "viscosity": 0.02, "resistivity": 0.03, **MEANS},
    ],
)
def test_the_fields_are_those_of_a_spectral_solver(physics):
    exact = Inertial((48, 48), **DATA, **physics).run(0.3, 0.01)
    simulation = cmm.Simulation(cmm.InertialMHD(**DATA, **physics), "quick", arch="cpu").run(0.3)
    for name in FIELDS:
        assert relative_error(simulation.sample(name, 48), exact.sample(name)) < 1e-3, name
    field, omega = physics.get("mean_field", (0, 0)), exact.spectrum("vorticity")
    vectors = {
        "velocity": exact.curl(omega / np.maximum(exact.k2, 1), physics.get("mean_flow", (0, 0))),
        "magnetic_field": exact.curl(exact.spectrum("potential"), field),
        "potential_gradient": exact.gradient(exact.spectrum("potential"), (-field[1], field[0])),
        "current_gradient": exact.gradient(exact.spectrum("current")),
    }
    for name, values in vectors.items():
        assert relative_error(simulation.sample(name, 48), values) < 5e-3, name
    assert simulation.history and abs(simulation.monitor.energy_drift) < 1e-4


@pytest.mark.parametrize("rho", [0.4, 0])
def test_between_walls_it_is_half_of_a_mirrored_box(rho):
    physics = {"skin_depth": 0.25, "sound_radius": rho, "mean_field": (0.6, 0)}

    def vorticity(x, y):
        return np.cos(x + 1) * np.sin(y) + 0.4 * np.sin(2 * y)

    def potential(x, y):
        return np.sin(x) * np.sin(2 * y) / 2 + 0.5 * np.sin(y)

    exact = Inertial((48, 48), vorticity, potential, **physics).run(0.4, 0.01)
    data = {"vorticity": vorticity, "potential": lambda x, y: 2 + potential(x, y)}
    model = cmm.InertialMHD(size=("2*pi", "pi"), walls="y", **data, **physics)
    simulation = cmm.Simulation(model, "quick", arch="cpu").run(0.4)
    for name in FIELDS:
        found = simulation.sample(name, (48, 24)) - 2 * name.endswith("potential")
        assert relative_error(found, exact.sample(name)[:, :24]) < 1e-3, name


def test_tracers_and_particles_move_with_the_fluid_and_not_along_the_field():
    physics = {"mean_field": (1, 0), "skin_depth": 0.25, "sound_radius": 0.5}
    simulation = simulate(
        cmm.InertialMHD(velocity=("sin(y)", 0), tracers={"dye": "cos(x)"}, **physics)
    )
    simulation.track([(1, 2)])
    simulation.run(1)
    assert simulation.tracks["x"][-1, 0] == pytest.approx(1 + np.sin(2), abs=1e-3)
    assert simulation.evaluate("dye", 1, 2) == pytest.approx(np.cos(1 - np.sin(2)), abs=1e-3)
    assert simulation.evaluate("velocity_x", 1, 2, flow="plus") == pytest.approx(np.sin(2) - 2)


@pytest.mark.slow
@pytest.mark.warned("vorticity")  # the start's ripples are mixed finer than the grid
@pytest.mark.parametrize("case", reconnection.TEARING)
def test_a_sheet_tears_at_its_rate_and_a_wave_has_its_frequency(case):
    assert abs(reconnection.tearing_error(*case, map_grid=(160, 16))) < 0.01
    assert abs(reconnection.wave_error(*case[:2], preset="quick")) < 1e-3


@pytest.mark.slow
@pytest.mark.warned("vorticity")
def test_the_energy_is_kept_through_saturation():
    columns = cmm.load_case("collisionless-reconnection").simulation(arch="cpu").run(34).history
    assert 0 < columns["kinetic_energy"].argmax() < len(columns["time"]) - 3
    assert np.abs(columns["total_energy"] / columns["total_energy"][0] - 1).max() < 5e-3


@pytest.mark.slow
@pytest.mark.warned("vorticity")
def test_the_warning_heeds_the_vorticity_between_the_invariants():
    physics = {"skin_depth": 0.1, "sound_radius": 0.02}
    simulation = simulate(cmm.InertialMHD(**DATA, **physics), 48).run(3, stop_if_warned)
    exact = Inertial((192, 192), **DATA, **physics).run(simulation.time, 0.008)
    assert (
        1e-3 < relative_error(simulation.sample("vorticity", 192), exact.sample("vorticity")) < 0.05
    )


@pytest.mark.slow
@pytest.mark.warned("cascade")
def test_stirring_hides_no_growing_wave():
    turbulent = {"stirring": {"wavenumber": 4, "power": 0.1}, "closure": True}
    model = cmm.InertialMHD(**DATA, skin_depth=0.2, sound_radius=0.3, **turbulent)
    simulation = simulate(model, 64).run(3)
    assert simulation.history["injected_energy"][-1] == pytest.approx(0.3, rel=0.3)
    assert abs(simulation.monitor.energy_drift) < 0.06


def test_a_run_is_not_resumed_with_another_radius():
    physics = {"potential": "cos(x)", "skin_depth": 0.25}
    cmm.record(simulate(cmm.InertialMHD(**physics, sound_radius=0.5)), 0.1, "run")
    with pytest.raises(cmm.InputError, match="sound_radius"):
        cmm.resume("run", 0.2, model=cmm.InertialMHD(**physics, sound_radius=0.6))


@pytest.mark.parametrize("name", [*FIELDS[1:], "magnetic_field"])
def test_a_tracer_cannot_stand_in_for_a_field(name):
    with pytest.raises(cmm.InputError, match="two fields"):
        cmm.InertialMHD(skin_depth=0.3, sound_radius=0.4, tracers={name: "sin(y)"})
