"""The closure, hyperviscosity, forces, the budget, and means over time."""

import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import xarray
from conftest import SMALL, orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, relative_error, taylor_green
from taichi_cmm.models.brownian import Impulse
from taichi_cmm.runs.averaging import mean_and_error

pytestmark = pytest.mark.usefixtures("resolved")
NOISE = {"wavenumber": 4, "width": 3, "power": 0.1, "seed": 1}


def gap(row, first):
    """Of the budget."""
    return row["total_energy"] + row["dissipated_energy"] - row.get("injected_energy", 0) - first


@pytest.mark.parametrize("order", [1, 2.5, 8])
def test_hyperdiffusion_of_any_order_has_its_exact_rate(order):
    nu = 0.5 / 13**order
    model = cmm.MHD(
        vorticity="cos(3*x + 2*y)",
        potential="0.1*cos(3*x + 2*y)",
        hyperviscosity=nu,
        hyperresistivity=2 * nu,
        hyperorder=order,
        tracers={"dye": {"initial": "cos(3*x + 2*y)", "hyperdiffusivity": 3 * nu}},
    )
    simulation = simulate(model)
    first = simulation.diagnostics()["total_energy"]
    simulation.run(1)
    for name, left in {"vorticity": 1, "potential": 0.1 * np.exp(-0.5), "dye": np.exp(-1)}.items():
        assert simulation.evaluate(name, 0, 0) == pytest.approx(left * np.exp(-0.5), rel=2e-3)
    assert abs(gap(simulation.diagnostics(), first)) < 2e-3 * first


@pytest.mark.parametrize(
    ("order", "nu", "precision", "lost"), [(8, 1e-7, "f64", 0.01), (30, 1e-60, "f32", 0)]
)
def test_neither_a_mode_that_is_gone_at_once_nor_round_off_upsets_the_budget(
    order, nu, precision, lost
):
    model = cmm.Euler(vorticity="cos(y) + cos(5*y)", hyperviscosity=nu, hyperorder=order)
    row = simulate(model, precision=precision).run(1).diagnostics()
    assert row["dissipated_energy"] == pytest.approx(lost, abs=1e-4) and row["dissipation"] < 1e-4


@pytest.mark.warned("cascade")
def test_a_lasting_force_has_its_power_in_a_quick_mean_flow():
    model = cmm.Euler(stirring=NOISE | {"correlation_time": 1}, mean_flow=(5, 3), closure=True)
    assert simulate(model).run(3).diagnostics()["injected_energy"] == pytest.approx(0.3, rel=0.1)


def test_the_closure_leaves_a_resolved_flow_alone():
    closed, ideal = (
        simulate(cmm.MHD(**ASYMMETRIC, closure=on), 96, tolerance=1e-4).run(0.15)
        for on in (True, False)
    )
    assert closed.diagnostics()["dissipated_energy"] < 1e-7
    assert relative_error(closed.sample("vorticity", 50), ideal.sample("vorticity", 50)) < 1e-4


@pytest.mark.warned("cascade")
def test_the_closure_books_what_it_takes_in_any_units():
    def run(length, speed):
        wave = lambda key, size: lambda x, y: size * ASYMMETRIC[key](x / length, y / length)  # noqa: E731
        model = cmm.MHD(
            size=(2 * np.pi * length,) * 2,
            vorticity=wave("vorticity", speed / length),
            potential=wave("potential", speed * length),
            closure=True,
        )
        history = simulate(model, 48).run(2 * length / speed).history
        return {name: column / speed**2 for name, column in history.items()}

    natural, other = run(1, 1), run(1e3, 1e-4)
    first, lost = natural["total_energy"][0], natural["dissipated_energy"][-1]
    assert lost > 0.1 * first and np.abs(gap(natural, first)).max() < 0.03 * lost
    assert other["dissipated_energy"][-1] == pytest.approx(lost, rel=1e-3)


