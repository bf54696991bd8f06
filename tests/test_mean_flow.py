"""The mean of the velocity: a held background, and a part that forces act on."""

import shutil

import numpy as np
import pytest
import xarray
from conftest import ROOT, simulate
from scipy.integrate import solve_ivp

import taichi_cmm as cmm

pytestmark = pytest.mark.usefixtures("resolved")


def mean_of(solution):
    return solution.sample("velocity", 16).reshape(solution.model.dimension, -1).mean(1)


@pytest.mark.parametrize("viscosity", [0, 0.1])
@pytest.mark.parametrize(
    "given",
    [
        {"velocity": ("1 + 0.5*cos(y)", 0)},
        {"vorticity": "0.5*sin(y)", "mean_velocity": (1, 0)},
    ],
)
def test_drag_damps_the_whole_current_but_not_a_held_background(given, viscosity):
    model = cmm.Euler(**given, mean_flow=(0.25, 0), drag=0.5, viscosity=viscosity)
    simulation = simulate(model).run(2)
    expected = 0.25 + np.exp(-1) * (1 + 0.5 * np.exp(-2 * viscosity))
    assert simulation.evaluate("velocity_x", 0, 0) == pytest.approx(expected, rel=1e-3)
    rows = simulation.history
    assert np.ptp(rows["total_energy"] + rows["dissipated_energy"]) < 3e-3 * rows["total_energy"][0]
    assert rows["dissipation"][0] == pytest.approx(0.5 * 1.25 + (0.5 + viscosity) / 8)


def test_drag_brings_a_fluid_at_rest_up_to_a_held_flow():
    model = cmm.Euler(vorticity="0.01*cos(x)", mean_flow=(1, 0), mean_velocity=(-1, 0), drag=1)
    assert mean_of(simulate(model, 16).run(3)) == pytest.approx([1 - np.exp(-3), 0])


def test_wind_drives_a_channel_and_the_flux_between_walls_decays():
    wind = cmm.Euler(size=(4, 1), walls="y", acceleration=("0.1*sin(pi*y)^2", 0), drag=0.5)
    simulation = simulate(wind).run(2)
    expected = 0.2 * (1 - np.exp(-1))
    assert simulation.evaluate("velocity", 0, 0.5) == pytest.approx([expected, 0], abs=2e-4)
    assert abs(simulation.monitor.energy_drift) < 5e-3
    flux = cmm.Euler(size=(4, 1), walls="y", stream_function="2*y", drag=1)
    assert simulate(flux).run(1).evaluate("velocity_x", 1, 0.3) == pytest.approx(2 / np.e)


