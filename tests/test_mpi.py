"""Real MPI ranks against the single process."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import COMMAND, SMALL, finish, program, require, spawn

import taichi_cmm as cmm

RUN = ["run", "orszag-tang", *SMALL, "--remap", "both", "--remap-threshold", "1e-5"]


@pytest.fixture
def mpiexec():
    launcher = program("mpiexec")
    require(launcher and importlib.util.find_spec("mpi4py"), "mpi4py and mpiexec")
    return lambda ranks, *arguments: finish(spawn(launcher, "-n", ranks, *arguments))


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


@pytest.mark.parametrize("viscosity", [0, 0.05])
def test_ranks_share_a_volume_as_one_process_does(mpiexec, command, viscosity):
    run = ["run", "orszag-tang-3d", *SMALL, "--map-grid", "16x12x20", "--viscosity", viscosity]
    run += ["--remap-threshold", "2e-5", "--snapshot-every", "0.1"]
    command(*run, "--t-end", "0.2", "--out", "one")
    status, output = mpiexec(3, *COMMAND, *run, "--t-end", "0.1", "--out", "shared")
    assert status == 0, output
    expected, found = cmm.open_run("one"), cmm.resume("shared", 0.2)
    assert expected.diagnostics["submaps"][-1] > 2
    for name, column in expected.diagnostics.items():
        np.testing.assert_allclose(found.diagnostics[name], column, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(
        found.at().sample("current", 9), expected.at().sample("current", 9), atol=1e-10
    )


FAILING = """
import os, numpy as np, taichi_cmm as cmm
from mpi4py import MPI
def forcing(x, y, t):
    if t > 0.5 and MPI.COMM_WORLD.rank == 1:
        raise ZeroDivisionError("only here")
    return np.cos(x)
cmm.launch(cmm.Euler(vorticity="cos(y)", forcing=forcing), 9.0)
"""


def test_a_failure_on_one_rank_ends_all_and_leaves_the_checkpoint(mpiexec):
    flags = [*SMALL, "--out", "run", "--checkpoint-every", "0.2"]
    status, output = mpiexec(2, sys.executable, "-c", FAILING, *flags)
    assert status != 0 and "only here" in output
    assert cmm.open_run("run").times == [0, 0.4]


def test_bad_input_is_reported_once(mpiexec):
    status, output = mpiexec(2, *COMMAND, *RUN, "--map-grid", "7")
    assert (status, output.count("error:")) == (2, 1)


def test_without_the_extra_ranks_say_so_and_do_not_run(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "Install the extra" in command(*RUN, status=2)
    assert not Path("runs").exists()


EVERYTHING = {
    "mhd": """[initial]
vorticity = "2*cos(x + 1) + cos(y)"
potential = "cos(x + 2*y)"
[dissipation]
viscosity = 0.05
[tracers]
dye = {initial = "sin(x)", diffusivity = 0.01}
""",
    "vlasov": """[initial]
distribution = "(1 + 0.3*cos(x/2)) * exp(-(v - 1)^2/2)"
[collisions]
frequency = 0.2
""",
}


@pytest.mark.parametrize("model", EVERYTHING)
def test_ranks_grow_diffuse_collide_and_follow_particles_as_one_process_does(
    mpiexec, command, model
):
    top = f'model = "{model}"\nt_end = 0.4\n[particles]\ngrid = 3\nfields = ["velocity"]\n'
    Path("case.toml").write_text(top + EVERYTHING[model])
    run = [
        "run",
        "case.toml",
        "--preset",
        "quick",
        "--arch",
        "cpu",
        "--no-gui",
        "--snapshot-every",
        "0.2",
    ]
    command(*run, "--out", "one")
    for ranks, arguments in (
        (3, [*run, "--t-end", "0.2", "--out", "many"]),
        (2, ["resume", "many", "--t-end", "0.4"]),
    ):
        status, output = mpiexec(ranks, *COMMAND, *arguments)
        assert status == 0, output
    for name in ("snapshots.nc", "particles.nc"):
        one, many = (
            xarray.load_dataset(f"{folder}/{name}").drop_vars("time") for folder in ("one", "many")
        )
        xarray.testing.assert_allclose(one, many, atol=1e-8)