@pytest.mark.warned("cascade")
def test_the_closure_acts_on_a_faint_field_in_a_smooth_flow():
    shear = {"stream_function": "sin(x)*sin(y)", "closure": True}
    simulation = simulate(cmm.MHD(potential="1e-6*cos(x)", **shear)).run(8)
    spectra = simulation.spectra()
    assert spectra["magnetic"][20] < 1e-3 * spectra["magnetic"][6]
    assert simulation.diagnostics()["kinetic_energy"] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.slow
@pytest.mark.warned("cascade", "outgrown")
def test_taylor_green_decays_with_the_closure_and_stops_cleanly_without(command):
    model = cmm.Euler(size=CUBE, velocity=taylor_green, closure=True)
    history = simulate(model, 24, keep_maps=False, max_dt=0.1).run(9).history
    assert history["total_energy"].max() < 0.1252 and history["total_energy"][-1] < 0.1
    assert np.abs(gap(history, 0.125)).max() < 0.03 * 0.125 and history["submaps"][-1] == 1

    for words in ("run taylor-green --map-grid 24 --t-end 8 --out run", "resume run"):
        output = command(*words.split(), "--no-gui", status=1)
        assert "--closure on" in output and "is saved in run" in output
        run = cmm.open_run("run")
        assert 2.5 < run.times[-1] == run.diagnostics["time"][-1] == run.ledger.snapshot_times[-1]
        assert run.diagnostics["total_energy"].max() < 1.02 * 0.125


@pytest.mark.warned("outgrown")
def test_a_frozen_plane_gives_up_cross_helicity_before_it_gains_energy():
    history = simulate(orszag_tang(), 64).run(4.5).history
    assert history["total_energy"].max() < 1.02 * 4
    assert history["restored_cross_helicity"][-1] > 0.2 < abs(history["leaked_cross_helicity"][-1])


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_acceleration_drives_the_flow_and_its_gradient_the_pressure(dimension):
    force = ["sin(2*y)*cos(t) + cos(x)", 0, 0][:dimension]
    torque = "cos(2*y)" if dimension == 2 else [0, 0, "cos(2*y)"]
    model = cmm.Euler(size=CUBE[:dimension], acceleration=force, forcing=torque)
    simulation, place = simulate(model, 20, max_dt=0.05).run(1), (0.7, 0.4, 0.2)[:dimension]
    speed, row = np.sin(1) - 0.5, simulation.diagnostics()
    assert simulation.evaluate("velocity", *place)[0] == pytest.approx(speed * np.sin(0.8), 3e-3)
    assert simulation.evaluate("pressure", *place) == pytest.approx(np.sin(0.7), 1e-3)
    assert row["injected_energy"] == pytest.approx(speed**2 / 4, 1e-2)
    assert row["injection"] == pytest.approx(speed * (np.cos(1) - 0.5) / 2, 1e-2)


@pytest.mark.parametrize("lag", [0, 0.3])
def test_the_noise_has_its_strength_and_memory_in_any_order_of_asking(lag):
    impulse, again = (Impulse(5, (4000,), lag) for _ in range(2))
    times = 0.123, 0.4, 7.77
    found, later = [impulse(t) for t in times], [again(t) for t in times[::-1]]
    np.testing.assert_array_equal(found, later[::-1])
    for span, change in zip(np.diff(times), np.diff(found, axis=0), strict=True):
        exact = span + (lag and lag * np.expm1(-span / lag))
        assert change.var() == pytest.approx(exact, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(("viscosity", "lag"), [(0, 0), (0.1, 0), (0.02, 0.2)])
def test_the_seed_alone_fixes_the_stirring(viscosity, lag):
    def model(seed=1):
        stirring = NOISE | {"correlation_time": lag, "seed": seed}
        return cmm.Euler(stirring=stirring, viscosity=viscosity, drag=0.2)

    def velocity(simulation):
        return simulation.run(1).sample("velocity", 24)

    plain = velocity(simulation := simulate(model(), 48))
    assert simulation.steps < 80
    other_steps = simulate(model(), 64, max_dt=0.007).run(0.1234)
    assert relative_error(velocity(other_steps), plain) < 0.01
    assert relative_error(velocity(simulate(model(seed=2), 48)), plain) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "lag"), [(2, 0), (2, 1), (3, 0), (3, 0.3)])
