"""Tracers that react: along paths at any zoom, and on their grid."""

from pathlib import Path

import numpy as np
import pytest
from conftest import simulate
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import taichi_cmm as cmm
from benchmarks.trajectories import carried
from taichi_cmm.solver import stiff

pytestmark = pytest.mark.usefixtures("resolved")

STIRRING = ("sin(y + t)", "cos(x - t/2)")
LOGISTIC = {"initial": "0.5 + 0.49*sin(x)*cos(y)", "source": "c*(1 - c)"}


def stirring(x, y, t):
    return np.sin(y + t), np.cos(x - t / 2)


def origins(simulation, n, **window):
    mesh = np.array(np.broadcast_arrays(*simulation.grid(n, **window).mesh()))
    return carried(stirring, mesh.reshape(2, -1), simulation.time, 0).reshape(mesh.shape)


def logistic(start, growth):
    return start / (start + (1 - start) * np.exp(-growth))


def test_the_odes_have_their_order_and_follow_what_is_stiff_or_faint():
    def step_error(h):
        def rates(values, time, _):
            return values**2 * np.cos(time)

        one = np.ones((1, 1))
        found = stiff._step(
            rates,
            one,
            one[0],
            None,
            h * one[0],
            rates(one, 1, 0),
            2 * np.cos(1) * one[None],
            -h * np.sin(1),
        )
        return abs(found[0].item() - 1 / (1 - np.sin(1 + h) + np.sin(1)))

    assert step_error(0.04) / step_error(0.02) == pytest.approx(32, rel=0.2)

    def robertson(values, *_):
        a, b, c = values
        return np.array([1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2])

    exact = solve_ivp(
        lambda _, v: robertson(v), (0, 1e4), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14
    )
    found = stiff.integrate(robertson, np.eye(3)[:, :1], 0.0, 1e4, np.ones(3), 1e-4)
    assert found[:, 0] == pytest.approx(exact.y[:, -1], rel=1e-3)
    seeds = 10.0 ** -np.arange(1, 60, 7)[None]
    found = stiff.integrate(lambda v, *_: v * (1 - v), seeds, 0.0, 100, np.ones(1), 1e-4)
    assert found == pytest.approx(logistic(seeds, 100), rel=3e-3)


def test_logistic_growth_and_a_binary_reaction_are_exact_at_a_thousandfold_zoom():
    tracers = {
        "c": LOGISTIC,
        "A": {"initial": "1 + cos(x)", "source": "-2*A*B"},
        "B": {"initial": "1.01 + sin(y)", "source": lambda A, B, rate=2: -rate * A * B},
        "product": {"source": "2*a*b"},
    }
    simulation = cmm.Simulation(cmm.Advection(velocity=STIRRING, tracers=tracers), arch="cpu").run(
        4
    )
    for window in ({}, {"center": (2, 3), "width": 2 * np.pi / 1000}):
        x, y = origins(simulation, 12, **window)
        a, b = 1 + np.cos(x), 1.01 + np.sin(y)
        left = (a - b) * a / (a - b * np.exp(-8 * (a - b)))
        exact = {
            "c": logistic(0.5 + 0.49 * np.sin(x) * np.cos(y), 4),
            "A": left,
            "product": a - left,
        }
        for name, values in exact.items():
            assert np.abs(simulation.sample(name, 12, **window) - values).max() < 1e-4, name
    ahead, behind = (simulation.evaluate("c", 2 + shift, 3) for shift in (1e-4, -1e-4))
    slope = simulation.evaluate("c_gradient", 2, 3)[0]
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


