"""The example notebook in a real kernel, and what notebooks ask of the Python interface."""

import os
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, orszag_tang, simulate

import taichi_cmm as cmm


@pytest.mark.slow
def test_the_example_runs_in_a_kernel_and_prints_nothing_foreign(monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("TI_ENABLE_PYBUF")  # which this process has set for itself
    notebook = nbformat.read(ROOT / "notebooks" / "first_look.ipynb", 4)
    scene = ROOT / "scenes" / "orszag_tang.py"
    script = f'%run "{scene}" --map-grid 32 --t-end 0.02 --out script'
    notebook.cells.append(nbformat.v4.new_code_cell(script))
    nbclient.NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    results = " ".join(output.get("data", {}).get("text/plain", "") for output in outputs)
    assert "MHD(vorticity='2*(cos(x) + cos(y))'" in results and "<Run 'runs/notebook'" in results
    assert "<Simulation of mhd at t = 0.7 after" in results and "resolved until t = 0.5" in results
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert not any("shell" in output.get("text", "").lower() for output in outputs)
    assert cmm.open_run("script").times == [0, 0.02]


def decaying(**options):
    model = cmm.Euler(vorticity="2*cos(x)", viscosity=0.5)
    return simulate(model, diagnostics={"peak": lambda s: s.evaluate("vorticity", 0, 0)}, **options)


def test_own_columns_come_at_the_times_asked_for():
    history = decaying(diagnostics_every=0.1).run(0.25).run(0.4).history
    assert history["time"].tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    np.testing.assert_allclose(history["peak"], 2 * np.exp(-history["time"] / 2), rtol=1e-3)


def test_own_columns_are_recorded_resumed_and_drawn(command):
    cmm.record(decaying(diagnostics_every=0.1), 0.2, "run")
    assert "cmm.resume(path, diagnostics=" in command("resume", "run", "--t-end", 1, status=2)
    run = cmm.resume("run", 0.4, diagnostics=lambda s: {"peak": s.evaluate("vorticity", 0, 0)})
    np.testing.assert_allclose(run.diagnostics["peak"], 2 * np.exp(-np.arange(5) / 20), rtol=1e-3)
    command("plot", "run", "--kind", "invariants")
    assert Path("run/invariants.png").exists()


@pytest.mark.parametrize(
    ("diagnostics", "cause"),
    [
        (lambda s: 1.0, "a dict of numbers"),
        ({"a": 1.0}, "a dict of functions"),
        ({"a,b": lambda s: 1}, "cannot be named"),
        ({"a": lambda s: np.nan}, "finite"),
        ({"a": lambda s: s.sample("current", 4)}, "one finite"),
        ({"total_energy": lambda s: 1}, "already"),
        (lambda s: {"a" if s.time else "b": 1}, "always"),
    ],
)
def test_bad_columns_are_named(diagnostics, cause):
    with pytest.raises(cmm.InputError, match=cause):
        _ = simulate(orszag_tang(), diagnostics=diagnostics).run(0.01).history


def test_components_and_shifted_fields_in_a_plane():
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 9))
    plasma = simulate(cmm.MHD(stream_function="sin(x + 2*y)", potential="cos(y)"))
    np.testing.assert_allclose(plasma.evaluate("velocity_y", x, y), -np.cos(x + 2 * y), atol=1e-6)
    np.testing.assert_allclose(plasma.evaluate("Magnetic-Field X", x, y), -np.sin(y), atol=1e-6)
    layer = simulate(cmm.Boussinesq(buoyancy="sin(x)", stratification=3))
    np.testing.assert_allclose(layer.evaluate("total_buoyancy", x, y), np.sin(x) + 3 * y, atol=1e-6)
    wave = simulate(cmm.Vlasov(distribution="(1 + 0.01*cos(x/2)) * exp(-v^2/2)"), 64)
    exact = 0.01 * np.cos(x / 2) * np.exp(-(y**2) / 2)
    np.testing.assert_allclose(wave.evaluate("perturbation", x, y), exact, atol=1e-8)


def test_particles_need_no_tracer():
    flow = simulate(cmm.Advection(velocity=("sin(y)*cos(3*t)", 0), origin=(-1, 0.5)))
    flow.track([[1.0, 2.0]])
    run = cmm.record(flow, 1.0, "run")
    for tracks in (flow.tracks, cmm.track(run, [[1.0, 2.0]])):
        assert tracks["x"][-1, 0] == pytest.approx(1 + np.sin(2) * np.sin(3) / 3, abs=1e-3)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(cmm.ResolutionWarning) as caught:
        simulate(orszag_tang()).run(0.4)
    assert {warning.filename for warning in caught} == {__file__}
