"""Quasi-geostrophic layers, against linear theory and a plain spectral solver."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import simulate

import taichi_cmm as cmm
from benchmarks.brackets import Layered
from benchmarks.common import ASYMMETRIC, relative_error
from benchmarks.layers import DAY, EDDIES, SIZE, THREE, TWO, growth_error

pytestmark = pytest.mark.usefixtures("resolved")
LOPSIDED = THREE | {
    "size": (SIZE, SIZE),
    "layer_flows": [[0.06, 0.02], [0.02, -0.03], [0.01, 0.015]],
    "topography": lambda x, y: 150 * np.cos(2 * np.pi * (2 * x + y) / SIZE + 1),
    "bottom_drag": 6e-7,
    "potential_vorticity": EDDIES,
}


@pytest.mark.parametrize(
    "changes", [{}, {"beta": 0, "bottom_drag": 0}, {"layer_flows": [[0.02, 0.02], [0, -0.01]]}]
)
def test_baroclinic_instability_has_its_rate(changes):
    assert abs(growth_error(TWO | changes, (7, 1), preset="quick")) < 5e-3


def test_three_layers_are_those_of_a_spectral_solver():
    exact = Layered((64, 64), **LOPSIDED).run(4 * DAY, DAY / 8)
    simulation = cmm.Simulation(cmm.QuasiGeostrophic(**LOPSIDED), "quick", arch="cpu").run(4 * DAY)
    for name in ("potential_vorticity", "vorticity", "stream_function"):
        for layer in (1, 2, 3):
            found = simulation.sample(f"{name}_{layer}", 64)
            assert relative_error(found, exact.sample(f"{name}_{layer}")) < 1e-3, (name, layer)
            np.testing.assert_array_equal(simulation.sample(name, 64, flow=layer), found)
    columns = simulation.history
    assert (
        min(abs(columns[f"{n}_energy"][-1]) for n in ("injected", "dissipated"))
        > 2e-3 * columns["total_energy"][0]
    )
    assert abs(simulation.monitor.energy_drift) < 1e-4


def test_a_stream_function_gives_the_same_layers():
    exact = Layered((16, 16), **LOPSIDED)
    psi = [exact.sample(f"stream_function_{layer}") for layer in (1, 2, 3)]
    simulation = simulate(cmm.QuasiGeostrophic(**THREE, stream_function=psi))
    found = simulation.sample("potential_vorticity_2", 16)
    assert relative_error(found, exact.sample("potential_vorticity_2")) < 1e-6


def test_one_layer_is_euler_flow_on_a_beta_plane():
    vorticity = ASYMMETRIC["vorticity"]
    models = (
        cmm.QuasiGeostrophic(depths=1, potential_vorticity=vorticity, beta=2, bottom_drag=0.3),
        cmm.Euler(vorticity=vorticity, beta=2, drag=0.3),
    )
    layer, euler = (simulate(model, 48).run(0.4) for model in models)
    assert relative_error(layer.sample("vorticity"), euler.sample("vorticity")) < 1e-3
    for name in ("total_energy", "dissipated_energy"):
        assert layer.diagnostics()[name] == pytest.approx(euler.diagnostics()[name], rel=3e-3)


@pytest.mark.slow
@pytest.mark.warned("cascade")
def test_stirring_has_its_power_and_the_budget_closes():
    stirring = {"wavenumber": 16 * np.pi / SIZE, "width": 20 * np.pi / SIZE, "power": 1e-9}
    model = cmm.QuasiGeostrophic(**TWO | {"layer_flows": None}, stirring=stirring, closure=True)
    simulation = simulate(model, 96).run(60 * DAY)
    assert simulation.history["injected_energy"][-1] == pytest.approx(60 * DAY * 1e-9, rel=0.15)
    assert abs(simulation.monitor.energy_drift) < 0.01 and simulation.steps < 500


def test_a_recorded_run_resumes_exactly_and_only_with_its_own_layers():
    model = cmm.QuasiGeostrophic(**LOPSIDED)
    cmm.record(simulate(model, 64), DAY, "whole", snapshot_every=DAY / 2, frames=0)
    cmm.record(simulate(model, 64), DAY / 2, "parts", snapshot_every=DAY / 2, frames=0)
    for changes in (
        {"depths": [400, 1100, 2400]},
        {"topography": lambda x, y: 99 * np.cos(2 * np.pi * x / SIZE)},
    ):
        with pytest.raises(cmm.InputError, match="differs"):
            cmm.resume("parts", DAY, model=model.replaced(**changes))
    cmm.resume("parts", DAY)
    xarray.testing.assert_allclose(
        *(xarray.load_dataset(f"{n}/snapshots.nc") for n in ("parts", "whole")), rtol=0, atol=1e-17
    )
    snapshot = '{file = "whole/snapshots.nc", index = -1}'
    Path("next.toml").write_text(
        'model = "quasi-geostrophic"\n[initial]\ndepths = [1, 2, 3]\nreduced_gravity = [1, 1]\n'
        f"coriolis = 1e-4\npotential_vorticity = [{snapshot}, {snapshot}, {snapshot}]"
    )
    with pytest.warns(cmm.InputWarning, match="from the coordinates"):
        start = simulate(cmm.load_case("next.toml").model, 64)
    last = cmm.open_run("whole").at().sample("potential_vorticity_3", 20)
    assert relative_error(start.sample("potential_vorticity_3", 20), last) < 1e-5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reduced_gravity": [9.8, 0.02]}, "needs 1"),
        ({"coriolis": None}, "need `coriolis`"),
        ({"depths": [500, -1]}, "greater than 0"),
        ({"layer_flows": [[0.1, 0]]}, "each of the 2 layers"),
        ({"potential_vorticity": "cos(x)"}, "each of the 2 layers"),
        ({"potential_vorticity": [0, 0], "stream_function": [0, 0]}, "only one"),
        ({"topography": "3000*cos(2*pi*x/1e6)"}, "much less"),
        ({"tracers": {"stretching_2": 0}}, "rename the tracer"),
        ({"tracers": {"velocity_2": 0}}, "rename the tracer"),
        ({"walls": "y"}, "no walls"),
    ],
)
def test_mistakes_are_named(changes, cause):
    with pytest.raises(cmm.InputError, match=cause):
        cmm.QuasiGeostrophic(**TWO | changes)