def test_sharp_data_stays_within_its_bounds_in_any_model():
    square = np.zeros((32, 32))
    square[8:20, 8:20] = 1
    tracers = {
        "c": {"initial": square, "source": "50*c*(1 - c)"},
        "T": {"initial": 2, "source": "-T*t"},
    }
    simulation = simulate(cmm.Euler(vorticity="cos(x) + sin(2*y)", tracers=tracers), 64).run(1)
    values = simulation.sample("c", 128)
    assert values.min() == 0
    assert values.max() == pytest.approx(1, abs=1e-6)
    assert simulation.sample("T", 4) == pytest.approx(2 * np.exp(-1 / 2), rel=1e-5)


def test_a_pulse_and_a_uniform_supply_are_followed_along_paths():
    tracers = {"food": {"source": 2}, "a": {"source": "food*(1 < t < 1.05)"}}
    simulation = simulate(cmm.Advection(velocity=STIRRING, tracers=tracers), 64).run(2)
    assert simulation.sample("a", 4) == pytest.approx(1.05**2 - 1, rel=2e-3)


def test_a_reaction_that_depends_on_the_place_is_an_ode_solvers():
    tracers = {
        "c": LOGISTIC | {"source": "(1 + sin(x))*c*(1 - c) - c*d"},
        "d": {"source": "cos(y)"},
    }
    simulation = simulate(cmm.Advection(velocity=STIRRING, tracers=tracers), 128).run(1.5)
    x, y = origins(simulation, 8).reshape(2, -1)

    def rates(x, y, c, d, t):
        return *stirring(x, y, t), (1 + np.sin(x)) * c * (1 - c) - c * d, np.cos(y)

    exact = carried(rates, np.array([x, y, 0.5 + 0.49 * np.sin(x) * np.cos(y), 0 * x]), 0, 1.5)
    assert np.abs(simulation.sample("c", 8).ravel() - exact[2]).max() < 1e-3


@pytest.mark.parametrize("rate", [1, 1e6])
def test_tracers_that_diffuse_and_exchange_follow_the_linear_solution_however_stiff(rate):
    tracers = {
        "a": {"initial": "2 + cos(2*y)", "source": f"{rate}*(b - a)", "diffusivity": 0.2},
        "b": {"initial": 2, "source": f"{rate}*(a - b)"},
    }
    model = cmm.Advection(velocity=(0.3, 0), tracers=tracers, walls="y", size=(2 * np.pi, np.pi))
    simulation = simulate(model).run(2)
    exact = expm(2 * np.array([[-rate - 0.8, rate], [rate, -rate]]))[:, 0]
    found = [simulation.evaluate(name, 1, 0) - 2 for name in "ab"]
    assert found == pytest.approx(exact, abs=1e-3)
    assert simulation.steps < 400


@pytest.mark.warned("outgrown")  # by the step, at first
@pytest.mark.parametrize("start", ["exp(-(x/4)^2)", "abs(x) < 5"])
def test_fishers_front_has_its_speed_and_nothing_ignites_ahead_of_it(start):
    tracer = {"initial": start, "source": "c*(1 - c)", "diffusivity": 1}
    model = cmm.Advection(size=(600, 20), origin=(-300, 0), tracers={"c": tracer})
    simulation, places = simulate(model, (1024, 8), tracer_grid=(1024, 8)), []
    for time in (60, 120):
        places.append(300 * simulation.run(time).history["c_mean"][-1])
    delay = 1.5 * np.log(2) + 3 * np.sqrt(np.pi) * (
        120**-0.5 - 60**-0.5
    )  # Bramson; Ebert and van Saarloos
    assert (places[1] - places[0] + delay) / 60 == pytest.approx(2, rel=0.01)
    assert np.abs(simulation.evaluate("c", 295, 0)) < 1e-9


@pytest.mark.warned("outgrown")
def test_a_stiff_reaction_that_its_grid_cannot_hold_stays_bounded_and_is_warned_of():
    tracer = {"initial": "abs(x - 3) < 1", "source": "1e5*c*(1 - c)", "diffusivity": 1e-4}
    model = cmm.Advection(velocity=STIRRING, tracers={"c": tracer})
    simulation = simulate(model, tracer_grid=48).run(0.3)
    assert np.abs(simulation.sample("c", 48) - 0.5).max() < 1
    assert simulation.resolved_until is not None
    assert cmm.Simulation(model, arch="cpu").run(1e-3).resolved_until is not None


