"""Other machines: caches, drivers, file systems and schedulers, by stand-ins."""

import errno
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import xarray
from conftest import (
    COMMAND,
    KERNELS_OF_RANKS,
    ROOT,
    SMALL,
    finish,
    kernels_valid_for_metal,
    orszag_tang,
    program,
    require,
    require_vulkan,
    simulate,
    spawn,
)

import taichi_cmm as cmm
from taichi_cmm.device import backend, devices, limits, parallel
from taichi_cmm.device.devices import Device
from taichi_cmm.device.ranks import Communicator
from taichi_cmm.files import safe
from taichi_cmm.solver import memory, numerics

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks")


def cached(folder):
    return sorted(path.name for path in Path(folder).rglob("*.tic"))


@pytest.mark.slow
@posix_only
def test_kernels_are_cached_after_ctrl_c_despite_a_stale_lock_and_for_any_threads(tmp_path):
    Path("cache").mkdir()
    Path("cache/ticache.lock").touch()
    environment = os.environ | {"TI_OFFLINE_CACHE_FILE_PATH": str(tmp_path / "cache")}
    scene = [sys.executable, ROOT / "scenes" / "swirl.py", *SMALL, "--remap", "off"]
    process = spawn(*scene, "--t-end", 99, "--snapshot-every", 0.1, "--out", "a", env=environment)
    while process.poll() is None and not Path("a/heads/000001.h5").exists():
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 130
    first = cached("cache")
    assert len(first) > 5
    # A notebook's simulation is still alive when its process ends.
    notebook = "import gc, taichi_cmm as cmm; s = cmm.load_case('swirl').simulation(map_grid=64, "
    notebook += "arch='cpu', remap='off').run(0.01); s.sample('ftle'); gc.freeze()"
    environment["TAICHI_CMM_THREADS"] = "2"
    assert finish(spawn(sys.executable, "-c", notebook, env=environment)) == (0, "")
    assert len(cached("cache")) == len(first) + 2  # to place points, and for the map's derivatives


def test_names_beyond_ascii_and_the_attributes_of_the_axes():
    model = cmm.Euler(vorticity="cos(x)", tracers={"θ": "sin(x)", "é": "sin(y)"})
    cmm.record(simulate(model), 0.1, "run")
    cmm.resume("run", 0.2)
    with netCDF4.Dataset("run/snapshots.nc") as file:
        np.testing.assert_allclose(file["θ"][0, :, 3], np.sin(file["x"][:]), atol=1e-12)
        assert file["é"].dimensions == ("time", "x", "y") and file["time"][:].tolist() == [
            0,
            0.1,
            0.2,
        ]
        assert [file[name].axis for name in "xy"] == ["X", "Y"]
    Path("case.toml").write_text(
        'model = "advection"\n[tracers]\n"θ" = {file = "run/snapshots.nc", index = 0}', "utf-8"
    )
    assert simulate(cmm.load_case("case.toml").model).evaluate("θ", 1, 2) == pytest.approx(
        np.sin(1)
    )


