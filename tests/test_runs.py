"""Run folders: resuming, accidents, and what can be done with them afterwards."""

import os
import shutil
import signal
import sys
import time
from pathlib import Path

import h5py
import imageio_ffmpeg
import numpy as np
import pytest
import xarray
from conftest import COMMAND, ROOT, SMALL, finish, orszag_tang, simulate, spawn
from PIL import Image

import taichi_cmm as cmm
from benchmarks.common import ORSZAG_TANG
from benchmarks.oracle import Oracle
from taichi_cmm.inputs.clock import Clock
from taichi_cmm.runs.schedule import Schedule

RUN = ["run", "orszag-tang", *SMALL, "--remap-threshold", "1e-4", "--snapshot-every", "0.1"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def assert_same_run(one, other):
    assert Path(one, "diagnostics.csv").read_text() == Path(other, "diagnostics.csv").read_text()
    a, b = (xarray.load_dataset(Path(path, "snapshots.nc")) for path in (one, other))
    xarray.testing.assert_equal(a, b)
    a, b = cmm.open_run(one), cmm.open_run(other)
    for moment in b.times:
        np.testing.assert_array_equal(*(run.at(moment).sample("current", 20) for run in (a, b)))


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_a_resumed_run_is_bit_for_bit_the_uninterrupted_one_and_so_is_its_repeat(command):
    output = command(*RUN, "--t-end", "0.8", "--out", "whole")
    assert output.count("outgrown the resolution") == 1
    assert "cpu" in output and "energy drift" in output and "\r" not in output
    command(*RUN, "--t-end", "0.4", "--out", "parts")
    command("resume", "parts", "--t-end", "0.8", "--memory-budget", "50kB")
    assert_same_run("parts", "whole")
    command("run", "parts/settings.toml", "--out", "again")
    assert_same_run("again", "whole")
    assert "before the run's time" in command("resume", "parts", "--t-end", "0.1", status=2)


def test_rows_are_thinned_on_a_deep_stack_unless_an_interval_is_given():
    def numbers_of_rows(submaps, every=None):
        intervals = {"snapshot_every": None, "checkpoint_every": None}
        schedule = Schedule.checked(5, Clock(), 0.13, 1e6, diagnostics_every=every, **intervals)
        return [n for n in range(1, 21) if schedule.is_row_due(n / 10, submaps)]

    for submaps, skip in ((1, 1), (7, 1), (8, 2), (31, 2), (32, 5), (71, 5), (72, 10), (999, 10)):
        assert numbers_of_rows(submaps) == list(range(skip, 21, skip))
    assert numbers_of_rows(999, 0.1) == numbers_of_rows(1)


@pytest.mark.slow
def test_a_simulation_that_is_not_recorded_thins_its_rows_alike(monkeypatch):
    def gaps():
        return np.diff(simulate(orszag_tang(), dt=0.01).run(1).history["time"][:-1])

    plain = gaps()
    monkeypatch.setattr("taichi_cmm.control.monitor.THINNING", {0: 2})
    assert gaps()[0] == pytest.approx(2 * plain[0], abs=0.011)


def test_finished_submaps_are_written_once():
    cmm.record(simulate(orszag_tang(), remap_threshold=1e-6), 0.2, "run", checkpoint_every=0.05)
    before = Path("run/submaps/000000.h5").stat()
    cmm.resume("run", 0.3)
    after = Path("run/submaps/000000.h5").stat()
    assert (before.st_ino, before.st_mtime_ns) == (after.st_ino, after.st_mtime_ns)


def test_checkpoints_come_by_wall_time(monkeypatch):
    monkeypatch.setattr("taichi_cmm.runs.recorder.CHECKPOINT_SECONDS", 0)
    model = cmm.Euler(
        vorticity="cos(x)", forcing=lambda x, y, t: np.cos(y) * (np.nan if t > 0.5 else 1)
    )
    with pytest.raises(cmm.InputError, match="last good checkpoint"):
        cmm.record(simulate(model), 1.0, "run")
    assert cmm.open_run("run").times[-1] > 0.3


# Kills itself for real at the n-th write of some kind, with half of that write on disk.
SABOTEUR = """
import os, pathlib, signal, sys
from taichi_cmm import cli
from taichi_cmm.files import parts, safe as files
from taichi_cmm.runs import writer
target, countdown = sys.argv[1], [int(sys.argv[2])]
def sabotaged(write, mode):
    def wrapper(path, content):
        countdown[0] -= target in str(path)
        if not countdown[0]:
            with open(path, mode) as file:
                file.write(content[: len(content) // 2])
            os.kill(os.getpid(), signal.SIGKILL)
        return write(path, content)
    return wrapper
def in_parts(path, pieces, write=parts.write_at):
    countdown[0] -= target in str(path)
    if not countdown[0]:
        write(path, [(at, content[: len(content) // 2]) for at, content in pieces])
        os.kill(os.getpid(), signal.SIGKILL)
    write(path, pieces)
parts.write_at = in_parts
writer.append = sabotaged(files.append, "ab")
cli.main(sys.argv[3:])
"""


@pytest.mark.slow
@posix_only
def test_kills_in_the_middle_of_every_kind_of_write_lose_nothing(command):
    command(*RUN, "--t-end", "0.8", "--out", "whole")
    arguments = [*RUN, "--t-end", "0.8", "--out", "killed"]
    for target, count in (("checkpoint", 6), ("snapshots", 2), ("submaps", 5), ("diagnostics", 4)):
        status, output = finish(spawn(sys.executable, "-c", SABOTEUR, target, count, *arguments))
        assert status == -signal.SIGKILL, output
        stored = cmm.open_run("killed")
        assert stored.at().diagnostics()["total_energy"] == pytest.approx(4, rel=0.01)
        assert set(stored.times) <= set(xarray.load_dataset("killed/snapshots.nc").time.values)
        arguments = ["resume", "killed"]
    command(*arguments)
    assert_same_run("killed", "whole")
    assert not list(Path("killed").rglob(".partial*"))


@pytest.mark.slow
@posix_only
def test_signals_save_and_a_running_folder_can_be_read_but_not_written(command):
    steady = ["run", "alfven-wave", *SMALL, "--snapshot-every", "0.2"]
    arguments = [*steady, "--t-end", "500", "--out", "run"]
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        heads = len(list(Path("run/heads").glob("*")))
        process = spawn(*COMMAND, *arguments)
        wait_for(Path(f"run/heads/{heads + 1:06d}.h5").exists, process)
        process.send_signal(signal.SIGSTOP)  # or it would run far while this test looks
        assert "another process is writing" in command("resume", "run", status=2)
        assert "another process" in command(*RUN, "--out", "run", "--overwrite", status=2)
        assert "running or stopped" in command("info", "run")
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        status, output = finish(process)
        assert status == (-number if number == signal.SIGKILL else 130), output
        arguments = ["resume", "run"]
    end = round(0.2 * (len(cmm.open_run("run").times) + 1), 1)
    command("resume", "run", "--t-end", end)
    command(*steady, "--t-end", end, "--out", "whole")
    assert_same_run("run", "whole")


@pytest.mark.slow
@posix_only
def test_a_full_disk_stops_the_run_and_it_resumes(command):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    command(*RUN, "--t-end", "0.8", "--out", "whole")
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
    try:
        output = command(*RUN, "--t-end", "0.8", "--out", "full", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write to full" in output and "last good checkpoint, at t = " in output
    assert 0 < cmm.open_run("full").times[-1] < 0.8
    command("resume", "full")
    assert_same_run("full", "whole")


@pytest.mark.slow
def test_a_blow_up_exits_with_1_and_resumes_with_smaller_steps(command):
    wild = ["--wave-cfl", "6", "--cfl", "50", "--diagnostics-every", "1", "--t-end", "40"]
    assert "blew up" in command("run", "alfven-wave", *SMALL, *wild, "--out", "run", status=1)
    command("resume", "run", "--wave-cfl", "0.5", "--t-end", "1")
    energy = cmm.open_run("run").diagnostics["total_energy"]
    np.testing.assert_allclose(energy, [energy[0]] * 2, rtol=1e-3)


def test_overwriting_must_be_asked_for_and_removes_only_the_runs_own_files(command, stored_run):
    shutil.copytree(stored_run, "run")
    mine = [Path("run/notes.txt"), Path("run/submaps/mine.h5"), Path("other/diagnostics.csv")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert "--overwrite" in command(*RUN, "--out", "run", status=2)
    assert "not a run" in command(*RUN, "--out", "other", "--overwrite", status=2)
    command(*RUN, "--out", "run", "--overwrite", "--dt", "9", status=2)
    assert cmm.open_run("run").times[-1] == 0.4
    command(*RUN, "--out", "run", "--overwrite", "--t-end", "0.01")
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert len(list(Path("run/heads").iterdir())) == 2


def test_each_run_gets_a_fresh_folder():
    paths = [cmm.record(simulate(orszag_tang()), 0.01).path for _ in range(2)]
    assert paths == [Path("runs/mhd-001"), Path("runs/mhd-002")]


def set_attribute(name, value):
    def damage(path):
        with h5py.File(path, "r+") as file:
            file.attrs[name] = value

    return damage


@pytest.mark.parametrize("name", ["run.h5", "checkpoint.h5", "submaps/000001.h5"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: os.truncate(path, path.stat().st_size // 2), "truncated"),
        (lambda path: path.write_text("hello"), "not a taichi-cmm file"),
        (set_attribute("format", "other"), "did not write it"),
        (set_attribute("format_version", 99), "format version 99"),
        (set_attribute("run_id", "0"), "another run"),
        (Path.unlink, ".h5"),
    ],
)
def test_damaged_files_get_a_clear_message(command, stored_run, name, damage, cause):
    shutil.copytree(stored_run, "run")
    damage(Path("run", name))
    for verb in ("sample", "resume"):
        assert cause in command(verb, "run", status=2)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "origin"), [(1, 0), *((n, -np.pi) for n in range(2, 7))])
def test_a_stored_run_opens_whole_and_resumes(command, version, origin):
    shutil.copytree(ROOT / "tests" / "stored" / f"format-{version}", "run")
    run, snapshots = cmm.open_run("run"), xarray.load_dataset("run/snapshots.nc")
    assert run.times == [0, 0.05, 0.1] and run.at().submaps > 1
    assert (len(run.frame_times) > 3) == (version > 3)
    for moment in run.frame_times:
        exact = Oracle.of(32, **ORSZAG_TANG).run(moment).sample("potential", 16)
        exact = np.roll(exact, round(origin / np.pi * 8), axis=0)
        np.testing.assert_allclose(run.at(moment).sample("potential", 16), exact, atol=5e-3)
    for moment in run.times:
        for field in ("vorticity", "current", "potential", "dye"):
            expected = snapshots[field].sel(time=moment)
            np.testing.assert_allclose(run.at(moment).sample(field), expected, atol=1e-9)
    expected = Oracle.of(64, **ORSZAG_TANG).run(0.15).sample("potential", 16)
    expected = np.roll(expected, round(origin / np.pi * 8), axis=0)
    np.testing.assert_allclose(
        cmm.resume("run", 0.15).at().sample("potential", 16), expected, atol=5e-3
    )


@pytest.mark.slow
def test_a_run_needs_neither_its_input_files_nor_its_functions_to_be_opened(command):
    x = np.arange(16) * 2 * np.pi / 16
    np.save("w.npy", np.cos(x)[:, None] * np.sin(2 * x + 1))
    Path("case.toml").write_text('model = "euler"\nt_end = 0.1\n[initial]\nvorticity = "w.npy"')
    command("run", "case.toml", *SMALL, "--out", "run")
    Path("w.npy").unlink()
    command("run", "run/settings.toml", "--out", "again")
    assert Path("again/diagnostics.csv").read_text() == Path("run/diagnostics.csv").read_text()

    model = cmm.MHD(**ORSZAG_TANG, forcing=lambda x, y, t: t * np.cos(x))
    live = cmm.record(simulate(model), 0.1, "forced").at().sample("current")
    np.testing.assert_array_equal(cmm.open_run("forced").at().sample("current"), live)
    assert "pass the model again" in command("resume", "forced", "--t-end", "0.2", status=2)
    assert cmm.resume("forced", 0.2, model=model).times == [0, 0.1, 0.2]


def test_a_simulation_that_goes_on_leaves_its_run_folder_alone():
    simulation = simulate(orszag_tang(), remap_threshold=1e-9, memory_budget="30kB")
    cmm.record(simulation, 0.05, "run")
    files = sorted(Path("run").rglob("*"))
    assert simulation.run(0.1).diagnostics()["total_energy"] == pytest.approx(4, rel=1e-3)
    assert sorted(Path("run").rglob("*")) == files


def test_sample_writes_each_format_with_x_right_and_y_up(command, stored_run):
    window = ["--time", "0.2", "--n", "40", "--center", "1", "-0.5", "--width", "pi"]
    for name in ("b.npy", "b.nc"):
        command("sample", stored_run, "--field", "Magnetic-Field", *window, "-o", name)
    dataset = xarray.load_dataset("b.nc")
    expected = (
        cmm.open_run(stored_run)
        .at(0.2)
        .evaluate("magnetic_field", dataset.x.values[:, None], dataset.y)
    )
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-11)
    np.testing.assert_allclose(
        dataset.magnetic_field_y.transpose("x", "y"), expected[1], atol=1e-11
    )
    assert dataset.x[0] == pytest.approx(1 - np.pi / 2)

    command("sample", stored_run, "--field", "dye", "--time", "0", "--n", "64", "-o", "dye.png")
    bright = np.asarray(Image.open("dye.png").convert("L")) > 128
    assert bright[-20:, 1:31].all() and not bright[:40].any() and not bright[:, 33:].any()
    assert "Stored times: 0, 0.1, 0.2, 0.3, 0.4" in command(
        "sample", stored_run, "--time", "0.25", status=2
    )


@pytest.mark.slow
def test_plots_and_movies(command, stored_run):
    for kind in ("fields", "zoom", "invariants", "spectra"):
        command(
            "plot", stored_run, "--kind", kind, "--n", "32", "--levels", "2", "-o", f"{kind}.png"
        )
        assert np.asarray(Image.open(f"{kind}.png").convert("L")).std() > 10
    command("plot", stored_run, "--n", "32", "-o", "fields.pdf")
    assert Path("fields.pdf").read_bytes().startswith(b"%PDF")
    command("movie", stored_run, "--n", "32", "-o", "time.mp4")
    assert imageio_ffmpeg.count_frames_and_secs("time.mp4")[0] == 5
    command("movie", stored_run, "--n", "32", "--zoom", "100", "--frames", "3", "-o", "flight.gif")
    assert Image.open("flight.gif").n_frames == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run orszag-tan", "Did you mean 'orszag-tang'"),
        ("run swirl --map-gird 8", "Did you mean '--map-grid'"),
        ("run swirl --viscosity 1", "has no viscosity"),
        ("run swirl --gui", "--gui needs a window"),
        ("run swirl --precision f16", "f64, f32"),
        ("run", "CASE"),
        ("resume nowhere", "no such folder"),
        ("view RUN", "needs a window"),
        ("sample RUN --field curent", "Did you mean 'current'"),
        ("sample RUN --n 0", "whole number"),
        ("sample RUN --n 250000", "GB of memory"),
        ("sample RUN --width -1", "greater than 0"),
        ("sample RUN -o j.txt", ".npy"),
        ("sample RUN -o nowhere/j.npy", "folder that exists"),
        ("sample RUN -o RUN/snapshots.nc", "own files"),
    ],
)
def test_bad_command_lines(command, stored_run, arguments, cause):
    if sys.platform != "linux" and "window" in cause:
        pytest.skip("only on Linux can the display be taken away")
    words = [word.replace("RUN", str(stored_run)) for word in arguments.split()]
    assert cause in command(*words, status=2)


def test_a_run_in_a_velocity_that_was_a_python_function_can_be_read_without_it():
    model = cmm.Advection(velocity=lambda x, y, t: (t + 0 * x, 0 * x), tracers={"c": "sin(x)"})
    cmm.record(simulate(model), 1, "run")
    assert cmm.open_run("run").at().evaluate("c", 0, 0) == pytest.approx(-np.sin(0.5), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [85, 86, 1000])
def test_an_earlier_run_resumes_after_any_number_of_steps(steps):
    """Late in a run, some things are measured only every few steps."""
    shutil.copytree(ROOT / "tests" / "stored" / "format-4", "run")
    with h5py.File("run/checkpoint.h5", "r+") as checkpoint:
        checkpoint["stepping/steps"][()] = steps
    expected = Oracle.of(64, **ORSZAG_TANG).run(0.15).sample("potential", 16)
    found = cmm.resume("run", 0.15).at().sample("potential", 16)
    np.testing.assert_allclose(found, np.roll(expected, -8, axis=0), atol=5e-3)