def test_each_tracer_has_its_mean_its_variance_and_a_spectrum():
    model = cmm.Advection(tracers={"c": "2 + 3*cos(4*x) + sin(3*x + 4*y)"}, velocity=(1, 0))
    simulation = simulate(model).run(0.3)
    assert simulation.history["c_mean"] == pytest.approx(2)
    assert simulation.history["c_variance"] == pytest.approx(5)
    shells = simulation.spectrum("c")
    assert shells["variance"][np.isin(shells["k"], [4, 5])] == pytest.approx([4.5, 0.5])
    assert shells["variance"].sum() == pytest.approx(5)
    own = simulate(model, diagnostics={"c_mean": lambda _: 7}).run(0.1)
    assert own.history["c_mean"] == pytest.approx(7)
    with pytest.raises(cmm.InputError, match="no scalar"):
        simulation.spectrum("velocity")


@pytest.mark.parametrize("diffusivity", [0, 0.01])
def test_a_case_with_reactions_resumes_exactly(command, diffusivity):
    Path("case.toml").write_text(
        f'model = "advection"\n[initial]\nvelocity = {list(STIRRING)}\n[tracers]\n'
        f'a = {{initial = "1 + sin(x)", source = "-a*b", diffusivity = {diffusivity}}}\n'
        'b = {initial = "1 + cos(y)", source = "-a*b"}'
    )
    options = "--no-gui", "--map-grid", 32, "--arch", "cpu", "--snapshot-every", 0.2
    command("run", "case.toml", "--t-end", 0.4, "--out", "whole", *options)
    command("run", "case.toml", "--t-end", 0.2, "--out", "run", *options)
    found = cmm.resume("run", 0.4).at().sample("b", 16)
    assert np.array_equal(found, cmm.open_run("whole").at().sample("b", 16))
    assert found.mean() < 0.8


def test_a_stored_run_needs_a_reactions_function_again_and_no_other():
    def model(source):
        return cmm.Advection(velocity=STIRRING, tracers={"c": LOGISTIC | {"source": source}})

    cmm.record(simulate(model(lambda c: -c)), 0.2, "run")
    with pytest.raises(cmm.InputError, match="Python function"):
        cmm.open_run("run").at().sample("c", 4)
    with pytest.raises(cmm.InputError, match="source of c"):
        cmm.open_run("run", model=model("-2*c"))
    found = cmm.open_run("run", model=model(lambda c: -c)).at().diagnostics()["c_mean"]
    assert found == pytest.approx(0.5 * np.exp(-0.2), rel=1e-4)


@pytest.mark.parametrize(
    ("tracers", "words"),
    [
        ({"a": {"source": "a*bb"}, "b": 1}, "unknown name 'bb'.*'b'"),
        ({"a": {"source": lambda a, k: a}}, "parameter k is no tracer"),
        ({"e": {"source": "-e"}}, "meaning of its own"),
        ({"a": {"source": "1/a"}}, "infinite at the start, where a = 0"),
        ({"a": {"inflow": 1}}, "no open edge"),
    ],
)
def test_a_faulty_reaction_is_refused_at_once(tracers, words):
    with pytest.raises(cmm.InputError, match=words):
        cmm.Advection(tracers=tracers)


@pytest.mark.parametrize("diffusivity", [0, 0.1])
def test_a_reaction_that_blows_up_is_named(diffusivity):
    tracer = {"initial": 1, "source": "a^2", "diffusivity": diffusivity}
    with pytest.raises(cmm.RunError, match=r"t = (1|0\.999)"):
        simulate(cmm.Advection(velocity=(1, 0), tracers={"a": tracer}), 8, tracer_grid=8).run(2)