def test_vtk_reads_the_export_with_the_right_axes_and_times(command):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    model = cmm.MHD(vorticity="cos(x/2 + 1)*sin(y)", size=("4*pi", "2*pi"), origin=(-1, 2))
    run = cmm.record(simulate(model), 0.2, "run", snapshot_every=0.1)
    command("export", "run")
    entries = ElementTree.parse("run/paraview.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == run.times
    reader = vtkXMLImageDataReader(file_name=f"run/{entries[1].get('file')}")
    reader.Update()
    image = reader.GetOutput()
    x, y, _ = np.transpose([image.GetPoint(n) for n in range(image.GetNumberOfPoints())])
    found = {n: vtk_to_numpy(image.GetPointData().GetArray(n)) for n in ("vorticity", "velocity")}
    np.testing.assert_allclose(
        found["vorticity"], run.at(0.1).evaluate("vorticity", x, y), atol=1e-9
    )
    np.testing.assert_allclose(
        found["velocity"].T[:2], run.at(0.1).evaluate("velocity", x, y), atol=1e-9
    )
    assert xarray.load_dataset("run/snapshots.nc").vorticity.shape[1:] == image.GetDimensions()[:2]


EVERY_KERNEL = """
import numpy as np, taichi_cmm as cmm
from taichi_cmm.drawing.scale import Scale
from taichi_cmm.drawing import volume
from taichi_cmm.grid import Domain
from taichi_cmm.window import canvas
tracers = {f"c{n}": {"source": 1, "diffusivity": 0.1 * (n == 0)} for n in range(3)}
model = cmm.MHD(vorticity="cos(x)", potential="sin(x + y)", tracers=tracers)
device = {"arch": "vulkan", "precision": "f32"}
simulation = cmm.Simulation(model, map_grid=16, remap_threshold=1e-12, **device)
cmm.record(simulation, 0.05, "run")
for name in model.catalogue.field_names:
    simulation.evaluate(name, 1, 2)
simulation.sample("forward_map", 40)
cmm.open_run("run", **device).at()
cmm.Simulation(model, map_grid=16, **device).run(0.01)
walled = cmm.Euler(walls="y", vorticity="cos(x + y)")
cmm.Simulation(walled, map_grid=16, **device).run(0.01).evaluate("forward_map", 1, 0)
image = canvas.coloured(np.random.default_rng(0).random((2, 9, 9)), 3, Scale(0, 1, False), (24, 16))
assert len(np.unique(image)) > 9
space = Domain((1, 2, 3), (0, 0, 0), "xyz")
nodes = volume.nodes(space, space.grid(8), 9)
sight = volume.Sight(space, space.grid(8), (9, 9), (9, 9))
block = volume.Block("vulkan", space, nodes, np.ones(nodes.shape), Scale(0, 1, False))
opacity = block.render(sight).opacity
assert opacity[4, 4] > 0.9 and not opacity[0].any()
"""


@pytest.mark.slow
def test_every_kernel_is_valid_for_metal_and_pictures_come_out_on_a_gpu():
    names = kernels_valid_for_metal(EVERY_KERNEL)
    source = "".join(path.read_text("utf-8") for path in (ROOT / "taichi_cmm").rglob("*.py"))
    kernels = set(re.findall(r"@(?:ti\.)?kernel\s+def (\w+)", source))
    assert len(kernels) > 10 and kernels - KERNELS_OF_RANKS <= {name.decode() for name in names}


BEYOND_REACH = """
import taichi_cmm as cmm
from taichi_cmm.device.backend import Backend
backend = Backend("vulkan")
print(8 * backend.largest_array)
for work in (
    lambda: backend.numbers(backend.largest_array + 1),
    lambda: cmm.load_case("orszag-tang-3d").simulation(arch="vulkan", map_grid=256),
):
    try:
        work()
    except cmm.InputError as error:
        print(error)
"""


def test_an_array_beyond_the_reach_that_vulkans_driver_states_is_refused():
    require_vulkan()
    require(program("vulkaninfo"), "vulkan-tools")
    listing = subprocess.run(["vulkaninfo"], capture_output=True, text=True).stdout
    stated = map(int, re.findall(r"maxStorageBufferRange\s*= (\d+)", listing))
    status, output = finish(spawn(sys.executable, "-c", BEYOND_REACH))
    reach, array, run = output.splitlines()
    assert status == 0 and int(reach) in {min(n, devices.SHADER_BYTES) // 8 * 8 for n in stated}
    assert f"can address {int(reach) // 8:,} in f64" in array and "would fit" in run


def check_volume(on, **options):
    model = cmm.load_case("orszag-tang-3d").model
    memory.check_fits(model, numerics.resolve(model, "accurate", options), on)


def fitting_size(on, obstacle, cells):
    with pytest.raises(cmm.InputError, match=obstacle) as refusal:
        check_volume(on, map_grid=cells)
    return int(re.search(r"map_grid of (\d+) would fit", str(refusal.value))[1])


def test_the_size_that_a_refusal_offers_passes_every_limit(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 1e12)
    large = backend.Backend("cpu")
    cells = fitting_size(large, "can address", 512)
    check_volume(large, map_grid=cells)
    cache = 12 * (1.5 * np.array([cells, cells + 8]) + 3) ** 3
    assert cache[0] <= large.largest_array < cache[1]
    large.ranks.size = 8  # the limit is on a rank's own table
    check_volume(large, map_grid=512)


def test_a_devices_memory_and_a_shaders_reach_are_checked():
    require_vulkan()
    assert devices.find_devices("vulkan")[0].memory > 1e8
    shader = backend.Backend("cpu")
    shader.largest_array = devices.SHADER_BYTES // 8
    check_volume(shader)
    shader.device_memory = 1e9
    check_volume(shader, map_grid=fitting_size(shader, r"of memory on .* may have 1\.00 GB", 128))


def test_ranks_take_the_precision_that_all_their_devices_have(monkeypatch):
    monkeypatch.setattr(Communicator, "max", lambda _, value: value or 1.0)  # another lacks f64
    assert backend.Backend("cpu").precision == "f32"


def test_each_rank_takes_its_gpu_before_mpi_starts(monkeypatch):
    seen = []

    class Module:
        def __getattr__(self, name):
            seen.append(os.environ["CUDA_VISIBLE_DEVICES"])
            raise RuntimeError("no MPI")

    def gpus(arch):
        return [Device("cuda", "gpu", n) for n in range(2)]

    gpus.cache_clear = lambda: None
    monkeypatch.setattr(parallel, "find_devices", gpus)
    monkeypatch.setitem(sys.modules, "mpi4py", Module())
    for name, value in {
        "PMI_SIZE": "4",
        "SLURM_LOCALID": "3",
        "CUDA_VISIBLE_DEVICES": "5,7",
    }.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(cmm.InputError, match="no MPI"):
        parallel.join_launched_ranks()
    assert set(seen) == {"7"}


@pytest.mark.slow
def test_slurms_tasks_are_a_sweep_unless_they_can_meet_and_say_so(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    run = ["run", "swirl", *SMALL, "--t-end", "0.01"]
    assert "each makes a run of its own" in command(*run)
    monkeypatch.setenv("PMIX_RANK", "0")
    assert "swirl" in command("cases") and "TAICHI_CMM_MPI=0" in command(*run, status=2)
    monkeypatch.setenv("TAICHI_CMM_MPI", "0")
    assert "Slurm" not in command(*run)


@pytest.mark.parametrize(
    "variables",
    [
        {"PMIX_RANK": "3"},
        {"PMI_ID": "1"},
        {"PALS_RANKID": "2"},
        {"MV2_COMM_WORLD_SIZE": "4"},
        {"SLURM_STEP_NUM_TASKS": "8", "TAICHI_CMM_MPI": "1"},
    ],
    ids=str,
)
def test_a_rank_that_mpi_does_not_know_of_never_runs_alone(variables, monkeypatch):
    alone = SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1)))
    monkeypatch.setitem(sys.modules, "mpi4py", alone)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(cmm.InputError, match="MPI sees only one"):
        parallel.join_launched_ranks()


