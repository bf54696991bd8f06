"""The Vlasov model: small versions of its benchmarks, and what a user does with it."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import SMALL, simulate

import taichi_cmm as cmm
from benchmarks import vlasov
from benchmarks.common import relative_error
from benchmarks.rivals.split_fourier import SplitFourier

X16 = np.arange(16) * np.pi / 4
CASE = """model = "vlasov"
t_end = 1
[domain]
size = ["4*pi", 24]
[initial]
distribution = "(1 + 0.05*cos(x/2)) * exp(-v^2/2) / sqrt(2*pi)"
[collisions]
frequency = 0.1
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", vlasov.linear_problems())
def test_waves_have_the_roots_of_the_dispersion_relation(name):
    root, exact = (
        vlasov.measured_root(name, arch="cpu", map_grid=(32, 128)),
        vlasov.linear_problems()[name][1],
    )
    assert root.real == pytest.approx(exact.real, rel=2e-3, abs=1e-4)
    assert root.imag == pytest.approx(exact.imag, rel=1e-2)


@pytest.mark.slow
def test_an_echo_comes_at_its_time():
    times, amplitudes = vlasov.echo(arch="cpu", map_grid=(32, 256))
    late = times > 15
    assert times[late][amplitudes[late].argmax()] == pytest.approx(30, abs=1.5)
    assert amplitudes[late].max() > 30 * amplitudes[(times > 12) & (times < 18)].max()


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0, 0.3])
def test_lopsided_streams_agree_with_a_split_fourier_solver(frequency):
    def lopsided(x, v):
        return vlasov.streams(0.2)(x + 1, v - 0.3)

    size = (10 * np.pi, 36)
    simulation = simulate(
        cmm.Vlasov(distribution=lopsided, size=size, frequency=frequency), (64, 128)
    )
    reference, history = (
        SplitFourier((128, 256), size, lopsided, 0.02, frequency).run(8),
        simulation.run(8).history,
    )
    assert relative_error(simulation.sample("distribution", (128, 256)), reference.f) < 2e-3
    assert (
        relative_error(simulation.sample("electric_field", 128), reference.electric_field()) < 2e-3
    )
    for name in simulation.model.invariants:
        np.testing.assert_allclose(history[name], history[name][0], rtol=1e-3)
    assert (
        (np.diff(history["entropy"]) > 0).all()
        if frequency
        else simulation.sample("distribution").min() >= 0
    )


@pytest.mark.slow
def test_a_vortex_next_to_the_margin_is_right_and_the_margin_ends_no_submap():
    def beam(x, v):
        tail = 0.2 * vlasov.maxwellian(2 * (v - 4.5))
        return (1 + 0.04 * np.cos(0.3 * x)) * (0.9 * vlasov.maxwellian(v) + tail)

    size = 2 * np.pi / 0.3, 18  # the beam reaches v = 6.5, and the margin begins at 7.2
    simulation = simulate(cmm.Vlasov(distribution=beam, size=size), 128).run(20)
    reference = SplitFourier((128, 1024), size, beam, 0.05).run(20)
    assert relative_error(simulation.sample("distribution", (128, 1024)), reference.f) < 3e-3
    assert simulation.submaps < 10


def test_a_box_of_many_waves_keeps_its_samples_along_x():
    def plasma(x, v):
        return (1 + 0.3 * np.cos(x / 2)) * vlasov.maxwellian(v)

    simulation = cmm.Simulation(cmm.Vlasov(distribution=plasma, size=("92*pi", 16)), "quick").run(8)
    exact = SplitFourier((32, 256), (4 * np.pi, 16), plasma, 0.02).run(8).electric_field()
    assert relative_error(simulation.sample("electric_field", 23 * 32), np.tile(exact, 23)) < 5e-3


