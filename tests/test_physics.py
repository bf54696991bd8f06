"""Exact solutions, linear theory, and an independent solver."""

import numpy as np
import pytest
import scipy.ndimage
from conftest import orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, ORSZAG_TANG, four_modes, relative_error
from benchmarks.oracle import Oracle

SHAPE = "cos(x + 0.3) + 0.5*sin(2*y - x) + 0.3*cos(y + 1)"


def test_the_spectral_baseline_gives_the_published_reference_values():
    # From a 1024² Fourier-Galerkin run at t = 0.25: ⟨ω²⟩, ⟨j²⟩ and max |j|
    solver = Oracle.of(128, **ORSZAG_TANG).run(0.25)
    vorticity, current = solver.sample("vorticity", 512), solver.sample("current", 512)
    measured = [np.mean(vorticity**2), np.mean(current**2), np.abs(current).max()]
    np.testing.assert_allclose(measured, [5.449964, 11.729850, 8.15905], rtol=1e-4)


@pytest.mark.slow
def test_the_default_preset_meets_its_accuracy_figures():
    simulation = cmm.Simulation(orszag_tang(), arch="cpu").run(0.5)
    reference = Oracle.of(288, **ORSZAG_TANG).run(0.5)
    for field, limit in {"potential": 1e-5, "vorticity": 2e-3, "current": 2e-3}.items():
        assert relative_error(simulation.sample(field, 256), reference.sample(field, 256)) < limit
    assert simulation.diagnostics()["kinetic_energy"] == pytest.approx(1.72220236, rel=1e-5)
    last = simulation.run(1.0).diagnostics(1024)
    assert last["total_energy"] == pytest.approx(4, rel=1e-3)
    assert last["cross_helicity"] == pytest.approx(2, rel=1e-3)
    assert last["squared_potential"] == pytest.approx(1.25, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cache": False},
        {"interpolation": "hermite", "force": "paper", "filter": "sharp"},
        {"source_grid": 96, "sample_grid": 70},
        {"precision": "f32"},
        {"remap": "tail", "tail_threshold": 1e-7},
    ],
    ids=str,
)
def test_asymmetric_mhd_agrees_with_the_spectral_solver(options):
    simulation = simulate(cmm.MHD(**ASYMMETRIC), 64, velocity_cutoff=0.8, **options).run(0.2)
    reference = Oracle.of(128, **ASYMMETRIC).run(0.2)
    for field, limit in {"potential": 5e-5, "vorticity": 2e-3, "current": 1e-2}.items():
        assert relative_error(simulation.sample(field, 50), reference.sample(field, 50)) < limit
    assert (simulation.submaps > 1) == ("remap" in options)


def test_euler_agrees_with_the_spectral_solver():
    def vorticity(x, y):
        return four_modes(x + 0.4, y) + 0.3 * np.sin(x + 2 * y)

    simulation = simulate(cmm.Euler(vorticity=vorticity), 64).run(2.0)
    reference = Oracle.of(128, vorticity=vorticity).run(2.0).sample("vorticity", 64)
    assert relative_error(simulation.sample("vorticity", 64), reference) < 2e-3


@pytest.mark.slow
def test_energy_holds_after_the_sheets_have_left_the_grid():
    # Without the sub-grid stress in the cache, the energy has grown many times over by then.
    simulation = simulate(orszag_tang(), 64, sample_grid=128).run(3.0)
    last = simulation.diagnostics(300)
    assert last["subfilter_share"] > 0.1
    assert last["total_energy"] == pytest.approx(4, rel=0.15)
    assert last["squared_potential"] == pytest.approx(1.25, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        lambda: cmm.Euler(stream_function="cos(2*x + y) + 0.7*sin(x - 2*y + 1)"),
        lambda: cmm.MHD(stream_function=SHAPE, potential=SHAPE),
        lambda: cmm.MHD(stream_function=f"-({SHAPE})", potential=SHAPE),
        lambda: cmm.Boussinesq(stream_function="cos(y)", buoyancy="sin(y)"),
    ],
    ids=["eigenmode", "u=B", "u=-B", "layered"],
)
def test_steady_states_stay(model):
    simulation = simulate(model(), 64, cfl=1)
    before = simulation.sample("vorticity")
    simulation.run(0.5)
    assert relative_error(simulation.sample("vorticity"), before) < 1e-3
    assert (
        np.abs(simulation.sample("backward_map", 8)[0] - simulation.grid(8).mesh()[0]).max() > 0.3
    )


