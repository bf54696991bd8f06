"""Taichi's real CUDA back end, on the stand-in for NVIDIA's driver."""

import functools
import importlib.util
import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import cuda_stand_in
import numpy as np
import on_device
import pytest
from conftest import COMMAND, finish, program, require, spawn, with_cuda

import taichi_cmm as cmm
from benchmarks import shared_runs
from taichi_cmm.models.given import is_built_in

pytestmark = pytest.mark.slow
ON_DEVICE = [sys.executable, on_device.__file__]
OF_EACH_MODEL = [
    "mhd",
    "inertial",
    "layers",
    "thin",
    "boussinesq",
    "advection",
    "measured",
    "vlasov",
    "maxwell",
    "own",
    "volume",
]


def on_cuda(function, *arguments, **machine):
    status, output = finish(spawn(*ON_DEVICE, function, *arguments, env=with_cuda(**machine)), 900)
    assert status == 0, output
    return json.loads(output.splitlines()[-1])


@functools.cache
def on_cpu(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.ResolutionWarning)
        return on_device.answers("cpu", "f64", name)


def assert_as_on_cpu(path, names, limit):
    found = np.load(path)
    for name in names:
        for key, expected in on_cpu(name).items():
            assert shared_runs.difference(expected, found[key]) < limit, key


def test_every_model_equals_the_cpu_in_both_precisions():
    cases, started = shared_runs.cases(), time.time()
    kinds = {type(cases[name][0]()) for name in OF_EACH_MODEL}
    assert kinds > set(filter(is_built_in, cmm.Model.registry.values()))
    for precision, names, limit in (("f64", cases, 1e-10), ("f32", OF_EACH_MODEL, 1e-3)):
        on_cuda("save_answers", precision, "cuda", precision, *names)
        assert_as_on_cpu(f"{precision}.npz", names, limit)
    # Taichi clears an array that belongs to a thread, and a large one a byte at a time.
    libraries = Path(with_cuda()["STAND_IN_FOLDER"]).glob("*.so")
    kernels = [path.with_suffix(".ptx") for path in libraries if path.stat().st_mtime > started]
    assert len(kernels) > 20
    assert [path for path in kernels if re.search(r"\sst\.\S*u8\s", path.read_text())] == []


def test_two_ranks_each_have_a_whole_gpu_and_equal_the_cpu_and_halve_one_that_they_share():
    require(program("mpiexec") and importlib.util.find_spec("mpi4py"), "mpi4py and mpiexec")
    command = [program("mpiexec"), "-n", 2, *ON_DEVICE, "save_answers", "ranks", "cuda", "f64"]
    names = ["mhd", "vlasov", "duct"]
    status, output = finish(spawn(*command, *names, env=with_cuda(gpus=2)), 900)
    assert status == 0, output
    assert all(f"rank {n} has 4.0 GB of CUDA stand-in {n}" in output for n in range(2)), output
    assert_as_on_cpu("ranks.npz", names, 1e-10)
    status, output = finish(spawn(*command, env=with_cuda()))
    assert status == 0 and output.count("has 2.0 GB of CUDA stand-in 0") == 2, output


@pytest.mark.parametrize(("precision", "limit"), [("f64", 1e-13), ("f32", 1e-5)])
def test_a_submap_is_read_in_bounds_at_the_nodes_of_any_other_grid(precision, limit):
    assert on_cuda("error_on_ratios", "cuda", precision) < limit
    assert on_device.error_on_ratios("cpu", precision) < limit


def test_a_step_allocates_nothing_waits_twice_and_has_a_thread_for_each_point():
    costs = on_cuda("costs", "orszag-tang", 64)
    assert costs["allocations"] == 0 and costs["waits"] == 2
    assert {64**2, 112**2} <= set(costs["threads"])
    assert 1 <= costs["estimate"] < 1.5


def test_the_stand_in_ends_a_kernel_that_is_one_number_out_of_bounds():
    status, output = finish(spawn(*ON_DEVICE, "overrun", env=with_cuda()))
    assert status == cuda_stand_in.ILLEGAL_ADDRESS
    assert "within 100" in output and "within 99" not in output and "in upload" in output