@pytest.mark.slow
def test_a_case_file_runs_resumes_and_is_drawn_in_x_and_v(command):
    Path("case.toml").write_text(CASE)
    run = ["run", "case.toml", *SMALL, "--snapshot-every", "1"]
    command(*run, "--t-end", "2", "--out", "whole")
    command(*run, "--out", "parts")
    command("resume", "parts", "--t-end", "2")
    assert Path("parts/diagnostics.csv").read_text() == Path("whole/diagnostics.csv").read_text()
    snapshots, stored = xarray.load_dataset("whole/snapshots.nc"), cmm.open_run("whole")
    assert snapshots.distribution.dims == ("time", "x", "v") and snapshots.v[0] == -12
    assert stored.diagnostics["electric_energy"][0] == pytest.approx(0.0025)
    command(
        "sample", "whole", "--field", "electric_field", "--time", "0", "--n", "16", "-o", "e.nc"
    )
    field = xarray.load_dataset("e.nc").electric_field
    np.testing.assert_allclose(field, -0.1 * np.sin(field.x / 2), atol=1e-7)
    command("plot", "whole", "--n", "32")
    assert stored.at().plot(n=32).get_ylabel() == "v"
    Path("again.toml").write_text(
        'model = "vlasov"\n[initial]\ndistribution = {file = "whole/snapshots.nc", index = 0}'
    )
    assert cmm.load_case("again.toml").simulation(map_grid=32).diagnostics()[
        "mass"
    ] == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.05", "1.5", "must be positive"),
        ("0.1", "-0.1", "cannot be negative"),
        ("24", "6", "Widen v's range"),
        ("v^2", "y^2", "Write v for y"),
        ("x/2", "x/3", "not periodic in x"),
    ],
)
def test_mistakes_come_with_their_fix(command, old, new, cause):
    Path("case.toml").write_text(CASE.replace(old, new))
    assert cause in command("run", "case.toml", status=2)


def test_a_distribution_that_reaches_the_edge_is_warned_of():
    model = cmm.Vlasov(distribution="(1 + 0.9*cos(x/4)) * exp(-v^2)", size=("8*pi", 8))
    with pytest.warns(cmm.ResolutionWarning, match="reached the edge"):
        simulate(model).run(0.13)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
@pytest.mark.parametrize(("waves", "drift"), [(1, 20), (50, 0)])
def test_a_faint_wave_is_right_in_a_fast_plasma_and_in_a_long_box(waves, drift):
    def distribution(x, v):
        return (1 + 1e-4 * np.cos(x / 2)) * np.exp(-((v - drift) ** 2) / 2) / np.sqrt(2 * np.pi)

    width = 20 + 2.5 * drift
    model = cmm.Vlasov(size=(4 * np.pi * waves, width), distribution=distribution)
    field = cmm.Simulation(model, "quick", arch="cpu").run(3).evaluate("electric_field", X16, 0)
    exact = SplitFourier((16, 512), (4 * np.pi, width), distribution, 0.01).run(3)
    assert relative_error(field, exact.electric_field()) < 3e-3


@pytest.mark.parametrize(("amplitude", "is_lost"), [(1e-6, True), (1e-3, False)])
def test_a_wave_that_single_precision_cannot_hold_draws_a_warning(amplitude, is_lost):
    model = cmm.Vlasov(distribution=f"(1 + {amplitude}*cos(x/2))*exp(-v^2/2)/sqrt(2*pi)")
    simulation = cmm.Simulation(model, "quick", arch="cpu", precision="f32").run(3)
    assert (simulation.resolved_until is not None) == is_lost


def landau(x, v):
    return (1 + 0.01 * np.cos(x / 2)) * vlasov.maxwellian(v)


def test_landau_damping_is_the_same_in_a_range_that_is_not_centred_and_in_other_units():
    n, speed = 3e19, 1e6
    time, length = n**-0.5, speed * n**-0.5
    model = cmm.Vlasov(
        size=(4 * np.pi * length, 20 * speed),
        origin=(0, 10 * speed),
        distribution=lambda x, v: n / speed * landau(x / length, v / speed - 20),
        frequency=0.1 / time,
    )
    simulation = simulate(model, (32, 128)).run(4 * time)
    found = simulation.evaluate("electric_field", (X16 + 80) * length, 0) * time / speed
    at_rest = SplitFourier((16, 128), (4 * np.pi, 20), landau, 0.01, 0.1).run(4)
    assert relative_error(found, at_rest.electric_field()) < 5e-3