@pytest.mark.warned("cascade")
def test_stirring_puts_in_its_power_and_the_budget_closes(dimension, lag):
    stirring = NOISE | {"correlation_time": lag} | ({"wavenumber": 3} if dimension == 3 else {})
    losses = {"drag": 0.5} if dimension == 2 else {}
    model = cmm.Euler(size=CUBE[:dimension], stirring=stirring, closure=True, **losses)
    history = simulate(model, 48 if dimension == 2 else 20, keep_maps=False).run(12).history
    assert history["injected_energy"][-1] == pytest.approx(1.2, rel=0.1)
    assert np.abs(gap(history, 0)).max() < 0.02 * 1.2 < history["dissipated_energy"][-1] / 20
    rows = np.diff(history["time"]) @ history["injection"][1:]
    assert rows == pytest.approx(history["injected_energy"][-1])


@pytest.mark.warned("cascade")
def test_a_stirred_volume_has_no_pile_up_before_the_cut_off():
    """Kolmogorov's constant is near 2. A pile-up would double it at half the edge."""
    stirring = {"wavenumber": 1.5, "width": 1.5, "power": 0.1, "seed": 1}
    model = cmm.Euler(size=CUBE, stirring=stirring, closure=True)
    simulation = simulate(model, 24, keep_maps=False, tolerance=0.02)
    energy = np.mean([simulation.run(t).spectra()["kinetic"] for t in (7, 8, 9, 10)], 0)
    assert 1 < np.mean(energy[3:6] * np.arange(3, 6) ** (5 / 3)) / 0.1 ** (2 / 3) < 2.6


@pytest.mark.warned("cascade")
def test_the_work_of_buoyancy_closes_its_budget():
    model = cmm.Boussinesq(buoyancy="sin(x + 1)*cos(y) + 0.3*cos(2*x + y)", closure=True)
    row = simulate(model, 48).run(7).diagnostics()
    assert row["dissipated_energy"] > 0.01 * row["converted_energy"]
    kept = row["converted_energy"] - row["dissipated_energy"]
    assert row["kinetic_energy"] == pytest.approx(kept, rel=0.01)


CASE = """model = "mhd"
[initial]
potential = "0.3*cos(x + y)"
[dissipation]
closure = true
hyperviscosity = 1e-8
hyperorder = 3
[forcing]
acceleration = ["0.3*sin(2*y)", 0]
stirring = {wavenumber = 3, power = 0.2, correlation_time = 0.1, seed = 4}
"""


@pytest.mark.slow
def test_a_stirred_run_resumes_bit_for_bit_and_is_averaged(command):
    Path("case.toml").write_text(CASE)
    run = functools.partial(command, "run", "case.toml", *SMALL, "--snapshot-every", "0.25")
    run("--t-end", "2", "--out", "whole")
    run("--t-end", "1", "--out", "halves")
    command("resume", "halves", "--t-end", "2")
    whole = cmm.open_run("whole")
    np.testing.assert_equal(cmm.open_run("halves").diagnostics, whole.diagnostics)

    assert "±" in command("average", "whole", "--from", "1", "-o", "means.nc")
    means, late = xarray.load_dataset("means.nc"), [whole.at(t) for t in whole.times[4:]]
    time, energy = (whole.diagnostics[key] for key in ("time", "kinetic_energy"))
    assert means.kinetic_energy == pytest.approx(np.trapezoid(energy[time >= 1], time[time >= 1]))
    assert means.injection == pytest.approx(np.ptp(whole.diagnostics["injected_energy"][time >= 1]))
    for name, measure in {
        "magnetic": lambda solution: solution.spectra()["magnetic"],
        "flux": lambda solution: solution.energy_flux()["flux"],
        "velocity_x_along_y": lambda solution: solution.sample("velocity")[0].mean(0),
    }.items():
        expected = np.trapezoid([measure(solution) for solution in late], dx=0.25, axis=0)
        np.testing.assert_allclose(means[name], expected, atol=1e-12)
        assert means[f"{name}_error"].max() > 0
    command("average", "whole", "--from", "1", "-o", "means.png")
    assert "needs two" in command("average", "whole", "--from", "3", status=2)
    with pytest.raises(cmm.InputError, match="stirring"):
        cmm.resume("whole", 3, model=whole.model.replaced(stirring=NOISE))


