"""Users' equations with several flows, flows of their own, variables and terms."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import SMALL, simulate
from scipy.integrate import solve_ivp

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, relative_error
from benchmarks.shared_runs import Species

pytestmark = pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")
SHEARS = """
import taichi_cmm as cmm

class Shears(cmm.Model):
    def __init__(self, *, speed=1.0, **common):
        super().__init__(**common)
        self.carry("a", "cos(y)", flow="along")
        self.carry("b", "cos(x)", flow="across")
        self.mean_flow = {"across": (0, speed)}

    def stream_function(self, fields, fourier):
        return {"along": -fields.spectrum("a"), "across": fields.spectrum("b")}
"""
TRACERS = {"dye": "sin(x + y)", "ink": {"initial": "sin(x + y)", "flow": "across"}}


@pytest.fixture
def shears(monkeypatch):
    """Its flows are (sin y, 0) and (0, speed + sin x)."""
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))
    Path("shears.py").write_text(SHEARS)
    names = {"__name__": "shears"}
    exec(SHEARS, names)
    return names["Shears"]


def own(model, **parts):
    """A class without a name, so that it is not registered."""
    return type("Own", (model,), {"name": "", **parts})


def test_each_flow_moves_its_own_fields_particles_and_maps(shears):
    simulation = simulate(shears(speed=0.5, tracers=TRACERS), 48)
    simulation.track([(1, 2)], flow="across", fields=["velocity"])
    simulation.run(1.5)
    x, y = simulation.model.domain.scattered(50)
    along, across = np.array([np.sin(y), 0 * y]), np.array([0 * x, 0.5 + np.sin(x)])
    for flow, velocity, tracer in ((None, along, "dye"), ("across", across, "ink")):
        feet = np.array([x, y]) - 1.5 * velocity
        shear = 1.5 * np.abs(np.cos(x if flow else y))
        expected = {
            "velocity": velocity,
            "velocity_y": velocity[1],
            "backward_map": feet,
            "forward_map": np.array([x, y]) + 1.5 * velocity,
            "ftle": np.arcsinh(shear / 2) / 1.5,
            tracer: np.sin(feet.sum(0)),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(
                simulation.evaluate(name, x, y, flow=flow), values, atol=1e-4
            )
    tracks = simulation.tracks
    assert tracks["y"][-1, 0] == pytest.approx(2 + 1.5 * (0.5 + np.sin(1)), abs=1e-4)
    assert simulation.plot("velocity", 16).images and max(cmm.verify(simulation).values()) < 1e-3
    assert simulation.peak("velocity", flow="across")[0] == pytest.approx(np.pi / 2, abs=0.05)
    assert "flow across" in simulation.plot("ftle", 16, flow="across").get_title()
    with pytest.raises(cmm.InputError, match="Did you mean 'across'"):
        simulation.sample("ftle", flow="acros")


@pytest.mark.slow
def test_several_flows_are_stored_resumed_and_read_without_their_class(shears, command):
    Path("case.toml").write_text(
        'model = "shears"\n[tracers]\nink = {initial = "sin(x + y)", flow = "across"}\n'
        '[particles]\ngrid = 2\nflow = "across"\n[numerics]\nmap_tolerance = 1e-9'
    )
    run = ["run", "case.toml", *SMALL, "--snapshot-every", "0.5"]
    command(*run, "--t-end", "1", "--out", "whole")
    command(*run, "--t-end", "0.5", "--out", "parts")
    command("resume", "parts", "--t-end", "1", "--memory-budget", "1kB")
    for file in ("snapshots.nc", "particles.nc"):
        xarray.testing.assert_equal(
            *(xarray.load_dataset(f"{n}/{file}") for n in ("parts", "whole"))
        )
    assert len(cmm.open_run("parts").at().state.flows["across"].stack) > 2
    del cmm.Model.registry["shears"]
    command("sample", "parts", "--field", "velocity", "--flow", "across", "--n", "8", "-o", "u.npy")
    x = np.arange(8) * np.pi / 4
    np.testing.assert_allclose(np.load("u.npy")[1, :, 0], 1 + np.sin(x), atol=1e-4)
    command("plot", "parts", "--field", "ftle", "--flow", "across", "--n", "16", "-o", "f.png")
    command("track", "parts", "--grid", "2", "--flow", "across", "-o", "tracks.nc")
    after, during = (xarray.load_dataset(f).y[-1] for f in ("tracks.nc", "parts/particles.nc"))
    np.testing.assert_allclose(after, during, atol=1e-6)


@pytest.mark.slow
def test_a_flow_has_its_own_ranges_and_grid():
    """The reference is the same plasma, split into exact shifts by a Fourier method."""
    x, dt = np.arange(32) * np.pi / 8, 0.01
    ranges = {"electrons": np.arange(-64, 64) / 8, "ions": np.arange(-64, 64) / 16}
    f = {
        "electrons": np.outer(1 + 0.1 * np.cos(x / 2), np.exp(-(ranges["electrons"] ** 2) / 2)),
        "ions": np.outer(2 + 0 * x, np.exp(-2 * ranges["ions"] ** 2)),
    }

    def shifted(values, axis, distance, cell):
        k = np.expand_dims(2 * np.pi * np.fft.fftfreq(values.shape[axis], cell), 1 - axis)
        return np.fft.ifft(
            np.fft.fft(values, axis=axis) * np.exp(-1j * k * distance), axis=axis
        ).real

    for step in range(200):
        f = {n: shifted(f[n], 0, v * dt / 2, x[1]) for n, v in ranges.items()}
        charge = np.fft.rfft(f["ions"].sum(1) / 16 - f["electrons"].sum(1) / 8) / np.sqrt(2 * np.pi)
        field = np.fft.irfft(np.r_[0, charge[1:] / (0.5j * np.arange(1, 17))])[:, None]
        wind = 0.1 * (1 - np.exp(-(step + 0.5) * dt))
        for (n, v), ratio in zip(ranges.items(), (-1, 0.25), strict=True):
            f[n] = shifted(
                shifted(f[n], 1, (ratio * field + wind) * dt, v[1] - v[0]), 0, v * dt / 2, x[1]
            )
    run = cmm.record(simulate(Species(), (32, 128)), 2, "run")
    for name, exact in f.items():
        found = np.sqrt(2 * np.pi) * run.at().sample(name, exact.shape)
        assert relative_error(found - found.mean(0), exact - exact.mean(0)) < 5e-3
    snapshots = xarray.load_dataset("run/snapshots.nc")
    assert snapshots.ions.dims == ("time", "x", "v_heavy") and snapshots.v_heavy[0] == -4
    assert len(snapshots.v_heavy) == 0.75 * len(snapshots.v)
    assert run.at().plot("ions", 16).get_ylim()[1] == pytest.approx(4, abs=0.3)


def test_a_flow_may_have_divergence():
    def velocity(x, y, t):
        return np.sin(x) * np.cos(t) + 0.5 * np.cos(y), 0.7 * np.sin(x + y)

    def spectra(self, fields, fourier):
        return [fourier.forward(u) for u in velocity(*fourier.grid.mesh(fourier.rows), fields.time)]

    model = own(cmm.Model, velocity=spectra)(tracers={"dye": "sin(x - y)"})
    simulation = cmm.Simulation(model, "quick", arch="cpu").run(3)
    points = np.array(model.domain.scattered(100))
    path = solve_ivp(
        lambda t, p: np.ravel(velocity(*p.reshape(2, -1), t)), (3, 0), points.ravel(), rtol=1e-9
    )
    x, y = path.y[:, -1].reshape(2, -1)
    assert relative_error(simulation.evaluate("dye", *points), np.sin(x - y)) < 1e-3
    assert 1 < simulation.submaps < 6


@pytest.mark.slow
def test_a_wave_needs_no_hint_to_be_stable():
    class Drift(cmm.Model):
        name = ""

        def __init__(self):
            super().__init__()
            self.carry("q", "cos(2*x)")

        def stream_function(self, fields, fourier):
            return 0 * fields.spectrum("q")

        def sources(self, fields, fourier):
            return {"q": -1j * fourier.kx * fields.spectrum("q")}

    simulation, x = cmm.Simulation(Drift(), arch="cpu").run(3), np.linspace(0, 6, 200)
    np.testing.assert_allclose(simulation.evaluate("q", x, 0), np.cos(2 * (x - 3)), atol=1e-3)
    assert simulation.steps < 300


@pytest.mark.slow
def test_an_unstable_step_is_remembered(monkeypatch):
    from taichi_cmm.solver import step

    tries, advance = [], step.advance
    monkeypatch.setattr(step, "advance", lambda *given: tries.append(1) or advance(*given))
    model = cmm.MHD(velocity=("sin(y)", 0), mean_field=(1, 0))
    steps = cmm.Simulation(model, "quick", arch="cpu").run(10).steps
    assert len(tries) < 1.2 * steps < 350  # a third of all tries are rejected if it is not


def test_a_variable_obeys_its_equation_and_moves_the_fluid():
    class Sloshing(cmm.Euler):
        name = ""

        def __init__(self):
            super().__init__(vorticity="cos(x)")
            self.include(cmm.Variable("current", (1, 0), self.turning))

        def turning(self, fields, fourier):
            u, v = fields.variables["current"]
            return 3 * v, -3 * u

        def uniform_flow(self, fields, fourier):
            return fields.variables["current"]

    simulation = simulate(Sloshing()).run(2)
    assert simulation.evaluate("vorticity", 1, 0) == pytest.approx(np.cos(1 - np.sin(6) / 3), 1e-3)
    assert simulation.evaluate("velocity_x", 1, 0) == pytest.approx(np.cos(6), rel=1e-3)


class Listed(cmm.Model):
    """MHD, from the public terms alone."""

    name, valid_dimensions, may_grow = "", (2, 3), True

    def __init__(self, w, b, terms=(), **domain):
        super().__init__(**domain)
        is_volume = self.dimension == 3
        self.carry("w", w, vector=is_volume, energy=-2)
        self.carry("b", b, vector=is_volume, energy=0 if is_volume else 2)
        self.stress = self.include(cmm.MagneticStress("b", vorticity="w"))
        for term in terms:
            self.include(term)

    def stream_function(self, fields, fourier):
        return fourier.inverse_k2 * fields.spectrum("w")

    def sources(self, fields, fourier):
        return {"w": self.stress.torque(fields)}


@pytest.mark.slow
@pytest.mark.parametrize("is_turbulent", [False, True])
def test_a_users_model_that_lists_the_terms_is_the_built_in_one(is_turbulent):
    stirring = {"wavenumber": 3, "power": 1}
    terms = [cmm.EnergyBudget(), cmm.Closure(), cmm.Stirring("w", **stirring)] * is_turbulent
    models = (
        Listed(ASYMMETRIC["vorticity"], ASYMMETRIC["potential"], terms),
        cmm.MHD(**ASYMMETRIC, closure=is_turbulent, stirring=stirring if is_turbulent else None),
    )
    with pytest.warns(cmm.ResolutionWarning):
        listed, built_in = (simulate(model, 48, dt=0.01).run(1) for model in models)
    assert relative_error(listed.sample("b"), built_in.sample("potential")) < 1e-4
    for name in ("dissipated_energy", "injected_energy") if is_turbulent else ():
        assert listed.diagnostics()[name] == pytest.approx(built_in.diagnostics()[name], rel=1e-3)


@pytest.mark.slow
def test_a_users_model_may_carry_vectors():
    field = ASYMMETRIC_3D["magnetic_field"]
    listed = simulate(Listed((0, 0, "cos(x + y)"), field, size=CUBE), 24).run(0.1)
    model = cmm.MHD(size=CUBE, vorticity=(0, 0, "cos(x + y)"), magnetic_field=field)
    built_in = simulate(model, 24).run(0.1)
    assert relative_error(listed.sample("w", 9), built_in.sample("vorticity", 9)) < 1e-3


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda m: m.carry("c", flow="up per"), "cannot be named"),
        (lambda m: m.define_flow("x"), "velocity_x has a meaning"),
        (lambda m: setattr(m, "mean_flow", {"mian": (1, 0)}), "Did you mean 'main'"),
        (lambda m: setattr(m.carried["vorticity"], "energy", None), "carried with an `energy`"),
        (lambda m: m.solve("s", lambda f, _: f.spectrum("vorticity")), "fourier.inverse"),
        (lambda m: m.define_flow("main"), "exists already"),
        (lambda m: m.carry("c", (0, 0), vector=True), "only in a volume"),
        (lambda m: m.include(cmm.Closure), "takes a term"),
        (lambda m: m.include(cmm.Closure("vorticty")), "Did you mean 'vorticity'"),
        (lambda m: m.include(cmm.Variable("v", 0, lambda f, _: f["vorticity"])), "fourier.mean"),
        (lambda m: m.carry("c", flow="lower"), "for each of the flows: 'main', 'lower'"),
        (lambda m: m.define_flow("thin", resolution=0.1), "fewer than 8 cells"),
    ],
)
def test_mistakes_in_a_declaration_are_named(declare, cause):
    with pytest.raises(cmm.InputError, match=cause):
        declare(model := own(cmm.Euler)(vorticity="cos(x)"))
        simulate(model).to_xarray([*model.catalogue.solved], 8)


def test_a_tracer_must_name_a_flow_that_there_is():
    with pytest.raises(cmm.InputError, match="unknown flow 'lower'"):
        simulate(cmm.Euler(tracers={"dye": {"initial": "sin(x)", "flow": "lower"}}))


def test_a_term_that_a_stored_run_would_lose_is_refused():
    model = cmm.Euler(vorticity="cos(x)")
    model.include(cmm.Stirring("vorticity", wavenumber=2, power=1))
    with pytest.raises(cmm.InputError, match="would lose the term Stirring"):
        cmm.record(simulate(model), 0.1, "run")
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_variable_may_read_the_field_of_a_volume():
    class Summing(cmm.MHD):
        name, valid_dimensions = "", (3,)

        def __init__(self):
            super().__init__(size=("2*pi",) * 3, magnetic_field=("sin(z)", "cos(z)", 0))
            self.include(cmm.Variable("sum", 0.0, self.squared_field))

        def squared_field(self, fields, fourier):
            return fourier.norm(fields.spectrum("magnetic_field")) ** 2

        def diagnostics(self, fields, fourier):
            return {"sum": float(fields.variables["sum"])}

    assert simulate(Summing(), 12).run(0.2).diagnostics()["sum"] == pytest.approx(0.2, rel=1e-3)
