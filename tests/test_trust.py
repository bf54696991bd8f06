"""A right answer or a warning: random problems, the warning, `verify`, and the energy's guard."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import SMALL, orszag_tang, simulate, stop_if_warned
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, CUBE, relative_error
from benchmarks.differential import KINDS, judge
from benchmarks.oracle import Oracle
from taichi_cmm.drawing import charts

FIELDS = ("vorticity", "current", "potential")


def errors(solution, exact):
    return {f: relative_error(solution.sample(f, 96), exact.sample(f, 96)) for f in FIELDS}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_problem_agrees_with_a_spectral_solver(kind, seed):
    verdict = judge(KINDS[kind](seed), **{} if kind == "fluids" else {"preset": "quick"})
    assert verdict.word == "right", verdict


@pytest.mark.slow
def test_the_warning_comes_between_errors_of_half_a_per_cent_and_five():
    simulation = cmm.Simulation(cmm.MHD(**ASYMMETRIC), "quick", arch="cpu")
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        simulation.run(1, stop_if_warned)
    assert simulation.resolved_until == simulation.time
    exact = Oracle.of(288, **ASYMMETRIC).run(simulation.time)
    assert 0.005 < max(errors(simulation, exact).values()) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
@pytest.mark.parametrize("precision", ["f64", "f32"])
@pytest.mark.parametrize(
    "model",
    [
        lambda: cmm.MHD(potential="cos(x)*cos(y)", viscosity=0.1),
        lambda: cmm.MHD(velocity=("sin(y)", 0), mean_field=(1, 0)),
        lambda: cmm.Boussinesq(buoyancy="0.2*sin(y)", stratification=1),
        lambda: cmm.MHD(potential_forcing="t*cos(x)*cos(y)/90"),
        lambda: cmm.Euler(vorticity="cos(x) + cos(y)", tracers={"dye": "sin(x + 2*y)"}),
    ],
)
def test_a_steady_state_stays_and_is_not_warned_of(model, precision):
    simulation = cmm.Simulation(model(), "quick", arch="cpu", precision=precision)
    before = simulation.sample("vorticity")
    np.testing.assert_allclose(simulation.run(6).sample("vorticity"), before, atol=1e-3)


@pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
def test_a_force_free_volume_stays_at_rest_and_is_not_warned_of():
    field = ("sin(z) + cos(y)", "sin(x) + cos(z)", "sin(y) + cos(x)")
    model = cmm.MHD(size=CUBE, magnetic_field=field)
    assert abs(cmm.Simulation(model, "quick", arch="cpu").run(1).sample("vorticity")).max() < 1e-4


def test_a_field_that_is_as_good_as_none_does_not_hide_the_real_warning():
    faint, none = (cmm.MHD(vorticity=w, potential="cos(x) + cos(2*y)") for w in ("1e-46*cos(x)", 0))
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        times = [simulate(model, 64).run(3, stop_if_warned).time for model in (faint, none)]
    assert 0.3 < times[0] == pytest.approx(times[1], rel=0.05)


def test_verify_finds_no_error_in_an_equilibrium():
    simulation = simulate(cmm.MHD(potential="cos(x)*cos(y)"), 48).run(1)
    assert max(cmm.verify(simulation).values()) < 1e-3


def test_no_step_depends_on_the_warning(monkeypatch):
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        warned = simulate(orszag_tang(), 48).run(0.9)
    monkeypatch.setattr("taichi_cmm.control.resolution.WARNED", np.inf)
    silent = simulate(orszag_tang(), 48).run(0.9)
    assert silent.resolved_until is None and warned.submaps > 1
    np.testing.assert_array_equal(silent.sample("current"), warned.sample("current"))


def test_a_wave_that_single_precision_cannot_hold_is_warned_of():
    model = cmm.MHD(vorticity="1e-5*cos(2*x + y)", mean_field=(1, 0))
    with pytest.warns(cmm.ResolutionWarning, match="round-off.*f64"):
        cmm.Simulation(model, "quick", arch="cpu", precision="f32").run(1)


def test_a_fixed_step_that_is_too_long_is_warned_of():
    model = cmm.Boussinesq(buoyancy="1e-3*cos(x)", stratification=1)
    with pytest.warns(cmm.ResolutionWarning, match="steps are too long"):
        simulation = simulate(model, dt=0.6).run(100)
    early = simulate(model, dt=0.6).run(0.6 * int(simulation.resolved_until / 0.6 - 1))
    assert early.evaluate("buoyancy", 0, 0) == pytest.approx(1e-3 * np.cos(early.time), abs=5e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::taichi_cmm.ResolutionWarning")
def test_verify_estimates_the_true_errors():
    simulation = simulate(cmm.MHD(**ASYMMETRIC), 48).run(0.3)
    estimates = cmm.verify(simulation)
    for field, error in errors(simulation, Oracle.of(192, **ASYMMETRIC).run(0.3)).items():
        assert estimates[field] == pytest.approx(error, rel=0.2)
    assert cmm.verify(simulation, factor=0.7)["current"] > estimates["current"]
    with pytest.raises(cmm.InputError, match="own errors"):
        cmm.verify(simulation, factor=1)


@pytest.mark.slow
def test_a_run_keeps_the_time_of_its_warning_and_can_be_verified(command):
    command("run", "orszag-tang", *SMALL, "--t-end", 0.1, "--snapshot-every", 0.1, "--out", "run")
    assert cmm.open_run("run").resolved_until is None
    said = re.search(r"at t = ([\d.]+) the flow", command("resume", "run", "--t-end", 0.5))[1]
    assert "at t = " not in command("resume", "run", "--t-end", 0.6)
    run = cmm.open_run("run")
    assert run.at().resolved_until == run.resolved_until == pytest.approx(float(said), rel=1e-5)
    assert run.at(0.1).resolved_until is None and said in command("info", "run")
    assert cmm.verify(run, 0.1)["current"] < 0.005
    printed = command("verify", "run", "--time", 0.5)
    assert "current" in printed and "lost its resolution too" in printed


@pytest.mark.parametrize("more", [{"mean_flow": (30, 0)}, {"forcing": "20*cos(2*x + y)"}])
def test_energy_that_comes_from_nowhere_is_named_beside_a_mean_flow_or_a_forcing(more):
    simulation = simulate(cmm.Euler(vorticity="cos(x) + sin(2*y)", drag=0.01, **more), 48).run(0.2)
    assert abs(simulation.monitor.energy_drift) < 2e-3
    simulation.state.integrals["dissipated_energy"] += 0.5 * simulation.diagnostics()["enstrophy"]
    with pytest.warns(cmm.ResolutionWarning, match="the energy is off"):
        simulation.run(0.21).history  # noqa: B018


def test_the_budget_of_a_forced_run_closes():
    forces = {"forcing": "4*cos(2*x + y)*sin(3*t)", "potential_forcing": "sin(x - y)"}
    model = orszag_tang().replaced(viscosity=0.1, resistivity=0.2, **forces)
    rows = simulate(model, 64).run(0.6).history
    supplied = rows["injected_energy"][-1]
    held = rows["total_energy"] + rows["dissipated_energy"]
    assert held[-1] - held[0] == pytest.approx(supplied, rel=0.01) and abs(supplied) > 0.1


def test_every_output_says_when_it_is_no_longer_resolved(command):
    Path("case.toml").write_text(
        'model = "mhd"\n[initial]\nstream_function = "2*sin(x) - 2*cos(y)"\n'
        'potential = "cos(2*x) - 2*cos(y)"\n[particles]\npoints = [[1, 2]]'
    )
    early = command("run", "case.toml", *SMALL, "--t-end", 0.05, "--out", "run")
    assert "set by the grid" not in early
    with xarray.open_dataset("run/snapshots.nc") as snapshots:
        assert snapshots.resolved_until == np.inf
    late = command("resume", "run", "--t-end", 0.6, "--no-gui")
    assert re.search(r"max_current +about \d+, which may be set by the grid", late)
    run = cmm.open_run("run")
    lost, rows = run.resolved_until, run.diagnostics
    assert 0.05 < lost < 0.6 and np.array_equal(rows["is_resolved"], rows["time"] < lost)
    assert "unresolved" in command("sample", "run", "--field", "current", "--n", 8, "-o", "j.nc")
    assert "unresolved" in command("track", "run", "--grid", 2, "-o", "tracks.nc")
    assert "unresolved" in command("compare", "run", "run", "--n", 8)
    assert cmm.Tracks.load("tracks.nc").resolved_until == lost
    for path in ("run/snapshots.nc", "run/particles.nc", "j.nc", "tracks.nc"):
        with xarray.open_dataset(path) as dataset:
            assert dataset.resolved_until == lost
    assert run.at().to_xarray(["current"], 8).resolved_until == lost
    titles = [run.at(time).plot("current", n=16).get_title() for time in (0.05, 0.6)]
    assert ["unresolved" in title for title in titles] == [False, True]
    panels = charts.invariants(run.model, rows, (), lost).axes
    assert all("unresolved" in axes.texts[-1].get_text() for axes in panels)
    command("export", "run", "--n", 8)
    reader, flags = vtkXMLImageDataReader(), []
    for image in sorted(Path("run/paraview").iterdir()):
        reader.SetFileName(str(image))
        reader.Update()
        flags.append(reader.GetOutput().GetFieldData().GetArray("is_resolved").GetValue(0))
    assert flags == [time < lost for time in run.times]
