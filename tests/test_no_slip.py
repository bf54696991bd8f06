"""Walls with no slip, against exact flows, published figures and a Legendre series."""

import math
from pathlib import Path

import numpy as np
import pytest
from conftest import kernels_valid_for_metal, simulate

import taichi_cmm as cmm
from benchmarks import no_slip
from benchmarks.common import relative_error

pytestmark = pytest.mark.usefixtures("resolved")
CHANNEL = {"size": (2, 1), **no_slip.CHANNEL}
Y = no_slip.DEPTHS


@pytest.mark.parametrize("name", no_slip.parallel_flows())
def test_parallel_flows_from_rest(name):
    case = no_slip.parallel_flows()[name]
    assert no_slip.profile_error(*case, arch="cpu", map_grid=(8, 48)) < 2e-4


@pytest.mark.parametrize("seed", range(3))
def test_any_steady_channel_has_its_stresses_and_its_budget(seed):
    """A lid, a force and a drag; or, for the first seed, a flux that is held."""
    near, far, force, drag = np.random.default_rng(seed).uniform(0.5, 2, 4)
    nu, k = 0.8, math.sqrt(drag / 0.8)
    ends = (near * np.sinh(k * (1 - Y)) + far * np.sinh(k * Y)) / np.sinh(k)
    exact = ends + force / drag * (1 - np.cosh(k * (Y - 0.5)) / np.cosh(k / 2))
    given = {"acceleration": (force, 0)} if seed else {"mean_flow": (np.trapezoid(exact, Y), 0)}
    model = cmm.Euler(
        **CHANNEL, viscosity=nu, drag=drag, wall_velocity=[(near, 0), (far, 0)], **given
    )
    simulation = simulate(model, (8, 32)).run(1.5)
    assert simulation.evaluate("velocity_x", 0.3, Y) == pytest.approx(exact, abs=1e-4)
    row, slopes = simulation.diagnostics(), np.gradient(exact, Y, edge_order=2)
    stresses = [row[f"wall_stress_xy_{wall}"] for wall in ("near", "far")]
    assert stresses == pytest.approx(nu * slopes[[0, -1]], abs=1e-3)
    assert row["injection"] == pytest.approx(row["dissipation"], rel=1e-3)
    assert abs(simulation.monitor.energy_drift) < 1e-3


@pytest.mark.parametrize("closure", [False, True])
def test_a_developed_flow_has_its_budget_from_the_first_step(closure):
    flow = {"velocity": ("4*y*(1 - y)", 0), "acceleration": (80, 0), "viscosity": 10}
    row = simulate(cmm.Euler(**CHANNEL, **flow, closure=closure), 32).run(1).diagnostics()
    assert [row["dissipation"], row["dissipated_energy"]] == pytest.approx([160 / 3] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({"vorticity": "8*y - 4"}, 4 * Y * (1 - Y)),
        ({"vorticity": -1, "wall_velocity": [(0, 0), (1, 0)]}, Y),
        ({"vorticity": 0, "wall_velocity": [(1, 0), (0, 0)]}, 0 * Y),
        ({"vorticity": -2, "wall_velocity": [(-1, 0), (1, 0)]}, 2 * Y - 1),
        ({"vorticity": -1, "mean_velocity": (0, 0)}, Y - 0.5),
        ({"vorticity": (0, "4 - 8*z", 0), "size": (1, 1, 1)}, 4 * Y * (1 - Y)),
    ],
)
def test_a_vorticity_gets_the_mean_flow_with_which_it_sticks(given, exact):
    up = "yz"["size" in given]
    model = cmm.Euler(**{"size": (2, 1)} | given, walls=up, no_slip=up, viscosity=1)
    start = cmm.record(simulate(model, 16), 1e-3, "run").path
    found = cmm.open_run(start).at(0).evaluate("velocity_x", *[0.3] * (model.dimension - 1), Y)
    assert found == pytest.approx(exact, abs=1e-6)


