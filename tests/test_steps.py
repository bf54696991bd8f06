"""The control of steps, on default settings and against exact solutions."""

import math

import numpy as np
import pytest
from conftest import orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, relative_error

pytestmark = pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
KICKS = np.random.default_rng(5).normal(size=9)


def quick(model, **options):
    return cmm.Simulation(model, "quick", arch="cpu", **options)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_faint_forcing_is_balanced_by_viscosity_in_any_unit_of_time(unit):
    model = cmm.Euler(forcing=f"{1e-3 / unit**2}*cos(y)", viscosity=1 / unit)
    amplitude = quick(model).run(10 * unit).evaluate("vorticity", 0, 0)
    assert amplitude * unit == pytest.approx(1e-3 * (1 - math.exp(-10)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "integral", "most_steps"),
    [
        ("cos(y)*exp(-(t - 5)^2)", math.sqrt(math.pi), 300),
        ("cos(y)*exp(-((t - 7.3)/0.005)^2)", 0.005 * math.sqrt(math.pi), 200),
        ("cos(y)*(t > 1 and t < 2)", 1, 150),
        ("cos(y)*(6.111 < t < 6.121)", 0.01, 50),
        ("cos(y)*step(t - 9)", 1, 50),
        (lambda x, y, t: 0.1 * KICKS[int(t / 1.25)] * np.cos(y), 0.125 * KICKS[:8].sum(), 200),
    ],
)
def test_pulses_and_jumps_of_a_forcing_are_found(forcing, integral, most_steps):
    simulation = quick(cmm.Euler(forcing=forcing)).run(10)
    assert simulation.evaluate("vorticity", 0, 0) == pytest.approx(integral, rel=1e-3)
    assert simulation.steps < most_steps


def test_a_tracer_follows_alternating_shears():
    velocity = ("sin(y)*(t%2 < 1)", "sin(x)*(t%2 >= 1)")
    simulation = quick(cmm.Advection(velocity=velocity, tracers={"c": "cos(x + y)"})).run(4)
    x, y = points = simulation.grid(50).mesh()
    for _ in range(2):
        y = y - np.sin(x)
        x = x - np.sin(y)
    assert relative_error(simulation.evaluate("c", *points), np.cos(x + y)) < 1e-3


@pytest.mark.slow
def test_a_tracers_source_sets_the_step_where_the_flow_would_not():
    tracers = {"c": {"source": "1e-9*cos(x)*cos(20*t)"}}
    simulation = quick(cmm.Euler(tracers=tracers)).run(2)
    assert simulation.evaluate("c", 0, 0) == pytest.approx(1e-9 * math.sin(40) / 20, rel=2e-3)


def test_a_function_that_draws_its_own_random_numbers_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(cmm.InputError, match="different values for one time"):
        quick(cmm.Euler(forcing=lambda x, y, t: random.normal() * np.cos(y))).run(1)


@pytest.mark.slow
def test_initial_data_may_draw_faint_random_noise():
    random = np.random.default_rng(0)
    model = cmm.Euler(
        vorticity=lambda x, y: np.cos(x) + 1e-6 * random.normal(size=np.broadcast(x, y).shape)
    )
    assert simulate(model).evaluate("vorticity", 0, 0) == pytest.approx(1, abs=1e-4)


def test_a_fixed_step_lands_on_a_jump_and_names_a_pulse_that_it_passes():
    switched = simulate(cmm.Euler(forcing="cos(y)*step(t - 0.33)"), dt=0.1).run(1)
    assert switched.evaluate("vorticity", 0, 0) == pytest.approx(0.67, rel=1e-4)
    with pytest.warns(cmm.ResolutionWarning, match="dt"):
        simulate(cmm.Euler(forcing="cos(y)*exp(-((t - 0.53)/0.005)^2)"), dt=0.1).run(1)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_the_error_of_a_wave_is_within_the_tolerance(tolerance):
    model = cmm.Boussinesq(buoyancy="1e-3*cos(x + 2*y)", stratification=5)
    simulation = simulate(model, 48, tolerance=tolerance).run(10)
    x, y = simulation.grid().mesh()
    exact = 1e-3 * np.cos(x + 2 * y) * math.cos(10)
    assert tolerance / 300 < relative_error(simulation.sample("buoyancy"), exact) < tolerance


@pytest.mark.slow
def test_output_times_change_the_answer_by_less_than_the_tolerance():
    model = cmm.MHD(**ASYMMETRIC, viscosity=0.1, resistivity=0.1, forcing="3*cos(x + y)*sin(9*t)")
    plain, stopped = quick(model).run(0.5), quick(model)
    for time in (1e-7, *np.sort(np.random.default_rng(1).uniform(0, 0.4, 9)), 0.4, 0.40001, 0.5):
        stopped.run(time)
    for field in ("vorticity", "current"):
        assert relative_error(stopped.sample(field), plain.sample(field)) < 1e-3


