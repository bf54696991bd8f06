"""The state is a value: a step leaves it alone, and a checkpoint is all of it."""

import dataclasses

import numpy as np
import pytest
from conftest import simulate

import taichi_cmm as cmm
from benchmarks import shared_runs
from benchmarks.common import CUBE
from taichi_cmm.device.split import pieces_of
from taichi_cmm.solver import tree
from taichi_cmm.solver.step import advance

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* the (flow|cascade|initial) :taichi_cmm.ResolutionWarning"
)


def arrays_of(problem, state):
    """All of it, copied."""
    arrays = {}
    for key, array in (tree.visible(problem, state) | tree.history(problem, state)).items():
        arrays[key] = np.empty(array.shape, array.dtype)
        for first, piece in pieces_of(array):
            arrays[key].reshape(-1)[first : first + piece.size] = piece.ravel()
    return arrays


@pytest.fixture(params=["mhd", "growing", "turbulent", "species", "layers"])
def stepped(request):
    make, options = shared_runs.cases()[request.param]
    simulation = cmm.Simulation(make(), arch="cpu", **options)
    for _ in range(6):
        simulation.step(1)
    return simulation.evaluator.problem, simulation.state


def test_a_step_that_is_dropped_leaves_no_trace(stepped):
    problem, state = stepped
    before, end = arrays_of(problem, state), state.time + state.dt
    first, errors = advance(problem, state, end)
    kept = arrays_of(problem, first)
    advance(problem, advance(problem, state, end + 3 * state.dt)[0], end + 5 * state.dt)
    np.testing.assert_equal(arrays_of(problem, state), before)
    np.testing.assert_equal(arrays_of(problem, first), kept)
    again, same_errors = advance(problem, state, end)
    np.testing.assert_equal((arrays_of(problem, again), same_errors), (kept, errors))
    assert again.time == end and again.steps == state.steps + 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.time = end


def test_a_state_goes_on_from_its_arrays_as_it_would_itself(stepped):
    problem, state = stepped
    restored = tree.restored(problem, arrays_of(problem, state))
    one, other = (advance(problem, s, s.time + s.dt)[0] for s in (state, restored))
    np.testing.assert_equal(arrays_of(problem, other), arrays_of(problem, one))


@pytest.mark.slow
def test_a_stirred_volume_with_the_closure_resumes_bit_for_bit_in_single_precision():
    stirring = {"wavenumber": 2, "power": 1, "correlation_time": 0.2}
    model = cmm.Euler(size=CUBE, stirring=stirring, closure=True)
    for path, end in (("whole", 1.5), ("parts", 1)):
        cmm.record(simulate(model, 16, precision="f32"), end, path, snapshot_every=0.5)
    parts, whole = cmm.resume("parts", 1.5), cmm.open_run("whole")
    assert whole.diagnostics["closure_dissipation"][-1] > 0
    np.testing.assert_equal(parts.diagnostics, whole.diagnostics)
    np.testing.assert_array_equal(parts.at().sample("vorticity"), whole.at().sample("vorticity"))