def test_a_flow_with_no_slip_at_first_is_shown_as_given_and_keeps_its_mean_free(command):
    Path("case.toml").write_text(
        'model = "euler"\nt_end = 0.01\n[domain]\nsize = [2, 1]\nwalls = "y"\nno_slip = "y"\n'
        "[initial]\nvelocity = [1, 0]\nwall_velocity = [[0, 0], [0.4, 0]]\n"
        '[dissipation]\nviscosity = 0.5\n[tracers]\ndye = "x < 1"'
    )
    command("run", "case.toml", "--map-grid", "8x32", "--out", "run")
    run = cmm.resume("run", 2)
    assert run.at(0).evaluate("velocity_x", 0, Y) == pytest.approx(1)
    assert run.at().evaluate("velocity_x", 0, Y) == pytest.approx(0.4 * Y, abs=1e-4)
    edges = np.array([[1 - 1e-4, 1 + 1e-4], [1.8 - 1e-4, 1.8 + 1e-4]])
    assert run.at().evaluate("dye", edges, [[0], [1]]).tolist() == [[1, 0], [1, 0]]


@pytest.mark.slow
def test_convection_sets_in_between_rigid_plates_in_a_plane_and_a_volume():
    for dimension, grid in ((2, (16, 16)), (3, (16, 16, 16))):
        found = no_slip.onset(dimension, arch="cpu", map_grid=grid)
        assert found == pytest.approx(no_slip.ONSET, rel=5e-4)


@pytest.mark.slow
def test_steady_rolls_between_rigid_plates_carry_the_published_heat():
    found = no_slip.nusselt(5000, arch="cpu", map_grid=(48, 24), tolerance=0.02)
    assert found == pytest.approx(no_slip.NUSSELT[5000], rel=5e-4)


@pytest.mark.slow
def test_the_dipole_finds_a_grid_for_its_boundary_layer():
    peak = no_slip.dipole_peak(arch="cpu")
    assert peak == pytest.approx((no_slip.PEAK, no_slip.PEAK_TIME), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["f64", "f32"])
def test_mhd_under_a_sliding_lid_agrees_with_a_legendre_series(precision):
    def flux(x, y):
        return 0.2 * np.sin(np.pi * y / 2) * np.cos(x + 2)

    field = {"potential": flux, "mean_field": (0.3, 0), "resistivity": 0.03}
    model = no_slip.sliding_lid(cmm.MHD, viscosity=0.03, **field)
    series = no_slip.lid_series((20, 28), {"potential": flux}, diffusivity=0.03, mean_field=0.3)
    simulation, (x, y) = simulate(model, (64, 96), precision=precision).run(0.6), no_slip.PLACES
    for name, limit in (("velocity", 1e-4), ("vorticity", 1e-3), ("current", 3e-3)):
        found, exact = simulation.evaluate(name, x, y), series.run(0.6, 1e-3).evaluate(name, x, y)
        assert relative_error(found, exact) < limit
        assert (
            name == "current"
            or relative_error(found[..., [0, -1]], exact[..., [0, -1]]) < 3 * limit
        )


def test_on_a_wall_the_pressure_balances_the_viscosity_and_the_force():
    simulation, x = simulate(no_slip.sliding_lid(viscosity=0.1), (48, 32)).run(0.3), np.arange(6.0)
    pushed = no_slip.FORCE - 0.1 * simulation.evaluate("vorticity_gradient", x, 0)[1]
    assert relative_error(simulation.evaluate("pressure_gradient", x, 0)[0], pushed) < 0.01


@pytest.mark.slow
def test_a_force_in_a_rotating_volume_makes_ekman_layers():
    box = {"size": (1, 1, 1), "walls": "z", "no_slip": "z"}
    model = cmm.Euler(**box, rotation=(0, 0, 8), acceleration=(1, 0, 0), viscosity=1)
    k = np.sqrt(16j)  # of w = u + i v, for which 16 i w = 1 + w''
    exact = (1 - np.cosh(k * (Y - 0.5)) / np.cosh(k / 2)) / 16j
    simulation = simulate(model, (8, 8, 24)).run(1.2)
    u, v, _ = simulation.evaluate("velocity", 0.2, 0.7, Y)
    assert relative_error(np.array([u, v]), np.array([exact.real, exact.imag])) < 1e-4
    stress, row = np.tanh(k / 2) / k, simulation.diagnostics()
    found = row["wall_stress_xz_near"] + 1j * row["wall_stress_yz_near"]
    assert found == pytest.approx(stress, rel=1e-3)


