"""No command loses a file: not the user's, not a run's, and not to a failure."""

import contextlib
import os
import shlex
import shutil
import tracemalloc
from pathlib import Path

import h5py
import matplotlib.figure
import numpy as np
import pandas
import pytest
import xarray
from conftest import ROOT, SMALL, orszag_tang, simulate

import taichi_cmm as cmm
from taichi_cmm.window.camera import Camera

RUN = ["run", "orszag-tang", *SMALL, "--t-end", "0.1", "--diagnostics-every", "0.05"]
pytestmark = pytest.mark.usefixtures("resolved")


def contents(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def leave(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return {Path(name): b"mine" for name in names}


@pytest.fixture
def run(stored_run):
    return shutil.copytree(stored_run, Path("run"))


def test_a_folder_with_the_users_own_run_h5_is_no_run(command):
    leave("mine/settings.toml", "mine/diagnostics.csv", "mine/frames/000001.h5")
    h5py.File("mine/run.h5", "w").close()
    before = contents()
    assert "not a run" in command(*RUN, "--out", "mine", "--overwrite", status=2)
    assert contents() == before


def test_a_runs_names_do_not_make_a_file_the_runs(command, run):
    mine = leave("run/fields.png", "run/particles.nc", "run/frames/000099.h5")
    Path("seeds.csv").write_text("1,2")
    again = *RUN, "--out", "run", "--overwrite"
    assert "000099.h5" in command(*again, status=2) and "000099" in command("resume", run, status=2)
    Path("run/frames/000099.h5").rename("kept")
    del mine[Path("run/frames/000099.h5")]
    assert "particles.nc" in command(*again, "--particles", "seeds.csv", status=2)
    assert "fields-2.png" in command(*again)
    command("resume", run, "--t-end", "0.12")
    command(*again)
    assert mine.items() <= contents().items()
    assert {p.name for p in run.glob("*.png")} == {"fields.png", "fields-2.png", "invariants.png"}


def test_the_particles_of_a_stored_run_are_its_own(command):
    shutil.copytree(ROOT / "tests" / "stored" / "format-2", "run")
    assert "own files" in command("track", "run", "--grid", 2, "-o", "run/particles.nc", status=2)
    command(*RUN, "--out", "run", "--overwrite")
    assert not Path("run/particles.nc").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("sample run --n 8", "current.npy"),
        ("track run --grid 2", "run/tracks.nc"),
        ("average run", "run/means.nc"),
        ("plot run --kind spectra", "run/spectra.png"),
        ("movie run --n 16", "run/current.mp4"),
        ("compare run run --n 16", "run/comparison.png"),
        ("export run --n 8", "run/paraview/paraview_000000.vti"),
    ],
)
def test_a_name_that_was_not_given_replaces_nothing(command, run, arguments, name):
    leave(name)
    before = contents()
    assert "is written as" in command(*arguments.split())
    assert before.items() < contents().items()


@pytest.mark.slow
def test_no_output_replaces_any_runs_own_file(command, run):
    command(*RUN, "--out", "other")
    Path("link").symlink_to("other")
    before = contents()
    for name in ("other/snapshots.nc", "link/heads/../snapshots.nc", "other/fields.png"):
        assert "own files" in command("sample", run, "-o", name, status=2)
    with pytest.raises(cmm.InputError, match="own files"):
        cmm.track(run, grid=2).save("other/snapshots.nc")
    assert contents() == before
    command("plot", "other", "--n", 16, "-o", "other/fields.png")
    assert "fields-2" not in command("resume", "other", "--t-end", "0.11")


@contextlib.contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    ["movie m.mp4", "movie m.gif", "sample a.npy", "sample a.nc", "plot a.png", "average a.nc"],
)
def test_a_write_that_fails_says_so_and_leaves_the_old_file(command, run, arguments):
    verb, name = arguments.split()
    words = verb, run, "-o", name, *["--n", 48] * (verb != "average")
    command(*words)
    before = contents()
    with files_of_at_most(Path(name).stat().st_size - 100):
        output = command(*words, status=1)
    assert f"cannot write {name}" in output and "Wrote" not in output
    assert contents() == before


def with_a_column(path):
    table = pandas.read_csv(path)
    table.insert(2, "mine", ["good", *[""] * (len(table) - 1)])
    table.assign(ratio=2.0).to_csv(path, index=False)