BOUND = """
import os
from taichi_cmm.device import limits
os.sched_setaffinity(0, {min(limits.cores())})
limits.undo_default_binding()
print(len(limits.cores()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets processes be bound")
@pytest.mark.parametrize(
    ("ranks", "flags", "is_undone"), [(2, "", True), (2, "--bind-to core", False), (4, "", False)]
)
def test_only_the_binding_that_open_mpi_makes_unasked_is_undone(ranks, flags, is_undone):
    Path("mpirun").write_text('#!/bin/sh\n"$1" -c "$2"\nexit $?\n')
    Path("mpirun").chmod(0o755)
    environment = os.environ | {"OMPI_COMM_WORLD_SIZE": str(ranks)}
    found = finish(spawn("./mpirun", sys.executable, BOUND, flags, env=environment))
    assert found == (0, f"{len(limits.cores()) if is_undone else 1}\n")


@pytest.mark.parametrize(
    ("membership", "settings"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "2000000000",
                "job/step/memory.max": "max",
                "job/step/cpu.max": "250000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "2000000000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "300000",
                "cpu/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_control_groups_limit_memory_and_threads(membership, settings, monkeypatch):
    for name, text in (settings | {"membership": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(limits, "MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(limits, "CGROUPS", Path())
    monkeypatch.setattr(limits, "cores", lambda: set(range(64)))
    monkeypatch.delenv("TAICHI_CMM_THREADS")
    assert (limits.memory(), limits.threads()) == (2e9, 3)


@posix_only
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def test_a_file_system_without_locks_gets_a_warning(number, monkeypatch):
    def flock(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(cmm.InputWarning, match="has no locks"):
        assert cmm.record(simulate(orszag_tang()), 0.01, "run").times == [0, 0.01]


def test_a_checkpoint_that_a_reader_holds_is_postponed(monkeypatch):
    replace, refusals = Path.replace, [0]

    def as_on_windows(path, target):
        if target.name == "checkpoint.h5" and target.exists() and refusals[0] < 7:
            refusals[0] += 1
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(safe, "RETRIES", 2)
    with pytest.warns(cmm.InputWarning, match="another program has it open.*saves later"):
        run = cmm.record(simulate(orszag_tang()), 0.3, "run", snapshot_every=0.1)
    assert run.times == [0, 0.1, 0.2, 0.3] and refusals == [7]


def test_a_mac_finds_the_vulkan_that_comes_with_taichi(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert devices.driver_libraries("vulkan")[0].endswith(str(Path("runtime/libMoltenVK.dylib")))


@pytest.mark.slow
def test_the_doctors_report_compares_each_device_with_the_cpu():
    require_vulkan()
    status, output = finish(spawn(*COMMAND, "doctor", "--report"), 900)
    assert status == 0 and output.count("agrees, to") >= 3 and "ms a step" in output, output
    assert "DISAGREES" not in output and "Chose " in output