@pytest.mark.parametrize("seed", range(3))
def test_a_uniform_current_obeys_its_equation_under_rotation_drag_and_a_tide(seed):
    random = np.random.default_rng(seed)
    rotation, first, force = random.normal(size=(3, 3))
    free = np.array([1, 1, seed > 0])  # the first has a floor and a lid
    model = cmm.Euler(
        size=(9, 8, 7),
        walls=None if seed else "z",
        velocity=tuple(first * free),
        rotation=tuple(rotation),
        drag=0.3,
        acceleration=[f"{part}*cos(2*t)" for part in force * free],
    )

    def rate(t, state):
        u = state[:3]
        return [*free * (force * np.cos(2 * t) - 2 * np.cross(rotation, u) - 0.3 * u), *u]

    exact = solve_ivp(rate, (0, 1), [*first * free, 0, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    simulation = simulate(model, 8).run(1)
    assert mean_of(simulation) == pytest.approx(exact[:3], abs=3e-4)
    assert simulation.evaluate("backward_map", 4, 4, 4) == pytest.approx(4 - exact[3:], abs=2e-3)


def test_a_changing_mean_only_shifts_a_magnetised_flow():
    data = {"vorticity": "cos(x) + sin(x + 2*y)", "potential": "0.2*cos(2*x - y)", "drag": 0.4}
    data |= {"mean_field": (0.3, 0.2)}
    still = simulate(cmm.MHD(**data), 64).run(0.5)
    pushed = simulate(cmm.MHD(**data, mean_velocity=(1, 0), acceleration=(0, 2)), 64).run(0.5)
    spent = (1 - np.exp(-0.2)) / 0.4
    shift = np.array([[spent], [2 / 0.4 * (0.5 - spent)]])
    points = np.random.default_rng(0).uniform(0, 6, (2, 50))
    for name in ("vorticity", "potential", "pressure"):
        expected = still.evaluate(name, *points)
        assert pushed.evaluate(name, *(points + shift)) == pytest.approx(expected, abs=3e-3)


def test_a_force_that_gains_its_mean_late_is_felt():
    simulation = simulate(cmm.Euler(acceleration=("2*(1.5 < t < 2)", "sin(x)"))).run(2.5)
    assert mean_of(simulation) == pytest.approx([1, 0], abs=1e-6)


def test_a_run_resumes_and_a_new_one_starts_with_the_mean_of_that_time():
    def model():
        return cmm.Euler(velocity=("1 + 0.5*cos(y)", 0), mean_flow=(0, 0.25), drag=0.5)

    cmm.record(simulate(model()), 2, "whole", snapshot_every=1)
    cmm.record(simulate(model()), 1, "halves", snapshot_every=1)
    cmm.resume("halves", t_end=2)
    assert np.array_equal(
        *(cmm.open_run(r).at().sample("velocity", 8) for r in ("whole", "halves"))
    )
    at_one = cmm.open_run("whole").at(1)
    with xarray.open_dataset("halves/snapshots.nc") as snapshots:
        starts = [{"vorticity": snapshots.vorticity.isel(time=1).load()}]
        with pytest.warns(cmm.InputWarning, match="does not record its run's mean_velocity"):
            cmm.Euler(vorticity=snapshots.vorticity.isel(time=1, drop=True), mean_flow=(0, 0))
    starts += [{name: at_one.to_xarray([name])[name]} for name in ("vorticity", "stream_function")]
    for data in starts:
        with pytest.warns(cmm.InputWarning, match="is taken from"):
            later = simulate(cmm.Euler(**data, drag=0.5)).run(1)
        assert mean_of(later) == pytest.approx([np.exp(-1), 0.25])


def test_a_case_starts_from_a_snapshot_and_keeps_its_mean_when_it_is_read(command, tmp_path):
    cmm.record(simulate(cmm.Euler(velocity=("1 + 0.5*cos(y)", 0), drag=0.5)), 1, "old")
    case = 'model = "euler"\nt_end = 1\n[dissipation]\ndrag = 0.5\n[initial]\n'
    (tmp_path / "case.toml").write_text(
        case + 'vorticity = {file = "old/snapshots.nc", index = -1}'
    )
    command("run", "case.toml", "--map-grid", 32, "--arch", "cpu", "--no-gui", "--out", "new")
    assert mean_of(cmm.open_run("new").at()) == pytest.approx([np.exp(-1), 0])


def test_a_run_of_the_last_release_goes_on_with_its_mean_held():
    shutil.copytree(ROOT / "tests" / "stored" / "format-4-mean", "run")
    cmm.resume("run", t_end=2)
    run = cmm.open_run("run").at()
    assert run.evaluate("velocity_x", 0, 0) == pytest.approx(1 + 0.5 / np.e, rel=1e-3)
    assert run.to_xarray(["vorticity"]).vorticity.mean_flow == pytest.approx([1, 0])
    with xarray.open_dataset("run/snapshots.nc") as snapshots:
        assert snapshots.time.values.tolist() == [0, 0.5, 2]
        assert snapshots.vorticity[-1].max() == pytest.approx(0.5 / np.e, rel=1e-2)


def test_a_mean_force_across_a_beta_plane_is_refused():
    with pytest.raises(cmm.InputError, match="without end"):
        cmm.Euler(beta=1, acceleration=(1, "1 + sin(x)"))