EDITS = {
    "CRLF": lambda path: path.write_text(path.read_text(), newline="\r\n"),
    "BOM": lambda path: path.write_text(path.read_text(), "utf-8-sig"),
    "last line end": lambda path: path.write_text(path.read_text().rstrip()),
    "columns": with_a_column,
    "spreadsheet": lambda path: pandas.read_csv(path)[::-1].to_csv(
        path, sep=";", decimal=",", float_format="%.10g", encoding="utf-16"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("edit", EDITS)
def test_a_run_goes_on_after_its_table_was_saved_by_another_program(edit):
    expected = cmm.record(simulate(orszag_tang()), 0.2, "whole", diagnostics_every=0.05).diagnostics
    cmm.record(simulate(orszag_tang()), 0.1, "run", diagnostics_every=0.05)
    EDITS[edit](path := Path("run/diagnostics.csv"))
    edited = path.read_bytes()
    assert cmm.open_run("run").diagnostics["time"].tolist() == [0, 0.05, 0.1]
    with pytest.warns(cmm.InputWarning, match=r"kept as diagnostics-2\.csv"):
        found = cmm.resume("run", 0.2).diagnostics
    assert list(found) == list(expected) and Path("run/diagnostics-2.csv").read_bytes() == edited
    for name, column in expected.items():
        assert found[name] == pytest.approx(column, rel=1e-9)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [(lambda t: t[:-1], "the row at t = 0.4"), (lambda t: t.drop(columns="dt"), "the column dt")],
)
def test_a_table_that_lacks_something_is_refused_before_anything_is_cut(command, run, edit, cause):
    edit(pandas.read_csv(run / "diagnostics.csv")).to_csv(run / "diagnostics.csv", index=False)
    before = contents()
    assert cause in command("resume", run, "--t-end", "0.5", status=2)
    assert contents() == before


def test_settings_that_were_edited_are_kept(command, run):
    leave("run/settings.toml")
    assert "kept as settings-2.toml" in command("resume", run)
    assert (run / "settings-2.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dt 1e-12", "may have 100,000,000"),
        ("--cfl 1e-12", "may have 100,000,000"),
        ("--max-dt 1e-12", "may have 100,000,000"),
        ("--t-end 1e-300", "below 1e-30"),
        ("--snapshot-every 1e-6", "GB free"),
    ],
)
def test_a_run_without_end_is_refused_and_the_old_one_stays(
    command, run, monkeypatch, flags, cause
):
    usage = shutil.disk_usage(".")._replace(free=10**9)
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage)
    before = contents()
    assert cause in command(*RUN, "--out", run, "--overwrite", *flags.split(), status=2)
    assert contents() == before


def test_the_old_run_stays_until_the_new_one_has_taken_a_step(run):
    before = contents()
    at_rest = cmm.Euler(forcing="cos(x)*cos(2*y)")
    with pytest.raises(cmm.InputError, match=r"(?s)may have 100,000,000.*is as it was"):
        cmm.record(simulate(at_rest, cfl=1e-22), 1, run, overwrite=True)
    simulation = simulate(orszag_tang())
    with files_of_at_most(20_000), pytest.raises(cmm.RunError, match="cannot write to run"):
        cmm.record(simulation, 1, run, overwrite=True)
    assert contents() == before
    with pytest.raises(cmm.InputError, match="may have 100,000,000"):
        simulate(orszag_tang(), dt=1e-12).run(1)


@pytest.mark.slow
def test_particles_take_no_more_memory_as_a_run_goes_on_and_are_repeated(command, monkeypatch):
    for module in ("recorder", "writer"):
        monkeypatch.setattr(f"taichi_cmm.runs.{module}.HELD_BYTES", 10**6)
    used, simulation = [], simulate(orszag_tang(), dt=0.002)
    simulation.track(grid=150, fields=["vorticity"])  # half a megabyte at each step
    simulation.run(0.004)
    tracemalloc.start()
    try:
        cmm.record(
            simulation,
            0.08,
            "run",
            callback=lambda _: used.append(tracemalloc.get_traced_memory()[0]),
        )
    finally:
        tracemalloc.stop()
    assert max(used[-10:]) < max(used[:10]) + 2e6
    stored = cmm.Tracks.load("run/particles.nc")
    tracks = cmm.record(simulation, 0.084, "run", overwrite=True) and simulation.run(0.086).tracks
    assert len(tracks.time) == 44 and tracks["x"][0, 150] == pytest.approx(2 * np.pi / 150)
    np.testing.assert_array_equal(tracks["vorticity"][:41], stored["vorticity"])
    command("run", "run/settings.toml", "--t-end", "0.004", "--out", "again")
    again = cmm.Tracks.load("again/particles.nc")
    assert again["vorticity"] == pytest.approx(stored["vorticity"][:3], abs=1e-9)