def test_standard_errors_allow_for_correlation():
    noise = np.random.default_rng(0).normal(size=(2200, 300))
    series = scipy.signal.lfilter([1], [1, -0.9], noise, axis=0)[200:]
    means, errors = mean_and_error(np.arange(2000.0), series)
    assert errors.mean() == pytest.approx(means.std(), rel=0.15)


def test_a_profile_is_the_mean_over_the_other_axes():
    simulation = simulate(cmm.Euler(size=CUBE, velocity=ASYMMETRIC_3D["velocity"]), 16)
    y = np.arange(5) * 2 * np.pi / 5
    expected = [-1.8 * np.sin(y + 0.5), 0 * y, 0.5 * np.cos(y)]
    np.testing.assert_allclose(simulation.profile("velocity", "y", 5), expected, atol=1e-5)


def test_a_model_keeps_its_own_keyword_of_a_new_name(command, monkeypatch):
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))

    class Damped(cmm.Euler):
        def __init__(self, *, hyperviscosity=0.0, **fluid):
            super().__init__(drag=hyperviscosity, **fluid)

    Path("own.toml").write_text('model = "damped"\n[initial]\nhyperviscosity = 2')
    assert cmm.load_case("own.toml").model.carried["vorticity"].damping == 2


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({"stirring": 6}, {}, "expected a table"),
        ({"stirring": {"wavenumber": 3}}, {}, "needs a power"),
        ({"stirring": NOISE | {"powr": 1}}, {}, "Did you mean 'power'"),
        ({"stirring": NOISE | {"power": -1}}, {}, "negative"),
        ({"stirring": NOISE | {"wavenumber": 1.2, "width": 0.1}}, {}, "no mode"),
        ({"stirring": NOISE | {"wavenumber": 20}}, {}, "beyond the cut-off"),
        ({"stirring": NOISE | {"wavenumber": 1e9}}, {}, "no grid"),
        ({"forcing": "1 + sin(y)"}, {}, "has a mean"),
        ({"acceleration": "sin(y)"}, {}, "is a vector"),
        ({"closure": "perhaps"}, {}, "closure"),
        ({"closure": True}, {"filter": "none"}, "needs a filter"),
        ({"hyperviscosity": 1, "hyperorder": 0}, {}, "hyperorder"),
        ({"closure": True, "tracers": {"dye": "sin(x)"}}, {"keep_maps": False}, "dye is frozen"),
    ],
)
def test_bad_input_is_named(keywords, options, message):
    with pytest.raises(cmm.InputError, match=message):
        simulate(cmm.Euler(**keywords), **options)


def test_a_run_without_maps_refuses_what_needs_them():
    simulation = simulate(cmm.Euler(vorticity="cos(x)", viscosity=0.1), keep_maps=False)
    for field in ("ftle", "forward_map"):
        with pytest.raises(cmm.InputError, match="keeps no maps"):
            simulation.sample(field, 4)
    with pytest.raises(cmm.InputError, match="keeps no maps"):
        simulation.track(grid=2)
