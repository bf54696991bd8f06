"""The Python interface, as it is used in scripts and notebooks."""

import functools
import inspect
import pickle
import signal
import sys
import warnings
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
from conftest import orszag_tang, simulate

import taichi_cmm as cmm


@pytest.mark.parametrize(
    ("forcing", "expected"),
    [
        (lambda x, y, A=2.0: A * np.cos(x), 1),
        (lambda x, y, T=2.0: T * np.cos(x), 1),
        (lambda x, y, t=0: t * np.cos(x), 0.125),
        (lambda x, y, s: s * np.cos(x), 0.125),
        (lambda x, y, A=2.0, t=0.0: A * t * np.cos(x), 0.25),
        (lambda x, y, *, time: time * np.cos(x), 0.125),
        (lambda t, y, x: t * np.cos(x), 0.125),
        (functools.partial(lambda x, y, t: t * np.cos(x), t=2.0), 1),
        (np.vectorize(lambda x, y: 2 * np.cos(x)), 1),
    ],
)
def test_a_function_gets_the_time_only_if_it_asks(forcing, expected):
    simulation = simulate(cmm.Euler(forcing=forcing)).run(0.5)
    assert simulation.evaluate("vorticity", 0, 1) == pytest.approx(expected, rel=1e-4)


def test_a_velocity_with_a_default_time_moves():
    model = cmm.Advection(velocity=lambda x, y, t=0: (t + 0 * x, 0 * x), tracers={"a": "sin(x)"})
    assert simulate(model).run(1.0).evaluate("a", 2, 0) == pytest.approx(np.sin(1.5))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_ctrl_c_anywhere_then_going_on_gives_the_uninterrupted_answer(seed):
    whole, stopped = (simulate(orszag_tang(), remap_threshold=1e-5) for _ in range(2))
    whole.run(0.4)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    random, interruptions = np.random.default_rng(seed), 0

    def press(frame, event, _):
        if event == "call" and "taichi_cmm" in frame.f_code.co_filename and random.random() < 2e-3:
            signal.raise_signal(signal.SIGINT)

    while stopped.time < 0.4:
        try:
            sys.setprofile(press)
            stopped.run(0.4)
        except KeyboardInterrupt:
            interruptions += 1
        finally:
            sys.setprofile(None)
    assert interruptions > 2
    np.testing.assert_array_equal(stopped.sample("current"), whole.sample("current"))


@pytest.mark.parametrize("failing", [2, 5, 9])
def test_a_run_goes_on_after_its_own_function_has_failed(failing):
    calls = [np.inf]

    def forcing(x, y, t):
        calls[0] -= x.shape == (32, 32)
        if not calls[0]:
            calls[0] = np.inf
            raise KeyboardInterrupt
        return t * np.cos(x)

    whole, stopped = (simulate(cmm.Euler(vorticity="cos(y)", forcing=forcing)) for _ in range(2))
    whole.run(2)
    calls[0] = failing
    with pytest.raises(KeyboardInterrupt):
        stopped.run(2)
    np.testing.assert_array_equal(stopped.run(2).sample("vorticity"), whole.sample("vorticity"))


def test_a_simulation_warns_once_of_lost_resolution_and_keeps_its_history():
    with pytest.warns(cmm.ResolutionWarning, match="outgrown") as caught:
        history = simulate(orszag_tang()).run(0.8).run(1).history
    assert len(caught) == 1 and len(history["time"]) > 5
    assert (history["time"][0], history["time"][-1]) == (0, 1)
    np.testing.assert_allclose(history["total_energy"], 4, rtol=0.02)


