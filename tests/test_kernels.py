"""The language of the kernels, their threads, and what single precision may cost."""

import os
import sys
import warnings

import numpy as np
import pytest
from conftest import finish, simulate, spawn

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, RESISTIVE, relative_error
from taichi_cmm.device import code
from taichi_cmm.device.backend import Backend
from taichi_cmm.device.launcher import Input, Integer, Output, Real, kernel
from taichi_cmm.maps.batches import batches


@kernel
def polynomial(task, count: Integer, factors: Real, power: int, given: Input, found: Output):
    for first, used in batches(count):
        x = given.load(first, code.trace.lanes)
        total = code.zeros(x.size)
        for _ in code.loop(power):
            total.set(total * x + factors[0])
        found.store(first, code.where(x < 0, abs(total), total.floor() - factors[1] / 4), used)


@pytest.mark.parametrize("precision", ["f64", "f32"])
@pytest.mark.parametrize("count", [1, 16, 37])
def test_a_kernel_computes_what_numpy_does_and_writes_no_further(precision, count):
    backend = Backend("cpu", precision)
    x = np.random.default_rng(count).normal(size=64).astype(backend.dtype)
    found, total = np.full(64, 7, backend.dtype), 0.3 * (x**2 + x + 1)
    polynomial(backend, 1, count, (0.3, 2.0), 3, x, found)
    expected = np.where(x < 0, abs(total), np.floor(total) - 0.5)
    np.testing.assert_allclose(found[:count], expected[:count], rtol=1e-5)
    assert (found[count:] == 7).all()


def test_a_bound_launch_takes_each_new_number_and_array():
    backend, random = Backend("cpu"), np.random.default_rng(0)
    for _ in range(200):  # few values, so that most launches repeat some of an earlier one's
        count, power = random.integers(1, 40), int(random.integers(1, 3))
        a, b = random.choice([0.0, 0.5, -2.0], 2)
        x, found = random.normal(size=64), np.full(64, 7.0)
        polynomial(backend, 1, count, (a, b), power, x, found)
        total = a * (x + 1) ** (power - 1)
        expected = np.where(x < 0, abs(total), np.floor(total) - b / 4)
        np.testing.assert_allclose(found, np.where(np.arange(64) < count, expected, 7))


THREADS = """
import os
from taichi_cmm.device.backend import Backend
Backend("cpu")
sets = [os.sched_getaffinity(int(task)) for task in os.listdir("/proc/self/task")]
print(len(sets[0]), len({min(cores) for cores in sets if len(cores) == 1}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets threads be bound")
def test_threads_are_bound_only_if_they_have_all_the_cores():
    cores = len(os.sched_getaffinity(0))
    for threads, bound in ((cores, cores), (cores + 1, int(cores == 1))):
        environment = os.environ | {"TAICHI_CMM_THREADS": str(threads)}
        _, output = finish(spawn(sys.executable, "-c", THREADS, env=environment))
        assert output.split()[-2:] == [str(cores), str(bound)]


@pytest.mark.slow
@pytest.mark.parametrize("losses", [{}, RESISTIVE])
def test_the_noise_of_single_precision_is_not_met_with_more_steps_or_finer_grids(losses):
    # Round-off moves each growth by a few steps, differently on each processor. So the nodes are
    # summed over the steps. Taking noise for a tail makes that sum three times as large.
    nodes = {"f32": [], "f64": []}

    def counted(precision):
        simulation = cmm.Simulation(
            cmm.MHD(**ASYMMETRIC, **losses), arch="cpu", precision=precision
        )
        return simulation.run(
            0.3, lambda s: nodes[precision].append(s.state.stacks[0].head.layout.map_grid.points)
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error", cmm.ResolutionWarning)
        single, double = map(counted, nodes)
    assert single.steps <= 1.2 * double.steps  # round-off alone gives 23 to 27, for 24
    assert sum(nodes["f32"]) < 1.5 * sum(nodes["f64"])
    assert relative_error(*(run.sample("current", 64) for run in (single, double))) < 1e-3


def test_the_small_first_cache_drives_a_run_as_the_initial_data_itself_does():
    cached, walked = (
        simulate(cmm.MHD(**ASYMMETRIC), 128, cache=on, dt=0.01) for on in (True, False)
    )
    assert cached.run(0.2).state.flows["main"].cache.grid.points < cached.grid().points / 3
    assert relative_error(*(run.run(0.2).sample("current", 64) for run in (cached, walked))) < 1e-6


def test_very_short_steps_leave_a_diffusing_field_its_order():
    model = cmm.Euler(vorticity="cos(3*x + y)", viscosity=0.05)
    simulation = simulate(model, 64)
    for time in (0.2, 0.2 + 1e-9, 0.4, 0.4 + 1e-6, 0.6):
        simulation.run(time)
    x, y = simulation.grid(16).mesh()
    assert (
        relative_error(simulation.sample("vorticity", 16), np.exp(-0.3) * np.cos(3 * x + y)) < 1e-4
    )
