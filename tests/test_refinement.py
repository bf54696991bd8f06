"""Default grids follow the problem: the data at the start, and a diffusing flow as it sharpens."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import CUBE, ORSZAG_TANG, relative_error
from benchmarks.oracle import Oracle
from taichi_cmm.solver import memory
from taichi_cmm.solver.numerics import resolve

LOSSES = {"viscosity": 0.05, "resistivity": 0.05}


def resistive(**more):
    return cmm.MHD(**ORSZAG_TANG, **LOSSES | more)


def test_only_a_diffusing_run_with_no_named_size_may_refine():
    assert resolve(resistive(), None, {}).refine_to == (1024, 1024)
    assert resolve(cmm.Euler(size=CUBE, viscosity=1), None, {}).refine_to == (128,) * 3
    walled = resolve(cmm.Euler(size=(2, 1), walls="y", viscosity=1), None, {})
    assert walled.refine_to == (1500, 768)
    for model, preset, options in [
        (resistive(), "standard", {}),
        (resistive(), None, {"map_grid": 256}),
        (resistive(), None, {"dt": 0.01}),
        (resistive(closure=True), None, {}),
        (resistive(resistivity=0), None, {}),
    ]:
        assert resolve(model, preset, options).refine_to is None
    with pytest.raises(cmm.InputError, match="refine_to needs"):
        simulate(orszag_tang(), refine_to=64)


@pytest.mark.slow
def test_a_run_refines_until_it_is_right_and_stays_so(resolved, caplog):
    simulation = simulate(resistive(), refine_to=256).run(1)
    assert 64 < simulation.numerics.map_grid[0] < 256 and "to stay resolved" in caplog.text
    exact = Oracle.of(128, **ORSZAG_TANG, **LOSSES).run(1).sample("current", 64)
    assert relative_error(simulation.sample("current", 64), exact) < 0.01


@pytest.mark.parametrize("obstacle", ["too little diffusion", "memory", "the ceiling"])
def test_a_run_that_no_grid_in_reach_would_resolve_warns_on_its_own(obstacle, monkeypatch):
    model = resistive(resistivity=1e-5) if obstacle == "too little diffusion" else resistive()
    simulation = simulate(model, refine_to=32 if obstacle == "the ceiling" else 256)
    if obstacle == "memory":
        monkeypatch.setattr(memory.limits, "memory", lambda: 1e6)
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        while simulation.resolved_until is None:
            simulation.step(1)
    assert simulation.numerics.map_grid == (32, 32)


@pytest.mark.warned("dye")
def test_a_refined_run_resumes_bit_for_bit_and_is_read_at_each_time(resolved):
    def start(path, t_end):
        simulation = simulate(resistive(tracers={"dye": "sin(x + y)"}), refine_to=256)
        simulation.track([[1.0, 2.0], [3.0, 0.5]])
        cmm.record(simulation, t_end, path, snapshot_every=0.2)
        return simulation

    whole, first = start("whole", 0.8), start("halves", 0.4)
    assert 0 < first.state.refinement < whole.state.refinement
    cmm.resume("halves", t_end=0.8)
    run = cmm.open_run("halves")
    for name in ("current", "dye", "pressure"):
        resumed = run.at().sample(name, 40)
        assert np.array_equal(resumed, cmm.open_run("whole").at().sample(name, 40))
        assert resumed == pytest.approx(whole.sample(name, 40), abs=1e-10)
    assert run.at(0.4).sample("current", 40) == pytest.approx(first.sample("current", 40))
    sizes = [run.seek(time).numerics.map_grid[0] for time in (0.8, 0, 0.4)]
    assert sizes == [whole.numerics.map_grid[0], 32, first.numerics.map_grid[0]]
    assert "map_grid = [\n    32," in Path("halves/settings.toml").read_text()
    with xarray.open_dataset("halves/snapshots.nc") as snapshots:
        assert snapshots.current[-1].values == pytest.approx(whole.sample("current", 32))
    dye = np.sin(np.array([3.0, 3.5]))
    assert whole.evaluate("dye", *whole.tracks.positions[:, -1]) == pytest.approx(dye, abs=0.02)
    with pytest.warns(cmm.InputWarning, match="stored times|independent"):
        means = cmm.average(run, 0.1)
    assert len(means.k) == len(whole.spectra()["k"]) and means.kinetic[1] > 0.1
    with pytest.warns(cmm.InputWarning, match="had moved to finer ones"):
        cmm.Euler(vorticity=xarray.load_dataset("halves/snapshots.nc").vorticity[-1])
    assert cmm.verify(run, fields=["current"], factor=1.5)["current"] < 0.02


@pytest.mark.slow
def test_the_vortex_with_little_dissipation_is_resolved_by_default(resolved):
    little = {"viscosity": 0.003, "resistivity": 0.003}
    simulation = cmm.Simulation(resistive(**little), arch="cpu").run(1)
    # By the Fourier solver of `benchmarks/references.py`, on 768²
    assert simulation.evaluate("current", np.pi, np.pi) == pytest.approx(152.82, rel=0.003)


def test_smooth_data_gets_the_grid_that_it_needs_or_is_refused_with_that():
    stirred = cmm.Euler(stirring={"wavenumber": 60, "power": 1})
    assert 480 <= resolve(stirred, "standard", {}).map_grid[0] <= 512
    assert 512 < resolve(stirred, None, {}).map_grid[0] <= 1024
    with pytest.raises(cmm.InputError, match=r"needs --map-grid 1\d\d\dx"):
        resolve(cmm.Euler(stirring={"wavenumber": 200, "power": 1}), None, {})
    patch = cmm.Euler(vorticity="(abs(x - 3) < 1)*(abs(y - 3) < 1)*sin(y - 3)")
    assert resolve(patch, None, {}).map_grid == (256, 256)


@pytest.mark.slow
def test_a_light_pulse_in_a_long_box_is_held(resolved):
    model = cmm.VlasovMaxwell(
        size=(100, 1, 1),
        distribution="exp(-(vx^2 + vy^2)/0.005) / (0.005*pi)",
        transverse_field="1e-4*exp(-((x - 50)/8)^2)*sin(2*(x - 50))",
    )
    x, k = np.arange(1024) * 100 / 1024, np.arange(513) * 2 * np.pi / 100
    first = 1e-4 * np.exp(-(((x - 50) / 8) ** 2)) * np.sin(2 * (x - 50))
    exact = np.fft.irfft(np.fft.rfft(first) * np.cos(np.hypot(1, k) * 0.1))
    field = cmm.Simulation(model, arch="cpu").run(0.1).evaluate("transverse_field", x, 0, 0)
    assert relative_error(field, exact) < 1e-3