def test_a_tracer_or_a_column_may_have_a_name_that_a_file_uses(command):
    model = cmm.Euler(vorticity="cos(x)", tracers={"length": 3, "particle": 4})
    columns = {"k": 5, "flux": 6, "x": 7, "kinetic": 8, "k_error": 9}
    cmm.record(simulate(model, diagnostics=lambda _: columns), 0.1, "run", snapshot_every=0.05)
    fields = "--field", "length", "--field", "particle"
    for placement in (("--grid", 2), ("--line", 1, 1, 1, 2)):
        command("track", "run", *placement, *fields, "-o", "t.nc")
        file, tracks = xarray.load_dataset("t.nc"), cmm.Tracks.load("t.nc")
        for source in (file, tracks):
            assert np.allclose(source["length"], 3) and np.allclose(source["particle"], 4)
    assert tracks.length == pytest.approx(file["length_"].values) and tracks.length[
        0
    ] == pytest.approx(1)
    command("average", "run", "-o", "means.png")
    command("average", "run", "-o", "means.nc")
    means = xarray.load_dataset("means.nc")
    assert {name: float(means[name]) for name in columns} == pytest.approx(columns)
    assert means.kinetic_.sel(k_=1) == pytest.approx(0.25) and means.flux_.dims == ("k_",)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("plot --width 1e-16", "round-off"),
        ("plot --width 1e290", "cannot be shown"),
        ("plot --kind zoom --levels 9 --factor 1000", "round-off"),
        ("movie --zoom 1e20", "round-off"),
        ("movie --zoom 2 --frames 10000000", "may have 10,000"),
        ("movie --fps 1e-9", "from 0.01"),
        ("movie --fps 1e9", "to 1000"),
    ],
)
def test_a_picture_beyond_the_limits_is_refused(command, stored_run, arguments, cause):
    assert cause in command(*arguments.split(), stored_run, status=2)


@pytest.mark.slow
def test_a_title_is_text(command, stored_run):
    for title in ("$5 & #1 $6", r"\$ $x^$"):
        command(
            "plot", stored_run, "--kind", "zoom", "--levels", 1, "--title", title, "-o", "a.svg"
        )
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            command("plot", stored_run, "--n", 16, "--title", title, "-o", "a.svg")
        assert f">{title.replace('&', '&amp;')}</text>" in Path("a.svg").read_text()


@pytest.mark.skipif(os.name != "posix", reason="other shells quote otherwise")
def test_a_suggested_command_can_be_pasted(command):
    out = "my run's $HOME"
    for status, verb in ((0, "view"), (2, "resume")):
        suggested = command(*RUN, "--out", out, status=status).split("`")[1]
        assert shlex.split(suggested) == ["taichi-cmm", verb, out]


@pytest.mark.parametrize("view", [{}, {"width": 8000, "center": (30000, -3)}])
def test_a_thin_box_is_drawn_as_a_readable_section(view):
    model = cmm.Advection(size=(64000, 20), origin=(0, -20), walls="xy", tracers={"c": "y"})
    axes = simulate(model).plot("c", 64, ax=matplotlib.figure.Figure().gca(), **view)
    axes.figure.draw_without_rendering()
    box, image = axes.get_window_extent(), axes.images[0].get_array()
    assert box.width / box.height == pytest.approx(4) and image.shape == (16, 64)
    assert image[:, 5].filled(np.nan) == pytest.approx(np.linspace(-20, 0, 16, False), abs=0.4)
    assert Camera.overview(model.domain, (800, 480)).grid().size == pytest.approx((64000, 20))


def test_netcdf_files_claim_no_conventions_that_their_time_would_break(run):
    cmm.track(run, grid=2).save("tracks.nc")
    for file in map(xarray.load_dataset, ("tracks.nc", run / "snapshots.nc")):
        assert not {"Conventions", "featureType"} & file.attrs.keys()
        assert "axis" not in file.time.attrs
