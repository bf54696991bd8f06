"""Case files and arrays as people write them, and their mistakes."""

import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from conftest import ROOT, SMALL, simulate

import taichi_cmm as cmm
from taichi_cmm.cases.catalogue import BUILT_IN
from taichi_cmm.inputs.arrays import read_array

X, Y = np.arange(12)[:, None] * 2 * np.pi / 12, np.arange(10)[None, :] * 2 * np.pi / 10
FIELD = np.cos(X + 0.3) * np.sin(2 * Y + 1)
CASE = """\
model = "mhd"  # π
t_end = 0.01
[domain]
size = ["2*pi", "2*π"]
[initial]
vorticity = "cos(x)"
mean_field = [0.5, 0]
[numerics]
map_grid = 32
"""


def text(values, delimiter=" ", decimal="."):
    rows = (delimiter.join(repr(v).replace(".", decimal) for v in row) for row in values.tolist())
    return "\n".join(rows) + "\n"


def write_hdf5(path, values, labels=(), **attributes):
    with h5py.File(path, "w") as file:
        file["group/w"] = values
        file["group/w"].attrs.update(attributes)
        for dimension, label in zip(file["group/w"].dims, labels, strict=False):
            dimension.label = label


def write_netcdf4(path):
    with h5py.File(path, "w") as file:
        file["w"], file["y"], file["x"] = FIELD.T, Y[0], X[:, 0]
        for dimension, name in zip(file["w"].dims, "yx", strict=True):
            file[name].make_scale(name)
            dimension.attach_scale(file[name])


