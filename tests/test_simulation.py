"""The time loop, evaluation, back ends and memory."""

import gc
import sys

import numpy as np
import psutil
import pytest
from conftest import finish, orszag_tang, require_vulkan, simulate, spawn

import taichi_cmm as cmm
from benchmarks.common import relative_error
from taichi_cmm.control import time_step
from taichi_cmm.runs.schedule import Schedule
from taichi_cmm.solver.numerics import resolve
from taichi_cmm.solver.state import Pace, State


@pytest.mark.parametrize("options", [{"wave_cfl": 0.3}, {"dt": 0.01}], ids=str)
def test_steps_land_on_awkward_times_without_harm(options):
    awkward, plain = simulate(orszag_tang(), **options), simulate(orszag_tang(), **options)
    for time in (1e-7, 0.05, 0.05 + 1e-9, 0.1, 0.1001, 0.10011, 0.2):
        assert awkward.run(time).time == time
    assert relative_error(awkward.sample("vorticity"), plain.run(0.2).sample("vorticity")) < 5e-4


@pytest.mark.parametrize("seed", range(10))
def test_any_schedule_is_met_exactly_by_steps_within_their_limits(seed):
    random = np.random.default_rng(seed)
    schedule = Schedule(random.uniform(1, 3), *np.round(random.uniform(0.05, 0.5, 3), 2).tolist())
    time, dt, snapshots, numerics = 0.0, 0.0, 0, resolve(cmm.Euler(), "quick", {})
    while time < schedule.t_end:
        limit = random.uniform(0.01, 0.03)
        pace = Pace(stride=dt, accurate=limit)
        end = time_step.longest(numerics, State(time, {}), pace, schedule.next_stop(time))
        assert 1e-9 < end - time <= min(limit, 2 * dt or limit) * (1 + 1e-8)
        time, dt = end, end - time
        snapshots += schedule.is_due(schedule.snapshot_every, time)
    assert (time, snapshots) == (schedule.t_end, int(schedule.t_end / schedule.snapshot_every))


@pytest.mark.parametrize("field", ["vorticity", "current", "velocity", "magnetic_field", "dye"])
def test_a_window_has_the_values_of_its_own_nodes(stored_run, field, monkeypatch):
    monkeypatch.setattr("taichi_cmm.solver.pullback.BATCH", 1)  # so that there are several tiles
    solution = cmm.open_run(stored_run).at()
    x, y = 6.2 - 0.25 + np.arange(90) * 0.5 / 90, -1 - 0.25 + np.arange(70) * 0.5 / 70
    window = solution.sample(field, (90, 70), center=(6.2, -1), width=0.5)
    np.testing.assert_allclose(window, solution.evaluate(field, x[:, None], y), atol=1e-10)


def test_velocity_has_the_stated_signs():
    simulation = simulate(cmm.Euler(stream_function="sin(x)*cos(2*y)", mean_flow=(1, 2)))
    expected = [1 - 2 * np.sin(0.3) * np.sin(0.8), 2 - np.cos(0.3) * np.cos(0.8)]
    np.testing.assert_allclose(simulation.evaluate("velocity", 0.3, 0.4), expected, atol=1e-7)


def test_simulations_of_both_precisions_interleave_without_touching_each_other():
    alone = simulate(orszag_tang()).run(0.05).run(0.1).sample("current")
    together = [simulate(orszag_tang(), precision=name) for name in ("f64", "f32")]
    for time in (0.05, 0.1):
        for simulation in together:
            simulation.run(time)
    np.testing.assert_array_equal(together[0].sample("current"), alone)
    assert together[1].sample("current").dtype == np.float32


@pytest.mark.slow
def test_a_sweep_of_a_hundred_does_not_leak():
    model = orszag_tang()

    def sweep(count):
        for index in range(count):
            simulation = simulate(model, 32 + 2 * (index % 5), remap_threshold=1e-12)
            simulation.run(0.01).sample("current", 8)
        del simulation
        gc.collect()
        return psutil.Process().memory_info().rss

    warm = sweep(10)
    assert sweep(100) - warm < 15e6  # a tenth of what their tables take


@pytest.mark.slow
def test_a_stack_ten_times_its_budget_gives_identical_results():
    def run(**budget):
        return simulate(orszag_tang(), 16, dt=0.0004, remap_threshold=1e-14, **budget).run(0.2)

    resident = run()
    size = resident.evaluator.problem.store.resident_bytes
    spilled = run(memory_budget=size / 10 / 1e9)
    assert spilled.submaps == 501
    assert 0 < spilled.evaluator.problem.store.resident_bytes <= size / 10
    np.testing.assert_array_equal(spilled.sample("current"), resident.sample("current"))


def test_a_blow_up_is_an_error_and_no_result():
    with pytest.raises(cmm.RunError, match="blew up at t = "):
        simulate(
            cmm.MHD(potential="0.1*cos(x)*cos(2*y)", mean_field=(1, 1), vorticity="cos(x)"),
            wave_cfl=5,
            cfl=50,
        ).run(200)


VULKAN = """
import numpy as np, taichi_cmm as cmm
model = cmm.load_case("orszag-tang").model
for precision in ("f64", "f32"):
    options = {"precision": precision, "map_grid": 32, "remap_threshold": 1e-3}
    simulation = cmm.Simulation(model, arch="vulkan", **options)
    cmm.record(simulation, 0.5, precision)
    np.save(precision, simulation.sample("potential"))
try:
    cmm.Simulation(model, arch="cpu")
except cmm.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_vulkan_agrees_with_the_cpu_and_its_runs_resume_there():
    require_vulkan()
    status, output = finish(spawn(sys.executable, "-c", VULKAN), timeout=400)
    assert status == 0, output
    assert "while a simulation on 'vulkan' is alive" in output
    run = cmm.record(simulate(orszag_tang(), remap_threshold=1e-3), 0.5, "cpu")
    for precision, limit in (("f64", 1e-9), ("f32", 1e-4)):
        assert relative_error(np.load(f"{precision}.npy"), run.at().sample("potential")) < limit
    moved, stayed = (cmm.resume(name, 0.55, arch="cpu").at() for name in ("f64", "cpu"))
    assert relative_error(moved.sample("potential"), stayed.sample("potential")) < 1e-9


QUIET = """
import sys, threading
sockets = []
contacts = ("socket.connect", "socket.getaddrinfo")
sys.addaudithook(lambda event, _: event in contacts and sockets.append(event))
import taichi_cmm, taichi
assert taichi.lang.impl.get_runtime().prog is None
taichi_cmm.device.backend.Backend("cpu")
assert not sockets and threading.active_count() == 1 and "mpi4py" not in sys.modules
assert not {"matplotlib", "scipy.fft", "scipy.special"} & set(sys.modules)  # slow to import
"""


def test_importing_starts_nothing_and_starting_contacts_nobody():
    assert finish(spawn(sys.executable, "-c", QUIET)) == (0, "")


def test_submaps_that_stream_from_disk_leave_a_step_alone():
    def current(budget):
        options = {"cache": False, "remap_threshold": 1e-6, "memory_budget": budget}
        simulation = simulate(orszag_tang(), **options).run(0.3)
        assert simulation.submaps > 3
        return simulation.sample("current")

    np.testing.assert_array_equal(current(1e-9), current(None))