def test_a_driver_is_added_to_the_field_and_its_work_is_booked():
    """A cold plasma's displacement obeys ξ'' + ξ = -driver, but for its mean, which is free."""
    cold = "exp(-v^2/0.005) / sqrt(0.005*pi)"
    model = cmm.Vlasov(
        size=(200, 1.2),
        distribution=cold,
        driver=lambda x, t: 0.02 * t * np.cos(np.pi * x / 100) + 0.01 * np.sin(t),
    )
    simulation = simulate(model, (16, 128)).run(3)
    field, row = simulation.evaluate("electric_field", 0, 0), simulation.diagnostics()
    assert field == pytest.approx(-0.02 * (3 - np.sin(3)), rel=2e-3)
    assert row["momentum"] == pytest.approx(0.01 * (np.cos(3) - 1), rel=2e-3)
    assert row["total_energy"] - 0.00125 == pytest.approx(row["injected_energy"], rel=5e-3)
    with pytest.raises(cmm.InputError, match="may depend only on x and t"):
        cmm.Vlasov(distribution=landau, driver="v")


@pytest.mark.parametrize(
    "v", [np.arange(64) / 4 - 8, np.arange(64) / 4 - 7.875, np.linspace(-8, 8, 64)]
)
@pytest.mark.filterwarnings("error::taichi_cmm.InputWarning")
def test_an_array_is_read_from_its_coordinates_or_the_doubt_is_named(v):
    values, size = landau(X16[:, None], v) - 1e-8, ("4*pi", 16)
    model = cmm.Vlasov(size=size, distribution=xarray.DataArray(values, {"x": X16, "v": v}))
    row = simulate(model).diagnostics()
    assert [row["mass"], row["momentum"]] == pytest.approx([1, 0], abs=1e-5)
    if v[32]:
        with pytest.warns(cmm.InputWarning, match=r"no coordinates along v.*too low"):
            cmm.Vlasov(size=size, distribution=values)
    else:
        cmm.Vlasov(size=size, distribution=values)


@pytest.mark.parametrize("shape", ["exp(-((abs(v) - 1)/0.005)^2)", "(abs(v) < 1)"])
def test_a_distribution_that_the_grids_cannot_hold_is_named_at_the_start(shape):
    model = cmm.Vlasov(size=("4*pi", 16), distribution=shape, frequency=1)
    with pytest.warns(cmm.ResolutionWarning, match="t = 0 the initial distribution is too fine"):
        cmm.Simulation(model, arch="cpu")


@pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
def test_a_uniform_driver_shakes_a_uniform_plasma_in_ordinary_steps():
    model = cmm.Vlasov(distribution="exp(-v^2/2) / sqrt(2*pi)", driver="0.5*cos(3*t)")
    simulation = simulate(model, (8, 128)).run(1.5)
    assert simulation.diagnostics()["momentum"] == pytest.approx(-np.sin(4.5) / 6, rel=2e-3)
    assert simulation.steps < 80


@pytest.mark.slow
def test_the_noise_of_sums_over_filaments_is_not_taken_for_lost_energy():
    beam = "0.9*exp(-v^2/2)/sqrt(2*pi) + 0.08*exp(-2*(v - 4.5)^2)"
    model = cmm.Vlasov(size=("20*pi/3", 24), distribution=f"(1 + 0.03*cos(0.3*x))*({beam})")
    assert cmm.Simulation(model, "quick", arch="cpu").run(28).resolved_until is None


def test_a_run_stops_and_is_saved_before_the_plasma_leaves_its_range():
    given = {"size": ("4*pi", 14), "distribution": "exp(-v^2/2)/sqrt(2*pi)", "driver": "0.5"}
    simulation = simulate(cmm.Vlasov(**given), (16, 64))
    with (
        pytest.warns(cmm.ResolutionWarning, match="edge of v's range"),
        pytest.raises(cmm.RunError, match="about to leave the range"),
    ):
        cmm.record(simulation, 14, "run")
    rows = cmm.open_run("run").diagnostics
    assert 4 < rows["time"][-1] == simulation.time < 7
    assert rows["momentum"] == pytest.approx(-0.5 * rows["time"], rel=2e-3, abs=1e-6)


def test_the_gradient_of_the_perturbation_leaves_out_the_mean():
    model = cmm.Vlasov(distribution="(1 + 0.1*cos(x/2)) * exp(-v^2/2)")
    found = simulate(model, (16, 64)).evaluate("perturbation_gradient", 1, 1)
    expected = np.exp(-0.5) * np.array([-0.05 * np.sin(0.5), -0.1 * np.cos(0.5)])
    assert found == pytest.approx(expected, abs=1e-3)