WRITERS = {
    "plain.npy": lambda path: np.save(path, FIELD),
    "single.npy": lambda path: np.save(path, FIELD.astype("f4")),
    "big-endian.npy": lambda path: np.save(path, np.asfortranarray(FIELD.astype(">f8"))),
    "several.npz": lambda path: np.savez(path, other=-FIELD, Vorticity=FIELD, x=X[:, 0]),
    "plain.h5": lambda path: write_hdf5(path, FIELD),
    "labelled.h5": lambda path: write_hdf5(path, FIELD.T, "YX"),
    "packed.h5": lambda path: write_hdf5(path, np.int32(FIELD * 1e9), scale_factor=1e-9),
    "hdf5.nc": write_netcdf4,
    "classic.nc": lambda path: xarray.DataArray(
        FIELD.T[None, ::-1], {"time": [0], "y": Y[0, ::-1], "x": X[:, 0]}, name="w"
    ).to_netcdf(path, engine="scipy"),
    "v5.mat": lambda path: scipy.io.savemat(path, {"w": FIELD, "n": 3}),
    "v73.mat": lambda path: write_hdf5(path, FIELD.T, MATLAB_class="double"),
    "spaces.dat": lambda path: path.write_text("% made by me\n" + text(FIELD, "  ")),
    "commas.CSV": lambda path: path.write_text("Run 5, vorticity\n\n" + text(FIELD, ", ")),
    "german.csv": lambda path: path.write_text("sep=;\n" + text(FIELD, ";", ","), "utf-8-sig"),
    "excel.txt": lambda path: path.write_text(text(FIELD, "\t", ","), "utf-16", newline="\r\n"),
    "fortran.dat": lambda path: path.write_text(text(FIELD).replace(" ", "D+00 ")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_same_array(name):
    WRITERS[name](Path(name))
    np.testing.assert_allclose(read_array(Path(name), "vorticity").values, FIELD, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.npy", lambda p: np.save(p, np.array([{}])), "Python objects"),
        ("a.npy", lambda p: p.write_text("1 2"), "not a NumPy file"),
        ("a.npz", lambda p: np.savez(p, u=FIELD, v=FIELD), "its arrays are: u, v"),
        ("a.mat", lambda p: p.write_text("junk" * 99), "cannot be read"),
        ("a.nc", lambda p: p.write_bytes(b"CDF\1"), "cannot be read"),
        ("a.h5", lambda p: write_hdf5(p, FIELD, ("row", "column")), "which is x"),
        (
            "a.txt",
            lambda p: p.write_text("1 2 3 4\n1 2 3\n1 2 3 4\n1 2 3 4"),
            "line 2 lacks a number",
        ),
        ("a.txt", lambda p: p.write_text("5 2 x 4\n5 2 3 4\n5 2 3 4"), "line 1: 'x'"),
        ("a.csv", lambda p: p.write_text("0,1,2,3\n5,2,7,4\n5,2,7,4"), "like an index"),
        ("a.csv", lambda p: p.write_text("1,5;2.5\n1;2"), "points and commas"),
        ("a.csv", lambda p: p.write_text(""), "no numbers"),
        ("a.csv", lambda p: None, "there is no file"),
    ],
)
def test_unusable_files_name_their_fault(name, write, cause):
    write(Path(name))
    with pytest.raises(cmm.InputError, match=cause):
        read_array(Path(name), "vorticity")


@pytest.mark.parametrize(
    "content",
    [
        CASE.encode("utf-8-sig"),
        CASE.encode("utf-16"),
        CASE.encode("utf-16-be"),
        CASE.replace("\n", "\r\n").encode(),
        CASE.upper().replace("Π", "π").encode(),
        CASE.replace("= 32", "= 32.0").encode(),
        CASE.replace("mhd", "ｍｈｄ").encode(),
        f"```toml\n{CASE}```\n".encode(),
        CASE.replace("map_grid = 32", 'map-grid = "32"').encode(),
    ],
    ids=range(9),
)
def test_case_files_survive_their_editors(content):
    Path("case.toml").write_bytes(content)
    case = cmm.load_case("case.toml")
    simulation = case.simulation()
    assert (case.t_end, case.model.mean_field) == (0.01, (0.5, 0))
    assert simulation.numerics.map_grid == (32, 32)
    assert simulation.evaluate("vorticity", 1, 2) == pytest.approx(np.cos(1))


def test_all_ways_to_give_a_field_agree_at_any_resolution():
    psi, u, v = (
        "cos(x + 0.3)*sin(2*y + 1)",
        "2*cos(x + 0.3)*cos(2*y + 1)",
        "sin(x + 0.3)*sin(2*y + 1)",
    )
    vector = np.array(
        [2 * np.cos(X + 0.3) * np.cos(2 * Y + 1), np.sin(X + 0.3) * np.sin(2 * Y + 1)]
    )
    Path("data").mkdir()
    np.save("data/psi.npy", np.pad(FIELD, (0, 1), "wrap").T)
    np.save("data/b.npy", np.moveaxis(vector, 0, -1))
    Path("data/case.toml").write_text(
        'model = "mhd"\n[initial]\nmagnetic_field = "b.npy"\n'
        'stream_function = {file = "psi.npy", axes = "yx", endpoint = true}'
    )
    for model in (
        cmm.MHD(stream_function=psi, current=5 * FIELD),
        cmm.MHD(velocity=(u, v), potential=lambda x, y: np.cos(x + 0.3) * np.sin(2 * y + 1)),
        cmm.MHD(vorticity=f"5*{psi}", magnetic_field=vector),
        cmm.load_case("data/case.toml").model,
    ):
        simulation = simulate(model)
        for field in ("vorticity", "current"):
            np.testing.assert_allclose(simulation.sample(field, (12, 10)), 5 * FIELD, atol=2e-3)
        exact = 5 * np.cos(1.3) * np.sin(1.8)
        assert simulation.evaluate("vorticity", 1, 0.4) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("vorticity", "vorticty", "Did you mean 'vorticity'"),
        ('"mhd"', '"mdh"', "unknown model"),
        ('"mhd"', '"euler"', "unknown key in [initial], 'mean_field'"),
        ("t_end = 0.01", "", "no end"),
        ("t_end = 0.01", "t_end = -1", "greater than 0"),
        ("t_end = 0.01", "t_end = nan", "finite"),
        ("t_end = 0.01", "t_end = 1\nT_END = 2", "twice"),
        ("t_end = 0.01", "t_end = 1\nmap_grid = 8", "belongs in [numerics]"),
        ("t_end = 0.01", "t_end = 1\n" + "#" * 300000, "256 kB"),
        ("t_end = 0.01", "t_end = " + "[" * 9000, "too deeply"),
        ('"cos(x)"', "cos(x)", "straight quotes"),
        ("cos(x)", "x", "not periodic in x"),
        ("cos(x)", "sin(y/2)", "not periodic in y"),
        ("cos(x)", "log(sin(x))", "NaN"),
        ("cos(x)", "nan.npy", "the first at [0, 0]"),
        ("cos(x)", "complex.npy", "complex"),
        ("cos(x)", "line.npy", "shape (12,)"),
        ("cos(x)", "closed.npy", "repeats its periodic end point"),
        ("cos(x)", "data.xlsx", "array files end in"),
        ('vorticity = "cos(x)"', 'velocity = ["sin(x)", 0]', "divergence"),
        ("[0.5, 0]", '[0.5, 0]\nstream_function = "sin(x)"', "only one"),
        ("[0.5, 0]", "0.5", "two numbers"),
        ("[0.5, 0]", "[0, 0]\nviscosity = 1e-3", "belongs in [dissipation]"),
        ("[0.5, 0]", "[0, 0]\n[physics]\neta = 1e-3", "Set resistivity in [dissipation]"),
        ("[0.5, 0]", "[0, 0]\n[dissipation]\nviscosity = -1", "cannot be negative"),
        ("[0.5, 0]", '[0, 0]\n[forcing]\nvorticity = "t"', "forcing has a mean"),
        ("[0.5, 0]", '[0, 0]\n[tracers]\ncurrent = "x"', "two fields named"),
        ("= 32", "= 33", "even"),
        ("= 32", "= 32.5", "whole number"),
        ("= 32", "= 1000000", "GB of memory"),
        ("= 32", "= 32\nsource_cutoff = 64", "beyond the grid"),
        ("= 32", "= 32\ndt = 1", "stable limit"),
        ("= 32", "= 32\nsnapshot_every = 1e-12", "outputs"),
        ("= 32", '= 32\narch = "metal"', "Available: cpu"),
    ],
    ids=lambda value: value[:24],
)
def test_mistakes_are_named_before_anything_is_written(command, old, new, cause):
    np.save("nan.npy", FIELD * np.nan)
    np.save("complex.npy", FIELD * 1j)
    np.save("line.npy", X[:, 0])
    np.save("closed.npy", np.pad(FIELD, (0, 1), "wrap"))
    Path("case.toml").write_text(CASE.replace(old, new), "utf-8")
    assert cause in command("run", "case.toml", status=2)
    assert not Path("runs").exists()


