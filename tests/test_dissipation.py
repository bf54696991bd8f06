"""Viscosity, resistivity, diffusion and drag, against exact solutions and a spectral solver."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from conftest import SMALL, simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, ORSZAG_TANG, orders, relative_error
from benchmarks.dissipation import ENERGIES, measured_tearing_rate, tearing_rate
from benchmarks.oracle import Oracle


def test_fourier_modes_decay_exactly_in_a_moving_fluid():
    tracers = {"dye": {"initial": "cos(3*x - y) + 2", "diffusivity": 0.1}, "ink": "sin(x)"}
    model = cmm.Euler(
        vorticity="cos(3*x - y)", mean_flow=(1, -0.5), viscosity=0.03, drag=0.2, tracers=tracers
    )
    simulation = simulate(model, 64).run(2.0)
    x, y = simulation.grid(50, center=(1, 2), width=0.1).mesh()
    wave = np.cos(3 * (x - 2) - (y + 1))
    assert relative_error(simulation.evaluate("vorticity", x, y), np.exp(-1.0) * wave) < 1e-4
    assert relative_error(simulation.evaluate("dye", x, y) - 2, np.exp(-2.0) * wave) < 1e-4


def test_drag_is_exact_at_every_scale_and_for_any_time():
    model = cmm.Euler(vorticity="cos(x) + 1e-3*cos(40*x)", forcing="3*cos(x)", drag=3)
    simulation, x = simulate(model), np.linspace(0, 1, 50)
    fine = simulation.run(0.5).evaluate("vorticity", x, 0) - np.cos(x)
    assert relative_error(fine, 1e-3 * np.exp(-1.5) * np.cos(40 * x)) < 1e-2
    np.testing.assert_allclose(simulation.run(12).evaluate("vorticity", x, 0), np.cos(x), atol=1e-4)
    assert simulation.submaps > 5


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "eta"), [(0.05, 0.01), (0.05, 0), (0, 0.05)])
def test_an_alfven_wave_is_damped_as_theory_says(nu, eta):
    model = cmm.MHD(potential="0.2*cos(2*x + y)", mean_field=(1, 0), viscosity=nu, resistivity=eta)
    simulation = simulate(model, 64, dt=0.025).run(2.0)
    psi, a = scipy.linalg.expm(2 * np.array([[-5 * nu, 2j], [2j, -5 * eta]])) @ [0, 0.2]
    x, y = simulation.grid().mesh()
    for field, amplitude in (("vorticity", 5 * psi), ("current", 5 * a)):
        exact = (amplitude * np.exp(1j * (2 * x + y))).real
        assert relative_error(simulation.sample(field), exact) < 1e-3


def test_a_gravity_wave_is_damped_as_theory_says():
    model = cmm.Boussinesq(
        buoyancy="0.1*cos(x + 2*y)", stratification=4, viscosity=0.04, diffusivity=0.04
    )
    simulation = simulate(model).run(2.0)
    x, y = simulation.grid().mesh()
    expected = 0.1 * np.cos(x + 2 * y) * np.cos(4 / np.sqrt(5)) * np.exp(-0.4)
    np.testing.assert_allclose(simulation.sample("buoyancy"), expected, atol=3e-5)


@pytest.mark.slow
def test_diffusion_is_third_order_in_time():
    def fields(steps):
        tracers = {"dye": {"initial": "sin(x + y)", "source": "cos(x + t)", "diffusivity": 0.3}}
        model = cmm.MHD(**ASYMMETRIC, viscosity=0.2, resistivity=0.1, tracers=tracers)
        simulation = simulate(model, 96, dt=0.2 / steps, velocity_cutoff=0.4, tracer_grid=96).run(
            0.2
        )
        return np.array([simulation.sample(name, 32) for name in ("vorticity", "current", "dye")])

    reference = fields(160)
    errors = [np.abs(fields(steps) - reference).max((1, 2)) for steps in (20, 40)]
    assert orders(errors).min() > 2.7


@pytest.mark.slow
def test_resistive_orszag_tang_has_the_reference_energies_and_closes_its_budget():
    model = cmm.MHD(**ORSZAG_TANG, viscosity=0.025, resistivity=0.025)
    simulation = cmm.Simulation(model, arch="cpu")
    for time, energy in ENERGIES.items():
        row = simulation.run(time).diagnostics()
        assert row["total_energy"] == pytest.approx(energy, abs=1e-4)
        assert row["total_energy"] + row["dissipated_energy"] == pytest.approx(4, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "eta"), [(0.1, 0.05), (0.1, 0), (0, 0.1)])
def test_asymmetric_data_agrees_with_the_spectral_solver(nu, eta):
    coefficients = {"viscosity": nu, "resistivity": eta}
    simulation = simulate(cmm.MHD(**ASYMMETRIC, **coefficients), 128).run(0.3)
    reference = Oracle.of(192, **ASYMMETRIC, **coefficients).run(0.3)
    for field in ("vorticity", "current"):
        assert relative_error(simulation.sample(field, 50), reference.sample(field, 50)) < 2e-3


@pytest.mark.slow
def test_a_viscous_flow_leaves_the_field_frozen_in():
    model = cmm.MHD(**ASYMMETRIC, viscosity=1.0, tracers={"copy": ASYMMETRIC["potential"]})
    simulation = simulate(model, 64).run(1.5)
    np.testing.assert_allclose(simulation.sample("potential"), simulation.sample("copy"), atol=1e-6)
    assert "squared_potential" in model.invariants and abs(simulation.monitor.energy_drift) < 0.01


@pytest.mark.slow
def test_the_steps_follow_the_decay_and_not_the_limit_of_explicit_diffusion():
    for k in (0.1, 1):
        model = cmm.MHD(**ORSZAG_TANG, viscosity=k, resistivity=k)
        simulation = cmm.Simulation(model, "quick", arch="cpu").run(1)
        assert simulation.steps < 130 < k * simulation.cutoff**2


@pytest.mark.slow
def test_a_tracers_grid_grows_as_it_is_stirred_and_a_sharp_edge_diffuses():
    def stirred(**options):
        tracers = {"dye": {"initial": "sin(x)", "diffusivity": 2e-3}}
        model = cmm.Advection(stream_function="2*sin(x + 1)*sin(y)", tracers=tracers)
        return simulate(model, 48, **options).run(3)

    grown, fine = stirred(), stirred(tracer_grid=384)
    assert relative_error(grown.sample("dye"), fine.sample("dye")) < 3e-4
    model = cmm.Advection(
        velocity=(1, 0), tracers={"dye": {"initial": "x > pi", "diffusivity": 0.02}}
    )
    x = np.linspace(3.5, 5, 20)
    exact = (1 + scipy.special.erf((x - np.pi - 1) / np.sqrt(0.08))) / 2
    np.testing.assert_allclose(simulate(model).run(1).evaluate("dye", x, 0), exact, atol=4e-3)


def test_a_coefficient_too_small_names_the_grid_that_it_needs():
    with pytest.warns(cmm.ResolutionWarning, match=r"too small for the grid.*--map-grid \d{4}"):
        simulate(cmm.MHD(**ORSZAG_TANG, resistivity=1e-5))


@pytest.mark.slow
def test_flags_set_coefficients_and_a_dissipative_run_resumes_bit_for_bit(command):
    Path("case.toml").write_text(
        'model = "mhd"\n[initial]\nvorticity = "2*cos(x + 1)"\npotential = "cos(x + 2*y)"\n'
        '[dissipation]\nviscosity = 1\n[tracers]\ndye = {initial = "sin(x)", diffusivity = 0.01}'
    )
    run = [
        "run",
        "case.toml",
        *SMALL,
        "--viscosity",
        "0.1",
        "--resistivity",
        "0.2",
        "--snapshot-every",
        "0.2",
    ]
    command(*run, "--t-end", "0.4", "--out", "whole")
    command(*run, "--t-end", "0.2", "--out", "parts")
    assert "total_energy + dissipated_energy" in command("resume", "parts", "--t-end", "0.4")
    assert Path("parts/diagnostics.csv").read_text() == Path("whole/diagnostics.csv").read_text()
    stored = cmm.open_run("parts")
    assert stored.model.carried["vorticity"].diffusivity == 0.1
    row = list(stored.diagnostics["time"]).index(0.2)
    for name, value in stored.at(0.2).diagnostics().items():
        assert value == pytest.approx(stored.diagnostics[name][row], rel=1e-12)


def test_a_sheet_tears_at_the_rate_of_its_eigenvalue():
    measured = measured_tearing_rate(0.02, (25, 30), arch="cpu", map_grid=64)
    assert measured == pytest.approx(tearing_rate(0.02), rel=5e-3)
