"""Equations written outside the package, with its public names alone."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import SMALL, finish, simulate, spawn

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, relative_error
from benchmarks.oracle import Oracle

SOURCE = """
import taichi_cmm as cmm

class HasegawaMima(cmm.Model):
    def __init__(self, *, q, beta=1.0, radius=1.0, damping=0.0, **domain):
        super().__init__(**domain)
        self.radius = radius
        self.carry("q", q, slope=(0, beta), damping=damping, label="potential vorticity")
        self.derive("shear", "q", lambda dx, dy, laplacian: dy)

    def stream_function(self, fields, fourier):
        return fields.spectrum("q") / (fourier.k**2 + self.radius**-2)
"""


@pytest.fixture
def hasegawa_mima(monkeypatch):
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))
    Path("waves.py").write_text(SOURCE)
    names = {"__name__": "waves"}
    exec(SOURCE, names)
    return names["HasegawaMima"]


class Dragged(cmm.Euler):
    def __init__(self, drag=0.2, **fluid):
        super().__init__(**fluid)
        self.drag = drag

    def sources(self, fields, fourier):
        return {"vorticity": -self.drag * fields.spectrum("vorticity")}


@pytest.mark.parametrize(("amplitude", "damping"), [(1, 0), (1e-4, 0), (1, 0.7)])
def test_a_rossby_wave_has_its_frequency(hasegawa_mima, amplitude, damping):
    model = hasegawa_mima(q=f"{amplitude}*cos(2*x + y)", beta=3, radius=0.5, damping=damping)
    simulation = simulate(model, 64).run(6.0)
    (x, y), frequency = simulation.grid().mesh(), -3 * 2 / (2**2 + 1 + 0.5**-2)
    phase, size = 2 * x + y - frequency * 6, amplitude * np.exp(-6 * damping)
    assert relative_error(simulation.sample("q"), size * np.cos(phase)) < 1e-3
    assert relative_error(simulation.sample("shear") - 3, -size * np.sin(phase)) < 2e-3


def test_a_subclass_keeps_its_sources_and_its_parameters_through_a_resume():
    cmm.record(simulate(Dragged(1.0, vorticity="cos(x)")), 0.5, "run")
    assert 'model = "dragged"' in Path("run/settings.toml").read_text()
    with pytest.raises(cmm.InputError, match=r"drag \(0.2 for 1.0\)"):
        cmm.resume("run", 1, model=Dragged(vorticity="cos(x)"))
    run = cmm.resume("run", 1)
    assert run.at().evaluate("vorticity", 0, 0) == pytest.approx(np.exp(-1), rel=1e-3)
    assert run.model.invariants == ()


def test_a_stiff_source_sets_the_step():
    simulation = simulate(Dragged(200.0, vorticity="cos(x)")).run(0.02)
    assert simulation.evaluate("vorticity", 0, 0) == pytest.approx(np.exp(-4), rel=1e-2)


@pytest.mark.slow
def test_a_run_is_read_without_its_class_and_resumed_with_it(hasegawa_mima):
    model = hasegawa_mima(q=ASYMMETRIC["vorticity"], beta=2, radius=3, tracers={"dye": "x > 2"})
    whole = cmm.record(simulate(model), 0.4, "whole", snapshot_every=0.2)
    cmm.record(simulate(model), 0.2, "run", snapshot_every=0.2)
    script = """