def test_symmetric_data_at_cell_centres_is_no_repeated_end_point():
    values = np.cos(X + np.pi / 12) + np.cos(Y + np.pi / 10)
    assert values[0] == pytest.approx(values[-1])
    assert simulate(cmm.Euler(vorticity=values)).diagnostics()["enstrophy"] == pytest.approx(0.5)


def test_what_is_removed_is_said():
    with pytest.warns(cmm.InputWarning, match="mean of 3"):
        model = cmm.Euler(vorticity="3 + cos(x)")
    assert simulate(model).evaluate("vorticity", 0, 0) == pytest.approx(1)
    with pytest.warns(cmm.InputWarning, match="divergence"):
        model = cmm.Euler(velocity=("2 + sin(y) + 0.01*sin(x)", 0))
    assert simulate(model).evaluate("velocity", 1, 1)[0] == pytest.approx(2 + np.sin(1))


def test_a_flag_beats_the_case_file_which_beats_the_preset(command):
    Path("case.toml").write_text(CASE + 'preset = "paper"\ncfl = 0.5\nforce = "filtered"', "utf-8")
    command("run", "case.toml", "--cfl", "0.25", "--interpolation", "Quintic", "--out", "run")
    numerics = cmm.open_run("run").at().numerics
    assert (numerics.cfl, numerics.map_grid, numerics.source_cutoff) == (0.25, (32, 32), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_each_scene_runs_as_a_script(name, monkeypatch):
    script = str(ROOT / "scenes" / f"{name.replace('-', '_')}.py")
    finer = ["--map-grid", "128"] * (name == "inverse-cascade")  # which stirs small scales
    monkeypatch.setattr("sys.argv", [script, *SMALL, *finer, "--t-end", "0.05"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(script, run_name="__main__")
    assert cmm.open_run(f"runs/{name}-001").times == [0, 0.05]


def test_the_printed_orszag_tang_data_has_the_printed_energies():
    start = simulate(cmm.load_case("orszag-tang-printed").model).diagnostics()
    assert (start["kinetic_energy"], start["magnetic_energy"]) == pytest.approx((0.5, 5))


def random_solenoidal(n, dimension):
    """With equal amplitudes in all the modes that the nodes tell apart, and its curl."""
    axes, random = tuple(range(-dimension, 0)), np.random.default_rng(n)
    k = np.array(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * dimension, indexing="ij"))
    u = np.fft.fftn(random.normal(size=k.shape), axes=axes) * (np.abs(k).max(0) < n / 2)
    u -= k * (k * u).sum(0) / np.maximum((k**2).sum(0), 1)
    curl = np.cross(k, u, axis=0) if dimension == 3 else k[0] * u[1] - k[1] * u[0]
    return np.fft.ifftn(u, axes=axes).real, np.fft.ifftn(1j * curl, axes=axes).real


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "dimension"), [(32, 2), (384, 2), (16, 3)])
def test_a_velocity_or_force_with_random_phases_up_to_the_grids_end_is_read(n, dimension):
    (velocity, curl), size = random_solenoidal(n, dimension), [2 * np.pi] * dimension
    nodes = np.ix_(*[np.arange(n) * 2 * np.pi / n] * dimension)
    moved = cmm.Advection(size=size, velocity=velocity, tracers={"c": 1})
    for model, given in ((moved, velocity), (cmm.Euler(size=size, forcing=curl), curl)):
        read = np.squeeze([part(*nodes) for part in model.catalogue.given])
        np.testing.assert_allclose(read, given, atol=1e-9 * np.abs(given).max())
    with pytest.raises(cmm.InputError, match="divergence"):
        cmm.Euler(size=size, velocity=velocity[::-1])
