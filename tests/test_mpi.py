"""Real MPI ranks against the single process."""

import importlib.util
import os
import shlex
import sys
from pathlib import Path

import h5py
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
    simulate,
    spawn,
)

import taichi_cmm as cmm
from benchmarks import shared_runs
from taichi_cmm.device.ranks import Communicator
from taichi_cmm.runs.folder import RunFolder
from taichi_cmm.runs.run import _one_checkpoint

pytestmark = pytest.mark.slow
RUN = ["run", "orszag-tang", *SMALL, "--remap", "both", "--remap-threshold", "1e-5"]


@pytest.fixture
def mpiexec(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    launcher = program("mpiexec")
    require(launcher and importlib.util.find_spec("mpi4py"), "mpi4py and mpiexec")
    return lambda ranks, *arguments: finish(spawn(launcher, "-n", ranks, *arguments), 900)


def test_two_and_three_ranks_equal_one_and_resume_on_any_number(mpiexec, command):
    command(*RUN, "--t-end", "0.4", "--out", "one")
    status, output = mpiexec(2, *COMMAND, *RUN, "--t-end", "0.2")
    assert status == 0, output
    assert output.count("Reached t = 0.2") == output.count("100%") == output.count("2 ranks") == 1
    assert len(list(Path("runs").iterdir())) == 1
    shared = "runs/orszag-tang-001"
    status, output = mpiexec(
        3, *COMMAND, "resume", shared, "--t-end", "0.35", "--memory-budget", "30kB"
    )
    assert status == 0, output
    command("resume", shared, "--t-end", "0.4")
    expected, found = cmm.open_run("one"), cmm.open_run(shared)
    assert expected.diagnostics["submaps"][-1] > 4
    for name, column in expected.diagnostics.items():
        np.testing.assert_allclose(found.diagnostics[name], column, rtol=1e-10, atol=1e-12)

    status, output = mpiexec(3, *COMMAND, "sample", shared, "--field", "velocity", "--n", "50")
    assert status == 0, output
    np.testing.assert_allclose(
        np.load("velocity.npy"), expected.at().sample("velocity", 50), atol=1e-10
    )
    np.testing.assert_allclose(
        found.at().sample("current"), expected.at().sample("current"), atol=1e-10
    )


def test_the_recipe_for_a_cluster_starts_a_run_and_then_continues_it(mpiexec):
    recipes = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    job = recipes[recipes.index("#!/bin/bash") :].partition("```")[0]
    job = job.replace("2048 --t-end 2", "32 --t-end 0.05")
    srun = f'srun() {{ shift 2; "{program("mpiexec")}" -n 2 {shlex.join(COMMAND)} "$@"; }}\n'
    for expected in ("2 ranks", "at its end already"):
        environment = os.environ | {"SLURM_CPUS_PER_TASK": "1"}
        status, output = finish(spawn("bash", "-c", srun + job, env=environment))
        assert status == 0 and expected in output, output


def assert_alike(one, other, what):
    np.testing.assert_allclose(
        other, one, rtol=0, atol=1e-10 * max(1, np.abs(one).max()), err_msg=what
    )


# `python -m benchmarks.ranks equality` runs every case on each of these numbers of ranks.
CASES_ON = {
    2: [
        "growing",
        "advection",
        "duct",
        "maxwell",
        "viscous",
        "stirred",
        "plates",
        "resisted",
        "reacting",
    ],
    3: ["volume", "vlasov", "basin", "paper", "species", "refining", "cavity", "ions", "measured"],
    4: ["mhd", "thin", "own", "turbulent", "boussinesq", "slot", "inertial", "layers"],
}


@pytest.mark.parametrize("ranks", CASES_ON)
def test_every_model_on_several_ranks_equals_one_process(mpiexec, ranks):
    assert set().union(*CASES_ON.values()) == set(shared_runs.cases())
    names = CASES_ON[ranks]
    # A process of its own leaves its kernels in the cache, so the ranks need not each compile them.
    status, output = finish(spawn(sys.executable, "-m", shared_runs.__name__, "alone", *names), 900)
    assert status == 0, output
    script = [sys.executable, "-m", "mpi4py", "-m", shared_runs.__name__]
    status, output = mpiexec(ranks, *script, "shared", *names)
    assert status == 0, output
    for name in names:
        for key, gap in shared_runs.differences(Path("alone", name), Path("shared", name)).items():
            assert gap <= 1e-10, f"{key} of {name}"
    assert max(cmm.open_run(f"shared/{name}").at().submaps for name in names) > 1


def load(run, name):
    return {key: part.values for key, part in xarray.load_dataset(run.path / name).items()}


ON_A_GPU = """
import numpy as np, taichi_cmm as cmm
from taichi_cmm.device import parallel
parallel.join_launched_ranks()
model = cmm.Euler(vorticity="cos(x) + sin(x + 2*y)", mean_flow=(5, 0))
simulation = cmm.Simulation(model, map_grid=18, dt=0.05, arch="{}", precision="f32").run(0.3)
np.save(f"{}-{{parallel.world().rank}}", simulation.sample("vorticity", 9))
"""


def test_ranks_on_vulkan_equal_the_cpu_and_their_kernels_suit_metal(mpiexec):
    names = kernels_valid_for_metal(ON_A_GPU.format(*["vulkan"] * 2), program("mpiexec"), "-n", 2)
    assert {name.encode() for name in KERNELS_OF_RANKS} <= names
    assert finish(spawn(sys.executable, "-c", ON_A_GPU.format("cpu", "cpu")))[0] == 0
    np.testing.assert_allclose(np.load("vulkan-1.npy"), np.load("cpu-0.npy"), atol=1e-4)


KILLED = """
import os, signal, sys
from mpi4py import MPI
from taichi_cmm import cli
from taichi_cmm.files import parts
write, count = parts.write_at, [0]
def sabotaged(path, pieces):
    count[0] += sys.argv[1] in path.name and MPI.COMM_WORLD.rank == 1
    if count[0] == 3:
        write(path, list(pieces)[:1])
        os.kill(os.getpid(), signal.SIGKILL)
    write(path, pieces)
parts.write_at = sabotaged
cli.main(sys.argv[2:])
"""


def test_a_rank_that_is_killed_while_it_writes_its_part_loses_nothing(mpiexec, command):
    arguments = [*RUN, "--t-end", "0.5", "--snapshot-every", "0.1", "--out"]
    command(*arguments, "whole")
    for target, rest in (("checkpoint", [*arguments, "run"]), ("snapshots", ["resume", "run"])):
        assert mpiexec(2, sys.executable, "-c", KILLED, target, *rest)[0] != 0
    assert cmm.open_run("run").times[-1] == pytest.approx(0.3)
    resumed = load(cmm.resume("run"), "snapshots.nc")
    for name, values in load(cmm.open_run("whole"), "snapshots.nc").items():
        assert_alike(values, resumed[name], name)


CACHED_NAMES = """
import os, pathlib, numpy as np
from taichi_cmm.device import parallel
from taichi_cmm.device.split import Split
from taichi_cmm.files import parts
# A launcher that gives a rank but no size, which only MPI is left to know
parallel._SIZES = ()
ranks, write, known = parallel.join_launched_ranks(), parts.write_at, {}
assert ranks.size == 2
def as_on_nfs(path, pieces):
    "A name leads to the file that it first led to."
    descriptor = known.setdefault(path, os.open(path, os.O_RDWR))
    write(pathlib.Path(f"/proc/self/fd/{descriptor}"), pieces)
if ranks.rank:
    parts.write_at = as_on_nfs
for value in (1.0, 2.0):
    rows = Split.of(np.full((2, 3), value), (4, 3), ranks.share(4))
    parts.write_hdf5(pathlib.Path("checkpoint.h5"), {}, {"rows": rows}, ranks)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_machine_that_remembers_names_writes_its_part_into_the_new_file(mpiexec):
    status, output = mpiexec(2, sys.executable, "-m", "mpi4py", "-c", CACHED_NAMES)
    assert status == 0, output
    with h5py.File("checkpoint.h5") as file:
        np.testing.assert_array_equal(file["rows"], np.full((4, 3), 2.0))


FAILING = """
import os, numpy as np, taichi_cmm as cmm
from mpi4py import MPI
def forcing(x, y, t):
    if t > 0.5 and MPI.COMM_WORLD.rank == 1 and os.path.exists("run"):
        raise ZeroDivisionError("only here")
    return np.cos(x)
cmm.launch(cmm.Euler(vorticity="cos(y)", forcing=forcing), 9.0)
"""


def test_a_failure_on_one_rank_ends_all_and_leaves_the_checkpoint(mpiexec):
    flags = [*SMALL, "--out", "run", "--checkpoint-every", "0.2"]
    status, output = mpiexec(2, sys.executable, "-c", FAILING, *flags)
    assert status != 0 and "only here" in output
    assert cmm.open_run("run").times == [0, 0.4]


UNLIKE = """
import numpy as np, taichi_cmm as cmm
from taichi_cmm.device import parallel
rank = parallel.join_launched_ranks().rank
class Indexed(cmm.Euler):
    def stream_function(self, fields, fourier):
        psi = fields.spectrum("vorticity") / np.maximum(fourier.k**2, 1)
        psi[0, 0] = 0
        return psi
wave = np.cos(np.arange(16) * np.pi / 8 + rank)[:, None] * np.ones(16)
for model, options in (
    (cmm.Euler(vorticity=wave), {}),
    (cmm.Euler(forcing=lambda x, y, t: np.cos(x) * (t > 0.3 + 0.2 * rank)), {}),
    (cmm.Euler(vorticity="cos(x)"), {"map_grid": 16 + 8 * rank}),
    (Indexed(vorticity="cos(y)"), {"map_grid": 16}),
):
    try:
        with starting(Case(model, 1.0, options), "run", True):
            pass
    except cmm.InputError as error:
        print(error) if rank else None
"""


def test_ranks_that_would_not_compute_one_problem_are_refused(mpiexec):
    imports = (
        "from taichi_cmm.cases.case import Case\nfrom taichi_cmm.runs.recording import starting"
    )
    status, output = mpiexec(2, sys.executable, "-c", imports + UNLIKE)
    causes = "values of the initial vorticity", "values of forcing", "different cases", "by a mask"
    assert status == 0 and all(cause in output for cause in causes), output
    assert not Path("run").exists()


def test_ranks_read_one_version_of_a_checkpoint_whatever_replaces_it():
    cmm.record(simulation := simulate(orszag_tang(), 64), 0.1, "run")
    folder, ranks, answers = RunFolder(Path("run")), Communicator(), iter([False, True])
    ranks.size, ranks.agree = 2, lambda _: next(answers)
    _, head = _one_checkpoint(folder, ranks)
    cmm.resume("run", 0.2)
    stored = head["flows:main:stack:head:map"]
    assert not list(answers) and not isinstance(stored, np.ndarray)
    np.testing.assert_array_equal(stored, simulation.state.stacks[0].head.tables[0].coefficients())


def test_bad_input_is_reported_once(mpiexec):
    status, output = mpiexec(2, *COMMAND, *RUN, "--map-grid", "7")
    assert (status, output.count("error:")) == (2, 1)


def test_without_the_extra_ranks_say_so_and_do_not_run(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "Install the extra" in command(*RUN, status=2)
    assert not Path("runs").exists()