@pytest.mark.slow
def test_a_closed_box_sticks_on_every_wall_and_decays_as_stokes_flow_does():
    """The lowest eigenvalue of the Stokes operator in a unit square is 52.3447."""
    box = {"size": (1, 1), "walls": "xy", "no_slip": "xy", "viscosity": 1}
    simulation = simulate(cmm.Euler(**box, stream_function="1e-3*sin(pi*x)*sin(pi*y)"), 32)
    early, late = (simulation.run(t).diagnostics()["kinetic_energy"] for t in (0.08, 0.1))
    assert math.log(early / late) / 0.04 == pytest.approx(52.3447, rel=2e-4)
    lid = cmm.Euler(**box | {"viscosity": 0.1}, wall_velocity=[(0, 0), ("sin(pi*x)^2", 0)])
    simulation = simulate(lid, 48).run(0.2)
    assert simulation.evaluate("velocity", Y, 1)[0] == pytest.approx(
        np.sin(np.pi * Y) ** 2, abs=1e-3
    )
    assert np.abs(simulation.evaluate("velocity", [[0], [1]], Y)).max() < 1e-3


def test_the_default_grid_holds_the_layer_of_a_sudden_start_or_is_refused():
    def cells(viscosity):
        model = cmm.Euler(**CHANNEL, viscosity=viscosity, wall_velocity=[(1, 0), (0, 0)])
        return cmm.Simulation(model, arch="cpu").numerics.map_grid

    assert cells(0.1) == (256, 128) and cells(1e-4)[0] == 256 and cells(1e-4)[1] > 300
    with pytest.raises(cmm.InputError, match="boundary layer on the walls in y is too fine"):
        cells(1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"viscosity": 0}, "needs a viscosity"),
        ({"no_slip": "x"}, 'walls = "xy"'),
        ({"no_slip": True}, 'no_slip = "y"'),
        ({"wall_velocity": [(0, 0), ("sin(t)", 0)]}, "depend on t"),
        ({"walls": None}, 'walls = "y"'),
        ({"no_slip": None, "wall_velocity": [(0, 0), (1, 0)]}, "needs no_slip"),
        ({"wall_velocity": (1, 0)}, r"as in \[\[0, 0\], \[1, 0\]\]"),
        ({"wall_velocity": [(0, 0), (0, 1)]}, "y component must be 0"),
        ({"wall_velocity": [(0, 0), ("x", 0)]}, "not periodic in x"),
        ({"walls": "xy", "wall_velocity": [(0, 0), (1, 0)]}, r"singular.*sin\(pi\*x/2\)\^2"),
        ({"stirring": {"wavenumber": 7, "power": 1}}, "stirring does not vanish on a wall"),
    ],
)
def test_what_cannot_stick_is_named(given, message):
    with pytest.raises(cmm.InputError, match=message):
        simulate(cmm.Euler(**CHANNEL | {"viscosity": 1} | given))


VULKAN = """
import numpy as np, taichi_cmm as cmm
model, device = cmm.load_case("rigid-plates").model, {"arch": "vulkan", "precision": "f32"}
simulation = cmm.Simulation(model, map_grid=(48, 24), dt=0.1, remap_threshold=2e-5, **device).run(2)
assert simulation.submaps > 1
np.save("found.npy", [simulation.sample(name, 9) for name in ("dye", "vorticity")])
"""


@pytest.mark.slow
def test_walls_on_vulkan_agree_with_the_cpu():
    assert b"bridge" in kernels_valid_for_metal(VULKAN)
    model = cmm.load_case("rigid-plates").model
    simulation = simulate(model, (48, 24), dt=0.1, remap_threshold=2e-5).run(2)
    for name, found in zip(("dye", "vorticity"), np.load("found.npy"), strict=True):
        assert relative_error(found, simulation.sample(name, 9)) < 1e-3
