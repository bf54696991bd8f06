"""Three dimensions, against exact solutions, the plane's solver and a spectral one."""

import numpy as np
import pytest
import scipy.integrate
from conftest import simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, orders, relative_error
from benchmarks.oracle import Oracle, Quantity
from taichi_cmm.grid import Grid
from taichi_cmm.spectral.fourier import Fourier

pytestmark = pytest.mark.usefixtures("resolved")


def abc(x, y, z):
    return (
        np.sin(z) + 0.6 * np.cos(y),
        0.8 * np.sin(x) + np.cos(z),
        0.6 * np.sin(y) + 0.8 * np.cos(x),
    )


def nodes(solution, n):
    return np.array(np.broadcast_arrays(*solution.grid(n).mesh()))


@pytest.mark.parametrize("seed", range(4))
def test_pruned_transforms_equal_numpys(seed):
    random = np.random.default_rng(seed)
    grid = Grid(tuple(random.integers(5, 20, 3).tolist()), CUBE)
    fourier, values = Fourier(grid, 1 + 3 * seed), random.normal(size=(3, *grid.shape))
    modes = tuple(np.round(k).astype(int) for k in fourier.wavevector)
    whole, kept = np.fft.rfftn(values, axes=(1, 2, 3), norm="forward"), fourier.forward(values)
    np.testing.assert_allclose(kept, whole[:, *modes], atol=1e-14)
    np.testing.assert_allclose(fourier.forward(fourier.inverse(kept)), kept, atol=1e-14)
    assert fourier.norm(kept) ** 2 == pytest.approx(fourier.mean(fourier.inverse(kept) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("idle", range(3))
def test_data_that_does_not_depend_on_one_axis_gives_the_planes_answer(idle):
    x, y = (idle + 1) % 3, (idle + 2) % 3
    options = {"dt": 0.0125, "velocity_cutoff": 0.8, "remap_threshold": 1e-8}
    plane = simulate(
        cmm.MHD(**ASYMMETRIC, mean_field=(0.3, -0.2)), 48, keep_helicity=False, **options
    )
    plane.run(0.2)

    def across(function):
        return lambda x, y, z: [
            function(*(x, y, z, x, y)[idle + 1 : idle + 3]) * (axis == idle) for axis in range(3)
        ]

    given = {name: across(function) for name, function in ASYMMETRIC.items()}
    size, cells = (np.roll(sides, idle) for sides in ([1, 2 * np.pi, 2 * np.pi], [8, 48, 48]))
    model = cmm.MHD(size=size, **given, mean_field=np.roll([0, 0.3, -0.2], idle))
    volume = simulate(model, cells, **options).run(0.2)
    points = np.random.default_rng(idle).uniform(0, 7, (3, 300))
    assert volume.submaps > 1
    for name in ("vorticity", "current", "magnetic_field"):
        expected, flat = np.zeros((3, 300)), plane.evaluate(name, points[x], points[y])
        expected[[x, y] if flat.ndim == 2 else idle] = flat
        assert relative_error(volume.evaluate(name, *points), expected) < 1e-3


@pytest.mark.parametrize("loss", [{}, {"drag": 0.4}, {"viscosity": 0.4}], ids=str)
def test_an_abc_flow_keeps_its_shape(loss):
    simulation = simulate(cmm.Euler(size=CUBE, velocity=abc, **loss), 24).run(1.0)
    expected = np.array(abc(*nodes(simulation, 11))) * np.exp(-sum(loss.values()))
    for name in ("vorticity", "velocity", "stream_function"):
        assert relative_error(simulation.sample(name, 11), expected) < 5e-4
    pressure = -(expected**2).sum(0) / 2
    assert relative_error(simulation.sample("pressure", 11), pressure - pressure.mean()) < 2e-3


def test_forcing_spins_up_an_abc_flow():
    simulation = simulate(cmm.Euler(size=CUBE, forcing=abc), 24).run(0.8)
    expected = 0.8 * np.array(abc(*nodes(simulation, 11)))
    assert relative_error(simulation.sample("vorticity", 11), expected) < 1e-3


@pytest.mark.slow
def test_an_electric_field_builds_a_force_free_one():
    def ramp(x, y, z, t):
        return 2 * t * np.array(abc(x, y, z))

    simulation = simulate(cmm.MHD(size=CUBE, potential_forcing=ramp), 16, dt=0.05).run(0.5)
    expected = 0.25 * np.array(abc(*nodes(simulation, 11)))
    for name in ("potential", "magnetic_field", "current"):
        assert relative_error(simulation.sample(name, 11), expected) < 1e-3
    assert simulation.diagnostics()["kinetic_energy"] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("loss", [(0, 0), (0.05, 0.05)], ids=str)
def test_an_oblique_alfven_wave_of_any_amplitude_is_exact(loss):
    size, mean_field, mean_flow = (2.0, 3.0, 4.0), (0.7, -0.4, 0.5), (0.2, 0.1, -0.3)
    k = 2 * np.pi * np.array([1, -1, 2]) / size
    one = np.cross(k, (0, 0, 1)) / np.hypot(*k[:2])
    other = np.cross(k, one) / np.linalg.norm(k)

    def wave(x, y, z, t=0.0):
        phase = k[0] * x + k[1] * y + k[2] * z + k @ np.subtract(mean_field, mean_flow) * t
        parts = [a * np.cos(phase) + b * np.sin(phase) for a, b in zip(one, other, strict=True)]
        return 0.4 * np.exp(-loss[0] * (k @ k) * t) * np.array(parts)

    means = {"mean_field": mean_field, "mean_flow": mean_flow}
    dissipation = dict(zip(("viscosity", "resistivity"), loss, strict=True))
    model = cmm.MHD(
        size=size, origin=(-1, 0, 5), velocity=wave, magnetic_field=wave, **means, **dissipation
    )
    simulation = simulate(model, 32).run(0.4)
    expected = wave(*nodes(simulation, 9), 0.4)
    for name, mean in (("velocity", mean_flow), ("magnetic_field", mean_field)):
        varying = simulation.sample(name, 9) - np.reshape(mean, (3, 1, 1, 1))
        assert relative_error(varying, expected) < 3e-3


@pytest.mark.slow
@pytest.mark.warned("outgrown")
def test_time_steps_are_of_third_order():
    model, settings = cmm.MHD(size=CUBE, **ASYMMETRIC_3D), {"velocity_cutoff": 0.4, "remap": "off"}
    *coarse, finest = (
        simulate(model, 24, dt=0.2 / steps, **settings).run(0.2).sample("vorticity", 9)
        for steps in (6, 12, 48)
    )
    assert orders([relative_error(values, finest) for values in coarse])[0] > 2.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"keep_helicity": True},
        {"cache": False},
        {"source_grid": 36},
        {"viscosity": 0.05},
        {"resistivity": 0.05},
        {"viscosity": 0.02, "resistivity": 0.05},
    ],
    ids=str,
)
def test_mhd_without_symmetry_equals_the_spectral_solution(more):
    loss = {key: value for key, value in more.items() if key in cmm.MHD.keywords()}
    options = {key: value for key, value in more.items() if key not in loss}
    model = cmm.MHD(size=CUBE, **ASYMMETRIC_3D, **loss)
    simulation = simulate(model, 32, remap_threshold=4e-7, **options).run(0.15)
    reference = Oracle.of(36, **ASYMMETRIC_3D, **loss).run(0.15)
    assert simulation.submaps > 1
    for name in ("velocity", "magnetic_field", "vorticity", "current"):
        assert relative_error(simulation.sample(name, 13), reference.sample(name, 13)) < 2e-3
    history = simulation.history
    assert len(model.invariants) == (3 if not loss else 2 if "resistivity" not in loss else 1)
    for invariant in model.invariants:
        values = sum(history[name] for name in invariant.split(" + "))
        assert abs(values[0]) > 0.1 and values[-1] == pytest.approx(values[0], rel=2e-4)