FILLING = """
import numpy as np, taichi_cmm as cmm
from taichi_cmm.device.backend import Backend
from taichi_cmm.maps.copying import Placing, upload
backend = Backend("cuda")
table = backend.numbers(10**6)
for work in (
    lambda: upload(backend, 1, Placing.flat(0, 1, 1), np.ones(10**6), table),
    lambda: backend.numbers(10**6),
):
    try:
        work()
    except cmm.RunError as error:
        print(error)
"""


def test_a_card_that_fills_up_says_so_whatever_needed_the_room():
    full = with_cuda(megabytes=200, taken=186)
    status, output = finish(spawn(sys.executable, "-c", FILLING, env=full))
    assert status == 0 and output.count("cannot hold 8.0 MB more") == 2, output
    assert output.count("out of memory") == output.count("--memory-budget") == 2


@pytest.mark.parametrize(
    ("machine", "cause"),
    [
        ({"busy": "0"}, "CUDA_ERROR_DEVICE_UNAVAILABLE"),
        ({"has_plain_name": False}, "LD_LIBRARY_PATH"),
        ({"megabytes": 70}, "may have 0.07 GB"),
    ],
)
def test_a_gpu_that_cannot_serve_is_passed_over_unless_it_is_named(machine, cause):
    run = [*COMMAND, "run", "swirl", "--map-grid", "128", "--t-end", "0.01", "--no-gui"]
    status, output = finish(spawn(*run, env=with_cuda(**machine)))
    assert status == 0 and re.search(f"^Chose cpu: .*{cause}", output, re.MULTILINE), output
    status, output = finish(spawn(*run, "--arch", "cuda", env=with_cuda(**machine)))
    assert status == 2 and cause in output and "Traceback" not in output, output


CHOOSING = """
import pathlib, sys, taichi_cmm as cmm
from taichi_cmm.choice import auto, trials
trials._folder = lambda: pathlib.Path("verdicts")
auto.SIDES, auto.HOPELESS = {2: (16,)}, 0
auto.FASTER = float(sys.argv[1])  # the stand-in is slow, but any speed is enough for 0
simulation = cmm.Simulation(cmm.Euler(vorticity="cos(x)"), map_grid=16)
"""


def choice(faster, then="", **machine):
    command = [sys.executable, "-c", CHOOSING + then, str(faster)]
    done = subprocess.run(command, env=with_cuda(**machine), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr + done.stdout


def test_auto_tries_a_gpu_once_and_takes_it_while_it_is_faster_and_free():
    first = choice(1e3)
    assert re.fullmatch(r"Comparing cuda .*\nChose cpu: cuda .* times the CPU's speed .*\n", first)
    assert choice(1e3) == first.partition("\n")[2]
    assert "Chose cpu: cuda (CUDA stand-in 0) does not start" in choice(0, busy="0")
    recording = "cmm.record(simulation, 0.01, 'run'); print(cmm.open_run('run').at().backend)"
    taken = choice(0, recording)
    assert taken.startswith("Chose cuda (CUDA stand-in 0): it agrees")
    assert taken.endswith("\ncuda (CUDA stand-in 0), f64\n")
    # Nobody asked for CUDA, so the run goes on where there is none.
    legs = cmm.resume("run", 0.02).ledger.legs
    assert [leg["backend"].split()[0] for leg in legs] == ["cuda", "cpu"]
    beside = "del simulation; alive = cmm.Simulation(cmm.Euler(), arch='cpu', map_grid=16); "
    assert "\ncpu (" in choice(0, beside + "print(cmm.open_run('run').at().backend)")


def test_auto_refuses_a_gpu_that_gives_other_numbers():
    assert re.search(r"Chose cpu: .* differs from the CPU by", choice(0, skew=1e-9))


def test_a_driver_without_memory_pools_serves_too():
    on_cuda("save_answers", "old", "cuda", "f64", "mhd", pools=0)
    assert_as_on_cpu("old.npz", ["mhd"], 1e-10)


def test_a_named_back_end_takes_the_next_gpu_if_the_first_is_busy():
    script = "from taichi_cmm.device.backend import Backend; print(Backend('cuda'))"
    found = finish(spawn(sys.executable, "-c", script, env=with_cuda(gpus=2, busy="0")))
    assert found == (0, "cuda (CUDA stand-in 1), f64\n")