@pytest.mark.slow
def test_a_reversed_flow_returns_through_many_submaps():
    model = cmm.Advection(
        stream_function=f"1.5*cos(pi*t/3)*({SHAPE})", tracers={"dye": "sin(x)*cos(y)"}
    )
    simulation = simulate(model, 64, dt=0.01, remap_threshold=5e-10)
    start = simulation.sample("dye")
    assert relative_error(simulation.run(1.5).sample("dye"), start) > 1
    assert relative_error(simulation.run(3.0).sample("dye"), start) < 1e-3
    assert simulation.submaps > 20


def test_frequent_remaps_change_only_the_interpolation_error():
    few, many = (
        simulate(orszag_tang(), 64, dt=0.005, remap_threshold=d).run(0.2) for d in (1, 1e-12)
    )
    assert (few.submaps, many.submaps) == (1, 41)
    assert relative_error(many.sample("potential"), few.sample("potential")) < 1e-6
    assert relative_error(many.sample("vorticity"), few.sample("vorticity")) < 2e-4


def test_the_field_is_the_adjugate_pullback_and_the_curl_of_the_potential(stored_run):
    solution = cmm.open_run(stored_run).at()
    (x, y), h = np.random.default_rng(1).uniform(0, 7, (2, 200)), 1e-4

    def derivatives(field):
        def at(dx, dy):
            return solution.evaluate(field, x + dx, y + dy)

        return (at(h, 0) - at(-h, 0)) / (2 * h), (at(0, h) - at(0, -h)) / (2 * h)

    field = solution.evaluate("magnetic_field", x, y)
    (foot_x, foot_y), (along_x, along_y) = (
        solution.evaluate("backward_map", x, y),
        derivatives("backward_map"),
    )
    b0x, b0y = -2 * np.sin(2 * foot_y + 2.3), 2 * np.sin(foot_x + 0.9)
    adjugate = [along_y[1] * b0x - along_y[0] * b0y, along_x[0] * b0y - along_x[1] * b0x]
    np.testing.assert_allclose(field, adjugate, atol=1e-5)
    a_x, a_y = derivatives("potential")
    np.testing.assert_allclose(field, [a_y, -a_x], atol=1e-5)
    b_x, b_y = derivatives("magnetic_field")
    np.testing.assert_allclose(solution.evaluate("current", x, y), b_x[1] - b_y[0], atol=1e-3)
    jacobians = np.moveaxis(np.array([along_x, along_y]), -1, 0)
    stretching = np.log(np.linalg.norm(jacobians, 2, axis=(1, 2))) / solution.time
    np.testing.assert_allclose(solution.evaluate("ftle", x, y), stretching, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_alfven_wave_travels_unchanged_with_the_mean_flow_and_field(sign):
    def packet(x, y):
        return 0.5 * np.exp(np.cos(x) + np.sin(y + 1) - 1)

    field, flow = np.array([1.0, 0.5]), np.array([0.3, -0.2])
    model = cmm.MHD(
        stream_function=lambda x, y: sign * packet(x, y),
        potential=packet,
        mean_field=field,
        mean_flow=flow,
    )
    simulation = simulate(model, 64).run(1.0)
    (x, y), (dx, dy) = simulation.grid().mesh(), flow - sign * field
    assert relative_error(simulation.sample("potential"), packet(x - dx, y - dy)) < 3e-4
    u, b = simulation.sample("velocity"), simulation.sample("magnetic_field")
    np.testing.assert_allclose(u.T - flow, sign * (b.T - field), atol=2e-3)


def linear_growth_rate(k, field):
    """Of the shear U = sin y along a uniform field, from the linearised equations."""
    m = np.arange(-60, 61)
    shear = (np.eye(len(m), k=-1) - np.eye(len(m), k=1)) / 2j
    laplacian, one = np.diag(-(k**2) - m**2.0), np.eye(len(m))
    rayleigh = np.linalg.solve(laplacian, shear @ laplacian + shear)
    speeds = np.linalg.eigvals(np.block([[rayleigh, -field * one], [-field * one, shear]]))
    return k * speeds.imag.max()


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 0.25, 1.2])
def test_a_shear_layer_grows_as_linear_theory_says_and_a_strong_field_stops_it(field):
    model = cmm.MHD(
        velocity=("sin(y)", "1e-5*cos(x/2)"), mean_field=(field, 0), size=("4*pi", "2*pi")
    )
    simulation, sizes = simulate(model, (32, 48), velocity_cutoff=1, cfl=1), []
    for time in (20, 26):
        sizes.append(np.linalg.norm(simulation.run(time).sample("velocity", 32)[1]) / 32)
    if field < 1:
        assert np.log(sizes[1] / sizes[0]) / 6 == pytest.approx(
            linear_growth_rate(0.5, field), rel=0.03
        )
    else:
        assert linear_growth_rate(0.5, field) < 1e-6
        assert max(sizes) < 2e-5