@pytest.mark.slow
def test_taylor_green_has_the_reference_enstrophy_and_warns_when_unresolved():
    simulation = cmm.Simulation(cmm.load_case("taylor-green").model, "quick", arch="cpu")
    for time, enstrophy in ((1, 0.4169088), (2, 0.57434)):
        assert simulation.run(time).diagnostics()["enstrophy"] == pytest.approx(enstrophy, 1e-3)
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        simulation.run(4).history  # noqa: B018


def test_a_flow_far_beyond_its_grid_is_stopped_before_it_gains_energy():
    simulation = simulate(cmm.Euler(size=CUBE, velocity=ASYMMETRIC_3D["velocity"]), 16)
    first = simulation.diagnostics()["total_energy"]
    with pytest.warns(cmm.ResolutionWarning), pytest.raises(cmm.RunError, match="closure"):
        for _ in range(200):  # with no rows of diagnostics
            simulation.step()
    assert simulation.diagnostics()["total_energy"] < 1.02 * first


def test_the_energy_flux_is_the_rate_at_which_the_spectral_solution_moves_energy():
    solution = simulate(cmm.MHD(size=CUBE, **ASYMMETRIC_3D), 16).run(0.1)
    reference = Oracle.of(24, **ASYMMETRIC_3D)
    within = [reference.run(time).shells()[1][:3].sum() for time in (0.095, 0.105)]
    assert solution.energy_flux()["flux"][2] == pytest.approx(-np.diff(within)[0] / 0.01, 1e-2)
    spectra = solution.spectra()
    assert (spectra["kinetic"] + spectra["magnetic"])[:3].sum() == pytest.approx(
        np.mean(within), 1e-3
    )