import numpy as np, sys, taichi_cmm as cmm
from taichi_cmm.cli import main
statuses = [main(line.split()) for line in sys.argv[1:4]]
solution = cmm.open_run("run", arch="cpu").at()
np.savez("read", **{name: solution.sample(name) for name in ("q", "shear", "dye", "velocity")})
print(statuses, main(sys.argv[4].split()))
"""
    lines = "info run", "plot run --n 32 --arch cpu", "resume run --t-end 0.4"
    resuming = f"{lines[-1]} --model waves.py:HasegawaMima"
    _, output = finish(spawn(sys.executable, "-c", script, *lines, resuming))
    assert "[0, 0, 2] 0" in output and "--model FILE.py:HasegawaMima" in output, output
    for name, values in np.load("read.npz").items():
        np.testing.assert_allclose(values, whole.at(0.2).sample(name), atol=1e-8)
    np.testing.assert_array_equal(cmm.open_run("run").at().sample("q"), whole.at().sample("q"))


def test_a_case_file_names_a_users_model(hasegawa_mima, command):
    del cmm.Model.registry["hasegawa_mima"]
    Path("case.toml").write_text('model = "hasegawa_mima"\nt_end = 0.1\n[initial]\nq = "sin(x)"')
    assert "--model FILE.py:CLASS" in command("run", "case.toml", *SMALL, status=2)
    shutil.copy("waves.py", "other.py")
    assert "Reached t = 0.1" in command(
        "run", "case.toml", *SMALL, "--model", "other.py:HasegawaMima"
    )


def test_derived_fields_and_the_force_follow_a_source_on_the_potential():
    class Resistive(cmm.MHD):
        def sources(self, fields, fourier):
            diffusion = -0.02 * fourier.k**2 * fields.spectrum("potential")
            return super().sources(fields, fourier) | {"potential": diffusion}

    simulation = simulate(Resistive(**ASYMMETRIC), 64, velocity_cutoff=0.8, remap_threshold=1e-7)
    reference = Oracle.of(128, **ASYMMETRIC, resistivity=0.02).run(0.2)
    assert simulation.run(0.2).submaps > 2
    for field in ("vorticity", "current"):
        assert relative_error(simulation.sample(field, 50), reference.sample(field, 50)) < 2e-3


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (lambda fields: {"vorticty": fields.spectrum("vorticity")}, "which it does not carry"),
        (lambda fields: {"vorticity": fields["vorticity"]}, "returns spectra"),
        (lambda fields: {"vorticity": fields.spectrum("velocity")}, "only its carried fields"),
        (
            lambda fields: {"vorticity": fields.spectrum("vorticity")} if fields.time else {},
            "none at",
        ),
    ],
)
def test_mistakes_in_an_equation_are_named(sources, cause):
    class Mistaken(cmm.Euler):
        def sources(self, fields, fourier):
            return sources(fields)

    with pytest.raises(cmm.InputError, match=cause):
        simulate(Mistaken(vorticity="cos(x)")).run(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"source_grid": 48}], ids=str)
def test_many_sources_stay_apart_through_a_resume(options):
    tracers = {f"c{n}": {"source": f"{n}*cos(y)"} for n in range(6)}
    model = cmm.MHD(stream_function="sin(y)", potential="cos(y)", tracers=tracers)
    cmm.record(simulate(model, remap_threshold=1e-16, **options), 0.1, "run")
    solution = cmm.resume("run", 0.2).at()
    found = [solution.evaluate(name, 1, 2) for name in tracers]
    np.testing.assert_allclose(found, 0.2 * np.arange(6) * np.cos(2), atol=1e-5)


def test_a_subclass_of_advection_may_add_a_source():
    class Heated(cmm.Advection):
        def sources(self, fields, fourier):
            x, y = fourier.grid.mesh(fourier.rows)
            return {"c": fourier.forward(np.cos(x) + 0 * y)}

    simulation = simulate(Heated(velocity=(1, 0), tracers={"c": 0})).run(1)
    assert simulation.evaluate("c", 1, 0) == pytest.approx(np.sin(1), rel=1e-3)


def test_a_model_may_change_what_it_is_handed_in_place():
    class Rubbed(cmm.MHD):
        def sources(self, fields, fourier):
            sources, friction = super().sources(fields, fourier), fields.spectrum("vorticity")
            friction *= -0.5
            sources["vorticity"] += friction
            return sources

    mine, theirs = (
        simulate(model, 48).run(0.2).sample("vorticity")
        for model in (Rubbed(**ASYMMETRIC), cmm.MHD(**ASYMMETRIC, drag=0.5))
    )
    assert relative_error(mine, theirs) < 2e-3


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ({"sources": lambda *_: None}, "sources must return a dict"),
        ({"sources": lambda *_: {"vorticity": 1.0}}, "sources returns 1.0"),
        ({"stream_function": lambda _, fields, __: fields["vorticity"]}, "stream_function mixes"),
        ({"diagnostics": lambda _, fields, __: {"w": fields["vorticity"]}}, "dict of numbers"),
        ({"velocity": 0.1}, "self.velocity, which is a method"),
        ({"velocity": lambda _, fields, __: [0]}, "a spectrum for each axis"),
        ({"stream_function": lambda *_: {"upper": 0}}, "for each of the flows: 'main'"),
        ({"flow": lambda *_: None}, "never calls. Return its sources"),
        ({"first_forecast": lambda *_: None}, "never calls. Include a `cmm.Variable`"),
        ({"valid_dimensions": (3,)}, "three-dimensional"),
    ],
)
def test_the_usual_slips_in_a_new_model_are_named(slip, cause):
    with pytest.raises(cmm.InputError, match=cause):
        simulate(type("Slipped", (cmm.Euler,), {"name": "", **slip})(vorticity="cos(x)")).run(0.1)


def test_what_needs_a_runs_class_says_so():
    class Solving(cmm.Euler):
        def __init__(self, **fluid):
            super().__init__(**fluid)
            self.solve("doubled", lambda fields, _: 2 * fields["vorticity"])

    cmm.record(simulate(Solving(vorticity="cos(x)")), 0.1, "run")
    del cmm.Model.registry["solving"]
    solution = cmm.open_run("run").at()
    with pytest.raises(cmm.InputError, match="doubled needs the run's class"):
        solution.sample("doubled")
    with pytest.warns(cmm.InputWarning, match="only the velocity"):
        solution.spectra()


def test_a_term_that_is_switched_on_is_found_in_a_run_from_rest():
    class Braked(cmm.Euler):
        def sources(self, fields, fourier):
            return {"vorticity": -5 * (3 < fields.time < 3.2) * fields.spectrum("vorticity")}

    vorticity = simulate(Braked(forcing="1e-3*cos(x)")).run(5).evaluate("vorticity", 0, 0)
    assert vorticity == pytest.approx(1e-3 * (2.8 * np.exp(-1) + 0.2 + 1.8), rel=2e-3)


def test_a_source_of_one_coordinate_is_right_or_named_as_too_fine():
    class Forced(cmm.Euler):
        k = 1

        def sources(self, fields, fourier):
            return {
                "vorticity": fourier.forward(np.cos(self.k * fourier.grid.mesh(fourier.rows)[0]))
            }

    assert simulate(Forced()).run(0.1).evaluate("vorticity", 0, 1) == pytest.approx(0.1, rel=1e-3)
    Forced.k = 14
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        simulate(Forced(vorticity="cos(x)")).run(0.1)