def test_a_gravity_wave_has_its_frequency():
    model = cmm.Boussinesq(buoyancy="0.1*cos(x + 2*y)", stratification=4)
    simulation = simulate(model).run(2.0)
    x, y = simulation.grid().mesh()
    expected = 0.1 * np.cos(x + 2 * y) * np.cos(2 / np.sqrt(5) * 2.0)
    np.testing.assert_allclose(simulation.sample("buoyancy"), expected, atol=1e-4)


@pytest.mark.parametrize("length", [1e-3, 250.0])
def test_a_rescaled_domain_gives_the_rescaled_answer(length):
    def run(scale):
        model = cmm.MHD(
            vorticity=lambda x, y: ASYMMETRIC["vorticity"](x / scale, 2 * y / scale) / scale,
            potential=lambda x, y: ASYMMETRIC["potential"](x / scale, 2 * y / scale) * scale,
            size=(2 * np.pi * scale, np.pi * scale),
        )
        return simulate(model, 48, remap_threshold=1e-5).run(0.2 * scale)

    unit, scaled = run(1.0), run(length)
    assert (scaled.steps, scaled.submaps) == (unit.steps, unit.submaps)
    assert unit.numerics.map_grid == (48, 24)
    assert relative_error(scaled.sample("current", 40) * length, unit.sample("current", 40)) < 1e-8


def test_tracers_stay_sharp_at_any_zoom_gather_their_sources_and_change_nothing():
    tracers = {"edge": "x > 2", "age": {"source": 1}, "copy": "2*cos(x) + cos(2*y)"}
    with_tracers = simulate(cmm.MHD(**ORSZAG_TANG, tracers=tracers), remap_threshold=1e-5).run(0.3)
    without = simulate(cmm.MHD(**ORSZAG_TANG), remap_threshold=1e-5).run(0.3)
    np.testing.assert_allclose(with_tracers.sample("current"), without.sample("current"), atol=1e-9)
    np.testing.assert_allclose(with_tracers.sample("age"), 0.3, atol=1e-12)
    # A snapshot gathers it in the walk that carries derivatives.
    np.testing.assert_allclose(with_tracers.to_xarray()["age"], 0.3, atol=1e-12)
    np.testing.assert_allclose(with_tracers.sample("copy"), without.sample("potential"), atol=1e-9)
    center, width = (2.0, 1.0), 2.0
    for _ in range(7):  # close in on the edge
        values = with_tracers.sample("edge", 64, center=center, width=width)
        assert set(np.unique(values)) == {0, 1}
        i, j = np.argwhere(np.diff(values, axis=0))[0]
        x, y = with_tracers.grid(64, center=center, width=width).axes()
        center, width = (x[i], y[j]), width / 16


def test_spectra_put_each_mode_in_its_shell():
    spectra = simulate(cmm.MHD(stream_function="cos(3*x + 4*y)", potential="sin(2*y)")).spectra()
    for kind, shell, energy in (("kinetic", 5, 25 / 4), ("magnetic", 2, 1)):
        np.testing.assert_allclose(spectra[kind], energy * (spectra["k"] == shell), atol=1e-7)


@pytest.mark.parametrize("kind", [cmm.MHD, cmm.Euler, cmm.Boussinesq])
def test_a_fluid_at_rest_simply_stays(kind):
    run = cmm.record(simulate(kind()), 1.0, "rest")
    assert not run.at().sample("velocity").any()
    assert not run.diagnostics["kinetic_energy"].any()


@pytest.mark.slow
def test_a_forcing_that_starts_from_nothing_is_followed():
    simulation = simulate(cmm.Euler(forcing="sin(20*t) * cos(y)")).run(1.0)
    expected = (1 - np.cos(20)) / 20 * np.cos(simulation.grid().mesh()[1])
    np.testing.assert_allclose(simulation.sample("vorticity") - expected, 0, atol=2e-4)


