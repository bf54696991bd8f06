"""Three dimensions as users meet them: input, run folders, planes, tracks and devices."""

import gc
import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import vtk
import xarray
from conftest import ROOT, kernels_valid_for_metal, simulate
from PIL import Image
from vtk.util.numpy_support import vtk_to_numpy

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC_3D, CUBE, relative_error
from benchmarks.oracle import Oracle
from taichi_cmm.grid import Domain, Plane
from taichi_cmm.window.camera import Camera

TINY = ["--map-grid", "16", "--arch", "cpu", "--no-gui"]
SIZE = 'size = ["2*pi", "2*pi", "2*pi"]'
POINTS = np.random.default_rng(0).uniform(-3, 9, (3, 50))


@pytest.mark.slow
def test_a_resumed_run_is_bit_for_bit_the_uninterrupted_one_within_any_budget(stored_volume):
    whole = cmm.open_run(stored_volume)
    model = cmm.MHD(size=CUBE, **ASYMMETRIC_3D, tracers={"dye": "sin(x + 2*z)"})
    simulation = simulate(model, 16, remap_threshold=2e-5, memory_budget="1kB")
    cmm.record(simulation, 0.1, "run", snapshot_every=0.1)
    resumed = cmm.resume("run", 0.2, memory_budget="1kB")
    assert whole.at().submaps > 2 and not simulation.evaluator.problem.store.resident_bytes
    for name in ("current", "vorticity", "dye"):
        np.testing.assert_array_equal(resumed.at().sample(name, 9), whole.at().sample(name, 9))


def test_a_stored_volume_opens_and_resumes():
    shutil.copytree(ROOT / "tests" / "stored" / "format-2-volume", "run")
    run, snapshots = cmm.open_run("run"), xarray.load_dataset("run/snapshots.nc")
    assert run.times == [0, 0.05] and run.at().submaps > 1
    for name in snapshots:
        np.testing.assert_allclose(run.at().sample(name), snapshots[name][-1], atol=1e-9)
    expected = Oracle.of(16, **ASYMMETRIC_3D).run(0.08).sample("magnetic_field", 8)
    assert relative_error(cmm.resume("run", 0.08).at().sample("magnetic_field", 8), expected) < 0.03


@pytest.mark.parametrize("form", ["first", "last", "parts", "zyx", "dataset", "centres", "table"])
def test_arrays_give_the_same_field_in_every_form(form):
    shift = 0.5 * (form == "centres")
    axes = {
        a: (np.arange(n) + shift) * 2 * np.pi / n for a, n in zip("xyz", (8, 10, 12), strict=True)
    }
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    values, entry = np.array(ASYMMETRIC_3D["velocity"](*mesh)), '"u.npy"'
    if form in ("first", "last"):
        np.save("u.npy", values if form == "first" else np.moveaxis(values, 0, -1))
    elif form == "parts":
        np.savez("u.npz", **dict(zip("uvw", values, strict=True)), **axes)
        entry = '"u.npz"'
    elif form == "zyx":
        np.save("u.npy", values.transpose(0, 3, 2, 1))
        entry = '{file = "u.npy", axes = "zyx"}'
    elif form == "table":
        table = np.reshape([*mesh[::-1], *values], (6, -1)).T
        np.savetxt("u.csv", table, delimiter=",", header="z,y,x,vx,vy,vz")
        entry = '"u.csv"'
    else:
        parts = {f"velocity_{a}": (tuple("xyz"), v) for a, v in zip("xyz", values, strict=True)}
        xarray.Dataset(parts, axes).transpose("y", "z", "x").to_netcdf("u.nc")
        entry = '"u.nc"'
    Path("case.toml").write_text(
        f'model = "euler"\n[domain]\n{SIZE}\n[initial]\nvelocity = {entry}'
    )
    found = cmm.load_case("case.toml").simulation(map_grid=16, arch="cpu")
    expected = ASYMMETRIC_3D["velocity"](*POINTS)
    np.testing.assert_allclose(found.evaluate("velocity", *POINTS), expected, atol=1e-4)