@pytest.mark.slow
def test_tracers_particles_and_stretching_follow_a_given_flow():
    def velocity(x, y, z, t):
        return np.cos(t) * np.array(abc(x, y, z))

    tracers = {"dye": "sin(x + y) * cos(z)", "aged": {"source": "cos(y - z)"}}
    model = cmm.Advection(size=CUBE, velocity=velocity, tracers=tracers)
    simulation = simulate(model, 32, remap_threshold=1e-6).run(1.0)
    assert simulation.submaps > 1

    def rates(t, state):
        x, y, z, _ = state.reshape(4, -1)
        return np.append(velocity(x, y, z, t), np.cos(y - z))

    def followed(points):
        first = np.append(points, 0 * points[0])
        path = scipy.integrate.solve_ivp(rates, (0, 1), first, rtol=1e-11, atol=1e-11)
        return path.y[:, -1].reshape(4, -1)

    start = np.random.default_rng(1).uniform(0, 6, (3, 40))
    *end, age = followed(start)
    for name, where, expected in (
        ("forward_map", start, end),
        ("backward_map", end, start),
        ("dye", end, np.sin(start[0] + start[1]) * np.cos(start[2])),
        ("aged", end, age),
    ):
        np.testing.assert_allclose(simulation.evaluate(name, *where), expected, atol=1e-3)
    steps = 1e-5 * np.eye(3)[..., None]
    jacobians = np.transpose(
        [(followed(start + s) - followed(start - s))[:3] / 2e-5 for s in steps]
    )
    exponents = np.log(np.linalg.norm(jacobians, 2, axis=(1, 2)))
    np.testing.assert_allclose(simulation.evaluate("forward_ftle", *start), exponents, atol=2e-3)
    for name in tracers:
        ahead, behind = (
            [simulation.evaluate(name, *start + s * d) for d in steps] for s in (1, -1)
        )
        gradient = simulation.evaluate(f"{name}_gradient", *start)
        np.testing.assert_allclose(gradient, np.subtract(ahead, behind) / 2e-5, atol=1e-6)


def test_a_diffusing_tracer_drifts_and_decays():
    tracers = {"dye": {"initial": "sin(x + 2*y - z)", "diffusivity": 0.1}}
    model = cmm.Advection(size=CUBE, velocity=(0.5, 0, 1), tracers=tracers)
    simulation = simulate(model, 24).run(1.0)
    x, y, z = nodes(simulation, 9)
    expected = np.exp(-0.6) * np.sin(x + 2 * y - z + 0.5)
    assert relative_error(simulation.sample("dye", 9), expected) < 1e-3


class Rotating(cmm.Euler):
    valid_dimensions = (3,)

    def __init__(self, *, rate, **fluid):
        super().__init__(**fluid)
        self.rate = rate

    def sources(self, fields, fourier):
        velocity = fourier.curl(self.stream_function(fields, fourier))
        return {"vorticity": 2j * self.rate * fourier.kz * velocity}


def test_a_users_equation_makes_inertial_waves_and_is_read_without_its_class(monkeypatch):
    model = Rotating(size=CUBE, velocity=("cos(z)", "-sin(z)", 0), rate=1.5)
    run = cmm.record(simulate(model, 16), 0.5, "run")
    monkeypatch.delitem(cmm.Model.registry, "rotating")
    z = nodes(run.at(), 7)[2]
    for solution in (run.at(), cmm.open_run("run").at()):
        for name in ("velocity", "vorticity"):
            expected = np.array([np.cos(z + 1.5), -np.sin(z + 1.5), 0 * z])
            assert relative_error(solution.sample(name, 7), expected) < 2e-3


@pytest.mark.slow
def test_a_gathered_torque_is_right_between_the_nodes():
    """Its potential is mostly a gradient, which the map winds up long before the vorticity."""

    def buoyancy(x, y, z):
        return np.sin(x) * np.cos(y + z)

    at_rest = Quantity(lambda *mesh: np.zeros((3, *mesh[0].shape)))
    exact = Oracle((64,) * 3, CUBE, {"velocity": at_rest, "buoyancy": Quantity(buoyancy)})
    exact = exact.run(2.75, longest=0.1).sample("vorticity", 25)
    simulation = cmm.Simulation(cmm.Boussinesq(size=CUBE, buoyancy=buoyancy), "quick", arch="cpu")
    assert relative_error(simulation.run(2.75).sample("vorticity", 25), exact) < 0.01


def test_a_faint_forced_wave_on_a_mean_field_is_right_and_draws_no_warning():
    def field(*mesh):
        return np.multiply.outer([0.3, 0, 1], np.ones_like(mesh[0]))

    def induction(x, y, z):
        return np.multiply.outer([0, 1e-6, -3e-6], np.cos(3 * y + z))

    quantities = {
        "velocity": Quantity(lambda *mesh: np.zeros((3, *mesh[0].shape)), 0.05),
        "magnetic_field": Quantity(field, 0.05, source=induction, envelope=np.cos),
    }
    exact = Oracle((12,) * 3, CUBE, quantities).run(0.6, longest=0.05).sample("vorticity", 12)
    forcing = ("1e-6*cos(t)*sin(3*y + z)", 0, 0)
    model = cmm.MHD(
        size=CUBE,
        mean_field=(0.3, 0, 1),
        potential_forcing=forcing,
        viscosity=0.05,
        resistivity=0.05,
    )
    assert relative_error(simulate(model, 20).run(0.6).sample("vorticity", 12), exact) < 0.005