def test_a_winding_vortex_keeps_its_energy_and_enstrophy():
    simulation = cmm.load_case("vortex-merger").simulation(preset="quick", arch="cpu")
    first, last = simulation.diagnostics(), simulation.run(25).diagnostics(512)
    for name in simulation.model.invariants:
        assert last[name] == pytest.approx(first[name], rel=6e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mean_field", [(0, 0), (0.5, 0.2)])
def test_cross_helicity_is_kept_and_what_that_took_is_recorded(mean_field):
    model = cmm.MHD(**ASYMMETRIC, mean_field=mean_field)
    kept, free = (simulate(model, 64, sample_grid=128, keep_helicity=on) for on in (True, False))
    first = kept.diagnostics()
    assert abs(kept.run(0.1).diagnostics()["restored_cross_helicity"]) < 1e-5
    last, lost = (
        kept.run(1.5).diagnostics(300),
        first["cross_helicity"] - free.run(1.5).diagnostics(300)["cross_helicity"],
    )
    assert abs(last["cross_helicity"] - first["cross_helicity"]) < 0.1 * abs(lost)
    assert last["restored_cross_helicity"] == pytest.approx(lost, rel=0.3)
    assert last["total_energy"] == pytest.approx(first["total_energy"], rel=0.03)


@pytest.mark.slow
def test_the_default_steps_are_stable_where_the_field_is_strong_everywhere():
    def packet(x, y):
        return 0.02 * np.exp(np.cos(x) + np.sin(y + 1))

    model = cmm.MHD(
        stream_function=packet, potential=packet, mean_field=(2, 1), mean_flow=(-1.5, 1)
    )
    simulation = cmm.Simulation(model, "quick", arch="cpu").run(10)
    x, y = simulation.grid(64).mesh()
    assert relative_error(simulation.sample("potential", 64), packet(x + 35, y)) < 2e-3
    exact = simulate(model, 64).evaluate("current", x + 35, y)
    assert relative_error(simulation.sample("current", 64), exact) < 3e-2


@pytest.mark.slow
def test_growing_grids_give_what_the_final_ones_do_and_resume_bit_for_bit():
    model = cmm.MHD(**ASYMMETRIC)
    grown, fixed = (cmm.Simulation(model, "quick", arch="cpu", grow=on) for on in (True, False))
    assert grown.state.stacks[0].head.layout.map_grid.shape < fixed.numerics.map_grid
    whole = cmm.record(grown, 0.8, "whole", snapshot_every=0.1)
    cmm.record(cmm.Simulation(model, "quick", arch="cpu"), 0.1, "parts", snapshot_every=0.1)
    np.testing.assert_array_equal(
        cmm.resume("parts", 0.8).at().sample("current"), grown.sample("current")
    )
    for time, limit in ((0.2, 1e-4), (0.5, 1e-3)):
        found = relative_error(whole.at(time).sample("current"), fixed.run(time).sample("current"))
        assert found < limit
    # By now both are unresolved, and they remap at other times. They differ by less than they err.
    late, finer = fixed.run(0.8).sample("current"), cmm.Simulation(model, arch="cpu").run(0.8)
    error = relative_error(late, finer.sample("current", late.shape))
    assert relative_error(grown.sample("current"), late) < error / 3
    assert not cmm.Simulation(model, arch="cpu", map_grid=128).numerics.grow


def test_a_finer_grid_is_not_taken_for_a_growing_wave():
    simulation = cmm.Simulation(cmm.MHD(**ORSZAG_TANG), arch="cpu").run(0.75)
    assert simulation.steps < 140  # 160 if the first refinement lowers the ceiling on the step


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::taichi_cmm.ResolutionWarning")
def test_the_first_picture_has_no_ripples():
    """Waves at the cut-off gathered on this ridge of vorticity, which is far from the sheets."""
    x, y = np.meshgrid(np.linspace(0.8, 1.9, 120), np.linspace(2.3, 3.9, 160))
    ridge = cmm.Simulation(orszag_tang(), arch="cpu").run(1).evaluate("vorticity", x, y)
    ripples = scipy.ndimage.gaussian_filter1d(ridge, 1.5, axis=0, order=4)[12:-12]
    assert ripples.std() < 0.007  # without the damping, it is 0.015
