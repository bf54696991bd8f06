"""Fixtures. Tests that need Vulkan, a display or MPI skip without them, except in CI."""

import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import cuda_stand_in
import pytest

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC_3D, CUBE
from taichi_cmm import cli
from taichi_cmm.device.backend import Backend
from taichi_cmm.device.devices import find_devices

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "taichi_cmm"]
KERNELS_OF_RANKS = {"take", "put", "largest", "look_up"}  # one process never needs them
SMALL = ["--map-grid", "32", "--arch", "cpu", "--no-gui"]


os.environ.setdefault("TAICHI_CMM_THREADS", "1")  # the test workers share the cores
os.environ.pop("DISPLAY", None)  # no test opens a window on the user's screen


def require(available, what):
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def require_vulkan():
    require(any(d.has_f64 for d in find_devices("vulkan")), "a Vulkan driver with f64")


def with_cuda(**machine):
    """The environment of a process that finds the stand-in for NVIDIA's driver, and no Vulkan."""
    require(sys.platform == "linux" and shutil.which("gcc"), "Linux and gcc")
    no_vulkan = dict.fromkeys(("VK_ICD_FILENAMES", "VK_DRIVER_FILES"), "none")
    return cuda_stand_in.environment(**machine) | no_vulkan | {"PYTHONPATH": str(ROOT)}


def program(name):
    beside_python = shutil.which(name, path=str(Path(sys.executable).parent))
    return beside_python or shutil.which(name)


def kernels_valid_for_metal(script, *launcher):
    """Runs a script on Vulkan, converts each kernel that it made, and returns their names."""
    require_vulkan()
    require(program("spirv-val") and program("spirv-cross"), "spirv-tools and spirv-cross")
    environment = os.environ | {"TI_OFFLINE_CACHE_FILE_PATH": str(Path("cache").resolve())}
    status, output = finish(spawn(*launcher, sys.executable, "-c", script, env=environment), 600)
    assert status == 0, output
    names = set()
    for path in Path("cache").rglob("*.tic"):
        content = path.read_bytes()
        names |= set(re.findall(rb'"name":"([a-z_]+?)_c?\d', content))
        starts = [found.start() for found in re.finditer(rb"\x03\x02\x23\x07", content)]
        assert starts
        for start in starts:  # each module follows its length, in words
            words = int.from_bytes(content[start - 8 : start], "little")
            Path("shader.spv").write_bytes(content[start : start + 4 * words])
            subprocess.run(["spirv-val", "shader.spv"], check=True)
            subprocess.run(["spirv-cross", "--msl", "shader.spv"], check=True, capture_output=True)
            listing = subprocess.check_output(["spirv-dis", "--raw-id", "shader.spv"], text=True)
            for name in re.findall(r"(%\d+) = OpType(?:Int|Float) (?:8|16|64)\b", listing):
                assert len(re.findall(rf"{name}\b", listing)) == 1, f"{path} uses {name}"
    return names


def spawn(*arguments, **options):
    command = [*map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, timeout=180):
    try:
        output, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return process.returncode, output


def simulate(model, map_grid=32, **options):
    return cmm.Simulation(model, **{"arch": "cpu", "map_grid": map_grid} | options)


def stop_if_warned(simulation):
    if simulation.resolved_until is not None:
        raise StopIteration


def orszag_tang():
    return cmm.load_case("orszag-tang").model


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("taichi_cmm.cli.running.FIGURE_PIXELS", 64)  # few tests look at them
    # Taichi drives one device in a process, and most tests name the CPU.
    return Backend("cpu")


@pytest.fixture
def resolved(request):
    """The resolution warning fails a test, unless that is marked as `warned` for its cause."""
    warnings.simplefilter("error", cmm.ResolutionWarning)
    for mark in request.node.iter_markers("warned"):
        warnings.filterwarnings("ignore", f".*({'|'.join(mark.args)})", cmm.ResolutionWarning)


@pytest.fixture
def command(capsys):
    """Runs `taichi-cmm` in this process, checks its status, and returns what it printed."""

    def run(*arguments, status=0):
        code = cli.main([str(argument) for argument in arguments])
        output = "".join(capsys.readouterr())
        assert code == status, output
        assert "Traceback" not in output
        return output

    return run


@pytest.fixture(scope="session")
def stored_run(tmp_path_factory):
    """A finished run on asymmetric data, with snapshots and several submaps. Do not change it."""
    model = cmm.MHD(
        vorticity="2*cos(x + 1.4) + 2*cos(y + 0.5)",
        potential="2*cos(x + 0.9) + cos(2*y + 2.3)",
        tracers={"dye": "(x < pi) and (y < 2)"},
    )
    path = tmp_path_factory.mktemp("stored") / "run"
    cmm.record(simulate(model, 64, remap_threshold=2e-6), 0.4, path, snapshot_every=0.1)
    return path


@pytest.fixture(scope="session")
def stored_volume(tmp_path_factory):
    """Likewise in three dimensions."""
    model = cmm.MHD(size=CUBE, **ASYMMETRIC_3D, tracers={"dye": "sin(x + 2*z)"})
    path = tmp_path_factory.mktemp("stored") / "volume"
    cmm.record(simulate(model, 16, remap_threshold=2e-5), 0.2, path, snapshot_every=0.1)
    return path