@pytest.mark.slow
def test_a_run_starts_from_anothers_snapshot(command):
    means = {"mean_flow": (0.1, 0.2, 0.3), "mean_field": (0.5, 0, -1)}
    first = cmm.record(simulate(cmm.MHD(size=CUBE, **ASYMMETRIC_3D, **means), 16), 0.05, "old").at()
    entry = '{file = "old/snapshots.nc", index = -1}'
    initial = f"[initial]\nvorticity = {entry}\nmagnetic_field = {entry}"
    Path("case.toml").write_text(f'model = "mhd"\n[domain]\n{SIZE}\n{initial}')
    assert "mean_flow" in command("run", "case.toml", *TINY, "--t-end", "0.01", "--out", "new")
    for name in ("velocity", "magnetic_field"):
        again = cmm.open_run("new").at(0).evaluate(name, *POINTS)
        np.testing.assert_allclose(again, first.evaluate(name, *POINTS), atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cmm.Euler(vorticity="sin(z)"), "three entries"),
        (lambda: cmm.Euler(velocity=("sin(y)", 0, 0)), "three entries"),
        (lambda: cmm.Euler(vorticity=np.ones((8, 8, 8))), "three entries"),
        (lambda: cmm.Vlasov(size=CUBE, distribution=1), "two-dimensional"),
        (lambda: type("Mine", (cmm.Euler,), {})(size=CUBE), "two-dimensional"),
        (lambda: cmm.Euler(size=CUBE, vorticity="sin(z)"), "three components"),
        (lambda: cmm.Euler(size=CUBE, velocity=("sin(y)", 0)), "three components"),
        (lambda: cmm.Euler(size=CUBE, velocity=[np.ones((8, 8))] * 3), r"\[x, y, z\]"),
        (lambda: cmm.Euler(size=CUBE, velocity=lambda x, y, t: (y, x, t)), r"f\(x, y, z\)"),
        (lambda: cmm.Euler(size=CUBE, velocity=("sin(x)", 0, 0)), "divergence"),
        (lambda: cmm.Euler(size=CUBE, vorticity=(0, 0, "sin(z)")), "divergence"),
        (lambda: cmm.Euler(size=CUBE, forcing=(0, 0, "sin(z)")), "divergence"),
        (lambda: cmm.Euler(size=CUBE, velocity=("z", 0, 0)), "not periodic in z"),
        (lambda: cmm.Euler(size=CUBE, tracers={"vorticity_x": 1}), "component"),
        (lambda: cmm.Euler(size=(1, 2, 3, 4)), "two numbers.* or three"),
        (lambda: cmm.MHD(size=CUBE, mean_field=(1, 0)), "three numbers"),
        (lambda: cmm.Simulation(cmm.Euler(size=CUBE), "paper"), "two-dimensional"),
        (lambda: simulate(cmm.Euler(size=CUBE), (16, 16)), "Nz"),
        (lambda: simulate(cmm.Euler(), "16x16x16"), r"\[Nx, Ny\]"),
        (lambda: simulate(cmm.Euler()).sample("vorticity", plane="z=1"), "flat"),
        (lambda: simulate(cmm.Euler(size=CUBE), 8).evaluate("vorticity", 1, 2), "x, y and z"),
    ],
)
def test_bad_input_is_named(make, message, monkeypatch):
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))
    with pytest.raises(cmm.InputError, match=message):
        make()


@pytest.mark.slow
def test_a_grid_too_large_is_refused_with_one_that_fits(command, monkeypatch):
    monkeypatch.setattr("taichi_cmm.device.limits.memory", lambda: 5e8)
    run = ["run", "taylor-green", "--no-gui", "--t-end", "0.01", "--map-grid"]
    refusal = command(*run, 512, status=2)
    assert not Path("runs").exists()
    fitting = int(re.search(r"map_grid of (\d+) would fit", refusal)[1])
    command(*run, 2 * fitting, status=2)
    command(*run, fitting)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [{}, {"viscosity": 0.1}], ids=str)
def test_no_large_array_waits_for_the_garbage_collector(loss):
    model = cmm.MHD(size=CUBE, **ASYMMETRIC_3D, **loss)

    def work():
        simulation = simulate(model, 16, remap_threshold=1e-9)
        simulation.run(0.05).evaluate("pressure", 1, 2, 3)

    def in_arrays():
        traces = tracemalloc.take_snapshot().traces
        return sum(trace.size for trace in traces if trace.domain == np.lib.tracemalloc_domain)

    work()  # compiles
    gc.disable()
    tracemalloc.start()
    try:
        work()
        held = in_arrays()
        gc.collect()
        assert held - in_arrays() < 8 * 24**3  # one plane of samples
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.slow
def test_planes_are_slices_of_the_volume(stored_volume, command):
    solution = cmm.open_run(stored_volume).at()
    command("sample", stored_volume, "--field", "current", "--n", 8)
    volume = np.load("current.npy")
    assert volume.shape == (3, 8, 8, 8)
    for axis, name in enumerate("xyz"):
        plane = ["--plane", f"{name}=pi/2", "-o", "slice.npy"]
        command("sample", stored_volume, "--field", "current", "--n", 8, *plane)
        np.testing.assert_allclose(np.load("slice.npy"), volume.take(2, 1 + axis), atol=1e-11)
    view = ["--plane", "x + y = 2*z + 1", "--center", 1, 2, 1, "--width", 1e-3, "--n", 4]
    command("sample", "--field", "current-y", *view, stored_volume, "-o", "tilted.nc")
    tilted = xarray.load_dataset("tilted.nc")["current_y"]
    np.testing.assert_allclose(tilted[2, 2], solution.evaluate("current", 1, 2, 1)[1], atol=1e-11)
    for equation in ("z", "x*y=1", "1=2", "w=1", "x=y=1"):
        assert "plane" in command("sample", stored_volume, "--plane", equation, status=2)
    peak = solution.peak("vorticity")
    largest = np.linalg.norm(solution.sample("vorticity", 40), axis=0).max()
    assert np.linalg.norm(solution.evaluate("vorticity", *peak)) >= largest


