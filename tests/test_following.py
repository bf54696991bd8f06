"""The forward map, trajectories, material lines, and the fields that are solved for."""

from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import xarray
from conftest import ROOT, SMALL, simulate
from PIL import Image

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, relative_error

SEEDS = np.random.default_rng(0).uniform(-3, 9, (40, 2))
FLOWS = {
    "cells": lambda x, y, t: (np.sin(x + 1) * np.cos(y) + 0.2, -np.cos(x + 1) * np.sin(y)),
    "swirl": lambda x, y, t: (
        np.cos(t / 4) * np.sin(x / 2) ** 2 * np.sin(y),
        -np.cos(t / 4) * np.sin(x) * np.sin(y / 2) ** 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_trajectories_equal_an_ode_solvers_both_ways_through_many_submaps(name):
    model = cmm.Advection(velocity=FLOWS[name], tracers={"dye": "sin(x)"})
    run = cmm.record(
        simulate(model, 96, dt=0.02, remap_threshold=1e-12), 3, "run", snapshot_every=0.5
    )
    tracks = cmm.track(run, SEEDS, time=1, fields="dye")
    assert run.at().submaps >= 20

    def rate(t, positions):
        return np.ravel(FLOWS[name](*positions.reshape(2, -1), t))

    for index in (0, 1, 3, 6):
        exact = scipy.integrate.solve_ivp(
            rate, (1, run.times[index]), SEEDS.T.ravel(), rtol=1e-11, atol=1e-12
        )
        np.testing.assert_allclose(tracks.positions[:, index].ravel(), exact.y[:, -1], atol=1e-4)
    np.testing.assert_allclose(tracks["dye"] - np.sin(tracks["x"][0]), 0, atol=1e-10)


def test_the_backward_map_undoes_the_forward_map_and_stretches_as_much(stored_run):
    solution = cmm.open_run(stored_run).at()
    there, nodes = solution.sample("forward_map", 150), solution.grid(150).mesh()
    np.testing.assert_allclose(
        solution.evaluate("backward_map", *there), np.broadcast_arrays(*nodes), atol=1e-12
    )
    # Area is kept, so a map and its inverse have the same largest singular value.
    np.testing.assert_allclose(
        solution.sample("forward_ftle", 150), solution.evaluate("ftle", *there), atol=1e-4
    )
    potential = cmm.track(stored_run, SEEDS, fields=["potential"])["potential"]
    np.testing.assert_allclose(potential - potential[0], 0, atol=1e-11)


def test_one_strongly_wound_submap_and_a_run_of_format_1_are_inverted():
    model = cmm.Advection(stream_function="3*sin(x)*sin(y) + cos(2*y + 1)", tracers={"a": 1})
    wound = simulate(model, 256, remap="off", cfl=4).run(1.2)
    for solution in (wound, cmm.open_run(ROOT / "tests" / "stored" / "format-1").at()):
        there = solution.evaluate("forward_map", *SEEDS.T)
        np.testing.assert_allclose(solution.evaluate("backward_map", *there), SEEDS.T, atol=1e-10)


def test_a_point_that_does_not_converge_is_an_error():
    simulation = simulate(cmm.Advection(tracers={"a": 1}))
    table, (x, y) = simulation.state.stacks[0].head.tables[0], simulation.grid(32).mesh()
    table.set_values(np.array([-3 * np.sin(x) + 0 * y, 0 * x * y]))  # folded
    with pytest.raises(cmm.RunError, match="cannot be inverted"):
        simulation.sample("forward_map", 64)


def test_a_material_line_refines_itself_up_to_its_limit_and_has_its_length(command):
    cmm.record(
        simulate(cmm.Advection(velocity=("sin(y)", 0), tracers={"a": 1}), 64),
        8,
        "run",
        snapshot_every=4,
    )
    assert "length" in command("track", "run", "--line", 1, 0, 1, "2*pi", "-o", "line.nc")
    line = xarray.load_dataset("line.nc")
    exact = [
        scipy.integrate.quad(lambda y, t=t: np.hypot(1, t * np.cos(y)), 0, 2 * np.pi)[0]
        for t in (0, 4, 8)
    ]
    np.testing.assert_allclose(line.length, exact, rtol=1e-4)
    assert line.x.dims == ("time", "particle") and line.x.max() == pytest.approx(9, rel=1e-4)
    with pytest.warns(cmm.ResolutionWarning, match="limit, at 300 points"):
        assert cmm.track("run", circle=(1, 1, 1), max_points=300).length[0] == pytest.approx(
            2 * np.pi, rel=1e-3
        )
    assert cmm.track("run", circle=((1, 1), 1), count=7)["x"].shape == (3, 7)
    for name, more in (("plain", ()), ("drawn", ("--tracks", "line.nc"))):
        command("plot", "run", "--n", 32, "-o", f"{name}.png", *more)
    plain, drawn = (np.asarray(Image.open(f"{name}.png")) for name in ("plain", "drawn"))
    assert (plain != drawn).any(2).sum() > 1000


@pytest.mark.slow
def test_live_particles_pass_through_checkpoints_and_equal_those_had_afterwards(command):
    np.savetxt("seeds.csv", SEEDS[:, ::-1], delimiter=",", header="y,x", comments="")
    run = [
        "run",
        "orszag-tang",
        *SMALL,
        "--remap-threshold",
        "1e-4",
        "--particles",
        "seeds.csv",
        "--snapshot-every",
        "0.2",
    ]
    command(*run, "--t-end", "0.4", "--out", "whole")
    command(*run, "--t-end", "0.2", "--out", "parts")
    command("resume", "parts", "--t-end", "0.4")
    whole, parts = (xarray.load_dataset(f"{name}/particles.nc") for name in ("whole", "parts"))
    xarray.testing.assert_equal(whole, parts)
    assert len(whole.time) == cmm.open_run("whole").diagnostics["step"][-1] + 1
    np.testing.assert_allclose(whole.x[-1], cmm.track("whole", SEEDS)["x"][-1], atol=1e-12)

    simulation = simulate(cmm.Euler(mean_flow=(1, -2))).run(1)
    simulation.track(grid=(2, 3), fields="velocity")
    tracks = simulation.run(5).tracks
    np.testing.assert_allclose(tracks["y"][-1] - tracks["y"][0], -8)
    np.testing.assert_allclose(tracks["velocity_x"], 1)


@pytest.mark.parametrize(
    ("placement", "cause"),
    [
        ({"points": [[1, 2], [np.nan, 0]]}, "point 2 is NaN"),
        ({"points": np.ones((2, 5))}, r"shape \(2, 5\)"),
        ({"points": "typo.csv"}, "line 2: 'n/a'"),
        ({"points": "nowhere.csv"}, "cannot read"),
        ({"points": [[1, 2]], "grid": 4}, "in one way"),
        ({"circle": (1, 1, -1)}, "greater than 0"),
        ({"line": (1, 1, 2)}, "x0, y0, x1, y1"),
        ({"grid": 4, "time": 0.15}, "Stored times"),
    ],
)
def test_bad_seeds(stored_run, placement, cause):
    Path("typo.csv").write_text("x,y\nn/a,1\n2,3\n4,5\n")
    with pytest.raises(cmm.InputError, match=cause):
        cmm.track(stored_run, **placement)


def test_pressure_and_stream_function_against_exact_solutions():
    x, y = SEEDS.T
    cells, wave = (np.cos(2 * x) + np.cos(2 * y)) / 4, np.sin(x + 2 * y)
    for model, exact in (
        (cmm.Euler(stream_function="sin(x)*sin(y)", mean_flow=(1, 2)), cells),
        (cmm.MHD(potential="sin(x)*sin(y)"), (np.sin(x) * np.sin(y)) ** 2 - 0.25),  # j a / 2
        (cmm.MHD(potential="cos(x)", mean_field=(0, 2)), np.cos(2 * x) / 4 - 2 * np.sin(x)),
        (cmm.Boussinesq(buoyancy="cos(x + 2*y)"), 0.4 * wave),
    ):
        np.testing.assert_allclose(simulate(model).evaluate("pressure", x, y), exact, atol=1e-6)
    simulation = simulate(cmm.Euler(vorticity="5*sin(x + 2*y)"))
    np.testing.assert_allclose(simulation.evaluate("stream_function", x, y), wave, atol=1e-7)
    assert simulate(cmm.Euler(tracers={"pressure": 3})).evaluate("pressure", 1, 1) == 3


@pytest.mark.parametrize("name", ["vorticity", "potential", "current", "pressure", "ftle"])
def test_any_scalar_has_its_gradient(stored_run, name):
    solution, (x, y), h = cmm.open_run(stored_run).at(), SEEDS.T, 1e-4
    along_x = solution.evaluate(name, x + h, y) - solution.evaluate(name, x - h, y)
    along_y = solution.evaluate(name, x, y + h) - solution.evaluate(name, x, y - h)
    assert (
        relative_error(
            solution.evaluate(f"{name}_gradient", x, y), np.array([along_x, along_y]) / (2 * h)
        )
        < 1e-5
    )


def test_the_energy_flux_is_what_the_large_scales_lose():
    simulation = simulate(cmm.MHD(**ASYMMETRIC, mean_field=(0.3, 0)), 128, tolerance=1e-5)

    def held(time):
        spectra = simulation.run(time).spectra()
        return np.cumsum(spectra["kinetic"] + spectra["magnetic"])

    before, flux, after = held(0.199), simulation.run(0.2).energy_flux()["flux"], held(0.201)
    np.testing.assert_allclose(flux, (before - after) / 0.002, atol=1e-3 * np.abs(flux).max())


def test_a_case_file_places_particles(command):
    Path("case.toml").write_text(
        'model = "euler"\nt_end = 0.1\n[initial]\nvorticity = "cos(x)"\n'
        '[particles]\ngrid = 3\nfields = ["vorticity"]'
    )
    command("run", "case.toml", *SMALL, "--out", "run")
    particles = xarray.load_dataset("run/particles.nc")
    np.testing.assert_allclose(particles.vorticity, np.cos(particles.x), atol=1e-8)


@pytest.mark.parametrize("is_recorded", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "t_end", "mean"),
    [
        ({"acceleration": ("0.1*sin(pi*t)*cos(y)", 0)}, 4, 1.5 / 4 * (0.1 / np.pi) ** 2),
        ({"acceleration": ("0.1*sin(pi*t)", 0)}, 4, 1.5 / 2 * (0.1 / np.pi) ** 2),
        ({"vorticity": "1e-3*cos(4*y)", "viscosity": 1}, 0.3, 1e-6 / 64 / 32 / 0.3),
        (
            {"acceleration": ("(t - 7)*exp(-(t - 7)^2/0.01)*cos(y)", 0)},
            10,
            0.005**2 / 4 * np.sqrt(0.005 * np.pi) / 10,
        ),
    ],
)
def test_rows_follow_a_flow_that_changes_far_sooner_than_it_turns_over(
    resolved, model, t_end, mean, is_recorded
):
    simulation = simulate(cmm.Euler(**model), 32 + 32 * ("viscosity" in model))
    if is_recorded:
        rows = cmm.record(simulation, t_end, "run").diagnostics
    else:
        rows = simulation.run(t_end).history
    assert np.trapezoid(rows["kinetic_energy"], rows["time"]) / t_end == pytest.approx(mean, 0.04)
    assert len(rows["time"]) <= simulation.steps / 2


@pytest.mark.slow
def test_the_gradient_of_what_diffuses_needs_no_map():
    rolls = {"size": (2 * np.sqrt(2), 1), "walls": "y", "viscosity": 6.8, "diffusivity": 1}
    seed = "5000*sin(pi*y)*cos(pi*x/sqrt(2))"
    model = cmm.Boussinesq(**rolls, buoyancy=seed, stratification=-17884.3)
    steady, x = simulate(model, 48, keep_maps=False).run(0.4), np.arange(64) / 64 * model.size[0]
    nusselt = steady.evaluate("total_buoyancy_gradient", x, 0 * x)[1].mean() / -17884.3
    assert nusselt == pytest.approx(3.04018, rel=2e-3)
    model = cmm.MHD(potential="cos(x)", viscosity=1, resistivity=0.5)
    decaying = simulate(model, keep_maps=False).run(1)
    gradient = decaying.evaluate("current_gradient", 1, 0)
    assert gradient == pytest.approx([-np.exp(-0.5) * np.sin(1), 0], abs=1e-3)


def test_a_flow_of_unit_speed_has_five_rows_in_a_unit_of_time():
    rows = cmm.record(simulate(cmm.Euler(vorticity="cos(x)")), 0.6, "run").diagnostics
    assert rows["time"].tolist() == [0, 0.2, 0.4, 0.6]


@pytest.mark.slow
@pytest.mark.parametrize("grow", [False, True])
def test_a_run_that_follows_no_maps_has_the_same_fields(grow):
    model = cmm.Euler(vorticity="cos(x) + sin(2*y) + cos(x + y)", viscosity=0.02)
    kept, bare = (simulate(model, 48, grow=grow, keep_maps=keep).run(8) for keep in (True, False))
    assert kept.submaps > bare.submaps == 1
    np.testing.assert_allclose(bare.sample("vorticity"), kept.sample("vorticity"), atol=1e-11)