@pytest.mark.slow
def test_a_volume_takes_the_same_steps_in_any_unit_of_length():
    def steps(length):
        wave = (0, f"{1e-3 * length}*cos(x/{length})", 0)
        model = cmm.MHD(size=[2 * math.pi * length] * 3, velocity=wave, mean_field=(length, 0, 0))
        return simulate(model, 16).run(2).steps

    assert steps(1e-5) == steps(1) == steps(1e5)


@pytest.mark.parametrize("fast, most_steps", [(0, 150), (1e-4, 1200)])
def test_a_thin_stratified_box_takes_long_steps_unless_it_has_a_fast_wave(fast, most_steps):
    """A wave that does not vary with the height has the frequency N, however long it is."""
    k = 2 * np.pi / 1000

    def waves(x, y, t=0):
        slow = np.cos(k * x) * np.cos(np.pi * y) * np.cos(t * k / np.hypot(k, np.pi))
        return 1e-6 * (slow + fast * np.cos(2 * k * x) * np.cos(t))

    model = cmm.Boussinesq(size=(1000, 2), stratification=1, buoyancy=lambda x, y: waves(x, y))
    simulation = simulate(model, (64, 16)).run(88)
    found, exact = simulation.sample("buoyancy", 64), waves(*simulation.grid(64).mesh(), 88)
    assert relative_error(found, exact) < 1e-4
    assert not fast or relative_error(found.mean(1), exact.mean(1)) < 1e-2
    assert simulation.steps < most_steps


def test_no_step_is_longer_than_max_dt():
    lengths = []
    quick(cmm.Euler(vorticity="1e-3*cos(y)"), max_dt=0.3).run(2, lambda s: lengths.append(s.dt))
    assert 0.25 < max(lengths) <= 0.3


@pytest.mark.slow
def test_a_run_through_jumps_and_a_pulse_resumes_bit_for_bit():
    forcing = "cos(x + y)*(0.1 < t < 0.3) + cos(2*x)*exp(-((t - 0.5)/0.02)^2)"
    model = cmm.Euler(vorticity=ASYMMETRIC["vorticity"], forcing=forcing)
    whole = cmm.record(simulate(model), 0.6, "whole", snapshot_every=0.3)
    for stop in (0.1, 0.3, 0.47):

        def interrupt(simulation, stop=stop):
            if simulation.time >= stop:
                raise StopIteration

        cmm.record(simulate(model), 0.6, f"{stop}", snapshot_every=0.3, callback=interrupt)
        assert cmm.open_run(f"{stop}").times[-1] < 0.6
        resumed = cmm.resume(f"{stop}").at().sample("vorticity")
        np.testing.assert_array_equal(resumed, whole.at().sample("vorticity"))


def test_a_resumption_checks_a_fixed_step_against_the_final_grids():
    cmm.record(quick(orszag_tang()), 0.01, "run")
    with pytest.raises(cmm.InputError, match="beyond the stable limit"):
        cmm.resume("run", 0.1, dt=0.02)


def test_a_uniform_source_does_not_hide_a_pattern():
    model = cmm.MHD(potential="0.01*cos(x)", potential_forcing="100 + 0.1*cos(x)*cos(20*t)")
    current = simulate(model).run(0.5).evaluate("current", 0, 0)
    assert current == pytest.approx(0.01 + math.sin(10) / 200, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["f64", "f32"])
@pytest.mark.parametrize(("initial", "diffusivity"), [(0, 0), (0, 0.1), ("1e-3*sin(x)", 0)])
def test_a_uniform_source_is_followed_in_few_steps(initial, diffusivity, precision):
    tracer = {"initial": initial, "source": "cos(3*t)", "diffusivity": diffusivity}
    simulation = simulate(cmm.Euler(tracers={"c": tracer}), precision=precision).run(2)
    assert simulation.evaluate("c", 0, 0) == pytest.approx(math.sin(6) / 3, abs=3e-4)
    assert simulation.steps < 400