@pytest.mark.parametrize("seed", range(5))
def test_the_plane_turns_about_the_middle_of_the_view_and_comes_back(seed):
    random, domain = np.random.default_rng(seed), Domain((2.0, 3.0, 5.0), (-1.0, 0.0, 4.0), "xyz")
    plane = Plane.across((0, 0, 1), domain.center)
    first = camera = Camera.overview(domain, (60, 40), plane).zoomed(50, (7, 9), 1e9)
    keys = random.choice(["y", "v"], 8)
    for key, is_reversed in [*((k, False) for k in keys), *((k, True) for k in keys[::-1])]:
        camera = camera.steered(domain, key, is_reversed)
        np.testing.assert_allclose(camera.target, first.target, atol=1e-12)
        assert camera.pixel == pytest.approx(first.pixel)
    assert camera.plane.axes == [0, 1]


@pytest.mark.slow
def test_every_kind_of_picture_is_drawn(stored_volume, command):
    shutil.copytree(stored_volume, "run")
    command("track", "run", "--circle", 3, 3, 1, 0.5, "--count", 20)
    small = ["--n", 24, "--plane", "z=1", "--tracks", "run/tracks.nc"]
    for kind in ("fields", "zoom", "cut", "invariants", "maxima", "spectra", "flux"):
        command("plot", "run", "--kind", kind, "--levels", 2, *small)
        assert np.asarray(Image.open(f"run/{kind}.png")).std() > 10
    command("plot", "run", "--along", 0, 0, 0, 1, 2, 3)
    command("plot", "run", "--field", "backward_map", "--field", "ftle", "--n", 24, "-o", "a.png")
    command("movie", "run", *small, "-o", "time.gif")
    assert Image.open("time.gif").n_frames == 3
    assert "z = 3.14" in command("sample", "run", "--n", 24, "-o", "b.png")
    (difference,) = {d.whole for d in cmm.compare("run", stored_volume, ["current", "dye"], n=8)}
    assert difference == 0


def test_tracks_carry_their_dye_and_are_saved_with_three_coordinates(stored_volume, command):
    np.savetxt("seeds.csv", POINTS.T, delimiter=",", header="x,y,z")
    command("track", stored_volume, "--points", "seeds.csv", "--field", "dye", "-o", "tracks.nc")
    tracks = cmm.Tracks.load("tracks.nc")
    assert tracks.positions.shape == (3, 3, 50) and np.ptp(tracks["z"], axis=0).max() > 0.1
    np.testing.assert_allclose(tracks["dye"][-1], np.sin(POINTS[0] + 2 * POINTS[2]), atol=1e-9)
    line = cmm.track(stored_volume, line=[(0, 0, 0), (1, 2, 2)])
    assert line.length[0] == pytest.approx(3) != line.length[-1]


@pytest.mark.slow
@pytest.mark.parametrize("view", [[], ["--plane", "x+z=3"]], ids=["volume", "slice"])
def test_paraview_reads_each_value_at_its_place(stored_volume, command, view):
    command("export", stored_volume, "--n", 6, "--time", 0.2, "-o", "series.pvd", *view)
    reader = vtk.vtkXMLImageDataReader()
    reader.SetFileName("series/series_000000.vti")
    reader.Update()
    image, solution = reader.GetOutput(), cmm.open_run(stored_volume).at()
    places = np.transpose([image.GetPoint(n) for n in range(image.GetNumberOfPoints())])
    for name in ("dye", "current", "velocity"):
        found = vtk_to_numpy(image.GetPointData().GetArray(name)).T
        np.testing.assert_allclose(found, solution.evaluate(name, *places), atol=1e-9)


VULKAN = """
import numpy as np, taichi_cmm as cmm
model, device = cmm.load_case("orszag-tang-3d").model, {"arch": "vulkan", "precision": "f32"}
simulation = cmm.Simulation(model, map_grid=16, dt=0.02, remap_threshold=2e-5, **device)
run = cmm.record(simulation, 0.2, "run")
assert simulation.submaps > 1
simulation.evaluate("forward_map", 1, 2, 3)
np.save("current.npy", simulation.sample("current", 9))
"""


@pytest.mark.slow
def test_vulkan_in_single_precision_agrees_with_the_cpu_and_its_kernels_suit_metal():
    assert {b"step", b"compose", b"crossed"} <= kernels_valid_for_metal(VULKAN)
    model = cmm.load_case("orszag-tang-3d").model
    expected = simulate(model, 16, dt=0.02, remap_threshold=2e-5).run(0.2).sample("current", 9)
    assert relative_error(np.load("current.npy"), expected) < 1e-4