def test_callbacks_see_each_step_and_can_stop(capsys):
    times = []

    def watch(simulation):
        times.append(simulation.time)
        if len(times) == 3:
            raise StopIteration

    simulation = simulate(orszag_tang()).run(1, watch, progress=True)
    assert simulation.steps == 3 and simulation.time == times[-1] and "%" in capsys.readouterr().err
    times.clear()
    assert cmm.record(simulation, 1, "run", callback=watch).times[-1] == times[2] < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vorticity": "cos(x) + 0.01*cos(y)"}, "initial vorticity"),
        ({"mean_flow": (1, 0)}, "mean_flow"),
        ({"forcing": "2*t*cos(y)"}, "forcing"),
        ({"viscosity": 0.1}, "diffusivity of vorticity"),
        ({"size": 4 * np.pi}, "domain"),
        ({"tracers": {"dye": 1}}, "dye"),
    ],
)
def test_a_run_refuses_another_model_and_stays_as_it_was(change, cause):
    same = {"vorticity": "cos(x)", "forcing": "t*cos(y)"}
    cmm.record(simulate(cmm.Euler(**same)), 0.1, "run")
    settings = Path("run/settings.toml").read_text()
    for use in (cmm.open_run, functools.partial(cmm.resume, t_end=0.2)):
        with pytest.raises(cmm.InputError, match=cause):
            use("run", model=cmm.Euler(**same | change))
    assert Path("run/settings.toml").read_text() == settings
    cmm.resume("run", 0.2, model=cmm.Euler(**same | {"vorticity": lambda x, y: np.cos(x)}))
    assert Path("run/settings.toml").read_text() == settings.replace("t_end = 0.1", "t_end = 0.2")


def test_a_replaced_run_says_so_and_a_simulation_may_replace_its_own():
    simulation = simulate(orszag_tang(), remap_threshold=1e-9, memory_budget="30kB")
    old = cmm.record(simulation, 0.1, "run")
    new = cmm.record(simulation, 0.2, "run", overwrite=True)
    for use in (lambda: old.diagnostics, old.at):
        with pytest.raises(cmm.InputError, match="another run has replaced"):
            use()
    assert new.at().diagnostics()["total_energy"] == pytest.approx(4, rel=1e-3)


def test_a_run_opens_while_h5py_holds_its_files(stored_run):
    with h5py.File(stored_run / "run.h5"), h5py.File(stored_run / "checkpoint.h5"):
        assert cmm.open_run(stored_run).at().time == 0.4


def test_numpys_numbers_are_numbers():
    simulation = simulate(orszag_tang(), np.int64(32))
    with warnings.catch_warnings(action="error"):
        assert simulation.sample("current", np.array([8, 4]), width=np.float32(0.1)).shape == (8, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "meant"), [(0.0333333, 1 / 30), (np.float32(0.1), 0.1), (0.3333333, 1 / 3)]
)
def test_an_interval_with_a_rounded_last_digit_is_what_was_meant(typed, meant):
    one, other = (cmm.record(simulate(orszag_tang()), 1, snapshot_every=v) for v in (typed, meant))
    assert one.times == other.times
    assert one.diagnostics["step"][-1] == other.diagnostics["step"][-1]


def test_an_output_just_after_another_costs_one_step():
    plain, awkward = simulate(orszag_tang(), dt=0.02), simulate(orszag_tang(), dt=0.02)
    awkward.run(0.2).run(0.20001).run(0.4)
    assert awkward.steps == plain.run(0.4).steps + 1
    np.testing.assert_allclose(awkward.sample("vorticity"), plain.sample("vorticity"), atol=1e-3)


@pytest.mark.slow
def test_models_cross_into_other_processes():
    tracers = {"dye": {"initial": "step(x - 1) or sech(y) > 0.5", "source": "t"}}
    for model in (cmm.MHD(vorticity="cos(x)", potential=cmm.random_field(1), tracers=tracers),
                  cmm.Boussinesq(buoyancy="sin(x)", tracers=tracers)):  # fmt: skip
        copy = pickle.loads(pickle.dumps(model))
        assert simulate(copy).run(0.05).diagnostics() == simulate(model).run(0.05).diagnostics()


def test_what_a_notebook_shows(stored_run):
    matplotlib.use("agg")
    assert {"vorticity", "potential", "size"} <= inspect.signature(cmm.MHD).parameters.keys()
    assert "fluid" not in str(inspect.signature(cmm.MHD)) and cmm.__version__[0].isdigit()
    run = cmm.open_run(stored_run)
    assert "5 stored times" in repr(run) and "t = 0.4" in repr(run.at())
    assert repr(run.model).startswith("MHD(vorticity='2*cos(x + 1.4)")
    axes = run.at().plot("vorticity", 32, center=(1, 2), width=1)
    assert (
        axes.get_xlim() == pytest.approx((0.5, 1.5), abs=0.02) and "vorticity" in axes.get_title()
    )
    dataset = run.at().to_xarray(["current", "velocity"], (8, 6))
    assert dataset.velocity.dims == ("component", "x", "y") and dataset.time == 0.4
    np.testing.assert_array_equal(dataset.current, run.at().sample("current", (8, 6)))