def test_a_potential_that_a_mean_field_builds_up_is_judged():
    model = cmm.MHD(vorticity="1e-3*cos(3*x)", mean_field=(1, 0))
    current = quick(model).run(2.5).evaluate("current", np.pi / 6, 0)
    assert abs(current) == pytest.approx(1e-3 * abs(math.sin(7.5)), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: cmm.Euler(forcing="(1 + cos(x))*(2.2 < t < 2.7)"), "has a mean"),
        (
            lambda: cmm.Euler(size=(7, 7, 7), forcing=("sin(2*pi*x/7)*(2.2 < t < 2.7)", 0, 0)),
            "divergence",
        ),
    ],
)
def test_a_function_that_is_unfit_only_later_is_named_in_advance(model, cause):
    with pytest.warns(cmm.ResolutionWarning, match=cause):
        simulate(model(), 16).step(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "rate", "expected"),
    [
        ("0.01*cos(x)", lambda q, x, t: np.cos(x) * np.exp(-(((t - 2) / 0.02) ** 2)), 0.045449),
        (0, lambda q, x, t: np.cos(x) * (1 < t < 1.01), 0.01),
        (0.1, lambda q, x, t: q * (1 - q), 1 / (1 + 9 * math.exp(-3))),
        ("cos(x)", lambda q, x, t: -3 * q, math.exp(-9)),
    ],
)
def test_a_models_own_source_may_pulse_or_be_uniform_or_wear_its_field_away(
    initial, rate, expected
):
    class Reacting(cmm.Model):
        name = ""

        def __init__(self):
            super().__init__()
            self.carry("q", initial)

        def stream_function(self, fields, fourier):
            return 0 * fourier.k

        def sources(self, fields, fourier):
            x, y = fourier.grid.mesh(fourier.rows)
            return {"q": fourier.forward(rate(fields["q"], x, fields.time) + 0 * y)}

    simulation = simulate(Reacting()).run(3)
    assert simulation.evaluate("q", 0, 0) == pytest.approx(expected, rel=3e-3)
    assert simulation.steps < 200


@pytest.mark.slow
@pytest.mark.parametrize("envelope", ["(0.3 < t < 0.5)", "exp(-((t - 0.4)/0.03)^2)"])
def test_an_equilibrium_that_is_kicked_later_draws_no_warning(envelope):
    simulation = quick(cmm.MHD(potential="cos(x)", forcing=f"0.1*sin(x + 2*y)*{envelope}"))
    for time in (0.1, 0.25, 0.6):
        assert simulation.run(time).resolved_until is None


def test_a_forcing_that_cancels_to_round_off_is_passed_over():
    model = cmm.Euler(vorticity="cos(x)", forcing="cos(x)*(sin(t)^2 + cos(t)^2 - 1)")
    simulation = simulate(model)
    for _ in range(20):
        simulation.step(10)
    assert simulation.time > 1


@pytest.mark.parametrize(
    ("first", "rate", "last"),
    [
        (1 + 0j, lambda t, z: 10j * z, np.exp(30j)),
        ((1e5, 0.01j), lambda t, z: 10j * z * [0, 1], 0.01j * np.exp(30j)),
        (300.01 + 0j, lambda t, z: 10j * (z - 300), 300 + 0.01 * np.exp(30j)),
        (1.0, lambda t, z: -50 * (z - 2), 2),
        (0.0, lambda t, z: np.sin(9 * t), (1 - math.cos(27)) / 9),
        (0.0, lambda t, z: t**3, 81 / 4),
        (0.0, lambda t, z: float(t > 1.3), 1.7),
        (0.0, lambda t, z: np.exp(-(((t - 2) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
    ],
    ids=["turning", "beside a large one", "offset", "stiff", "waving", "cubic", "jump", "pulse"],
)
def test_a_variable_that_no_field_feels_is_followed(first, rate, last):
    size = min(abs(last), abs(last - np.ravel(first)[-1]))

    class Counting(cmm.Euler):
        name = ""

        def diagnostics(self, fields, fourier):
            return {"error": float(abs(fields.variables["z"].flat[-1] - last) / size)}

    model = Counting(vorticity="cos(x)")
    model.include(cmm.Variable("z", first, lambda f, _: rate(f.time, f.variables["z"])))
    assert simulate(model, 16).run(3).diagnostics()["error"] < 1e-3


def test_a_pulse_of_a_term_that_joins_a_built_in_model_is_found():
    class Kick(cmm.Term):
        def sources(self, fields, fourier):
            pulse = np.exp(-(((fields.time - 2) / 0.01) ** 2))
            return {"vorticity": fourier.forward(pulse * np.cos(fourier.grid.mesh()[0]))}

    model = cmm.Euler(vorticity="0.01*cos(x)")
    model.include(Kick())
    found = simulate(model, 16).run(3).evaluate("vorticity", 0, 0)
    assert found == pytest.approx(0.01 * (1 + math.sqrt(math.pi)), rel=1e-3)


@pytest.mark.slow
def test_a_short_alfven_wave_draws_no_false_warning():
    model = cmm.MHD(mean_field=(1, 0), vorticity="1e-3*cos(8*x)")
    found = cmm.Simulation(model, arch="cpu").run(5).evaluate("vorticity", 0, 0)
    assert found == pytest.approx(1e-3 * math.cos(40), abs=1e-6)


def test_a_force_that_takes_its_work_back_between_rows_draws_no_warning():
    model = cmm.Euler(forcing="(cos(x) + cos(2*y)) * (1 - 2*(t >= 0.05))")
    simulation = simulate(model, diagnostics_every=0.1).run(0.1)
    assert abs(simulation.monitor.energy_drift) < 1e-3
