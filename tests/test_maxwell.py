"""Vlasov-Maxwell against exact waves and a split Fourier solver, and what a user does with it."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import simulate, stop_if_warned
from scipy.integrate import solve_ivp

import taichi_cmm as cmm
from benchmarks import maxwell
from benchmarks.common import relative_error
from benchmarks.rivals.split_maxwell import SplitMaxwell
from taichi_cmm.models.light import Light

CASE = """model = "vlasov-maxwell"
[domain]
size = ["4*pi", 3, 4]
[initial]
distribution = "exp(-vx^2/0.045 - vy^2/0.18) / (0.09*pi)"
magnetic_field = "0.01*cos(x/2)"
transverse_field = "ey.npy"
light_speed = 2
[tracers]
dye = {initial = "vy", source = 1}
[numerics]
map_grid = [8, 40, 32]
snapshot_every = 0.5
"""


@pytest.mark.slow
def test_a_plasma_with_no_symmetry_agrees_with_a_split_fourier_solver():
    simulation = simulate(cmm.VlasovMaxwell(**maxwell.LOPSIDED), (16, 48, 48))
    rival = SplitMaxwell((16, 48, 48), dt=0.05, **maxwell.LOPSIDED).run(3)
    assert max(maxwell.gaps(simulation, rival)) < 3e-3
    energy = simulation.history["total_energy"]
    assert energy == pytest.approx(energy[0], rel=1e-4)
    assert simulation.resolved_until is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::taichi_cmm.ResolutionWarning")
def test_the_weibel_instability_has_its_rate():
    simulation = simulate(cmm.VlasovMaxwell(**maxwell.WEIBEL), (8, 48, 20))
    assert maxwell.weibel_rate(simulation) == pytest.approx(maxwell.RATE, rel=0.01)


def test_a_light_wave_has_its_frequency_in_steps_that_its_speed_does_not_shorten():
    (slow, steps), (fast, same) = (
        maxwell.light_wave(c, arch="cpu", map_grid=(8, 32, 32)) for c in (1, 300)
    )
    assert max(abs(slow), abs(fast)) < 1e-4
    assert same <= steps < 40


def test_a_plasma_gyrates_in_a_mean_field():
    assert maxwell.gyration(1.5, arch="cpu", map_grid=(8, 48, 48)) < 2e-3


def test_a_fast_wave_gives_its_exact_impulse():
    light, dt = Light(2 * np.pi, 200.0, 1.0), 0.3
    waves, source = np.zeros((2, 4), complex), np.zeros((4, 4), complex)
    waves[0, 1], source[:, 1] = 0.5, (1, -2, 3, 40)

    def rates(t, y):
        return [y[1], np.polyval(source[::-1, 1].real, t) - 40001 * y[0], y[0], y[0] ** 2]

    exact = solve_ivp(rates, (0, dt), [0.5, 0, 0, 0], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    passage, simpson = light.advance(waves, source, dt), np.array([1, 4, 1]) * dt / 6
    assert passage.waves[:, 1] == pytest.approx(exact[:2], rel=1e-7)
    assert simpson @ passage.rate[:, 1] == pytest.approx(exact[0] - 0.5, rel=1e-7)
    assert simpson @ passage.potential[:, 1] == pytest.approx(exact[2], rel=1e-6)


@pytest.mark.parametrize(("amplitude", "speed"), [(25, 100), (0.06, 30)])
def test_a_fast_wave_pushes_the_plasma_as_it_does_in_short_steps(amplitude, speed):
    given = {
        "size": (4 * np.pi, 16, 16),
        "distribution": lambda x, vx, vy: np.exp(-(vx**2 + vy**2) / 2) / (2 * np.pi),
        "magnetic_field": np.zeros_like,
        "transverse_field": lambda x: amplitude * np.cos(x / 2),
        "light_speed": speed,
    }
    simulation = simulate(cmm.VlasovMaxwell(**given), (16, 40, 40))
    assert (
        max(maxwell.gaps(simulation, SplitMaxwell((16, 32, 32), dt=0.002, **given).run(1))) < 0.01
    )


def test_a_passing_visit_to_the_edge_is_warned_of():
    model = cmm.VlasovMaxwell(**maxwell.LOPSIDED | {"transverse_field": 0.7})
    with pytest.warns(cmm.ResolutionWarning, match="reached the edge"):
        simulate(model, (8, 32, 32)).run(2)


@pytest.mark.parametrize(
    "x", [np.arange(16) / 8 - 1, np.arange(0.5, 16) / 8, np.linspace(2, 0, 17)]
)
def test_a_field_along_x_goes_to_its_coordinates(x):
    field = xarray.DataArray(0.1 * np.sin(np.pi * x + 1), {"x": np.pi * x})
    model = cmm.VlasovMaxwell(**maxwell.LOPSIDED | {"magnetic_field": field})
    found = simulate(model, (16, 24, 24)).evaluate("magnetic_field", 2, 0, 0)
    assert found == pytest.approx(0.1 * np.sin(3), abs=1e-6)


@pytest.mark.slow
def test_a_case_file_runs_resumes_and_is_drawn(command):
    np.save("ey.npy", 0.02 * np.sin(np.arange(8) * np.pi / 4))
    Path("case.toml").write_text(CASE)
    run = ["run", "case.toml", "--arch", "cpu", "--no-gui"]
    command(*run, "--t-end", "1", "--out", "whole")
    command(*run, "--t-end", "0.5", "--out", "parts")
    command("resume", "parts", "--t-end", "1")
    parts, whole = (Path(n, "diagnostics.csv").read_text().split()[-1] for n in ("parts", "whole"))
    assert parts == whole
    snapshots, stored = xarray.load_dataset("whole/snapshots.nc"), cmm.open_run("whole")
    assert snapshots.distribution.dims == ("time", "x", "vx", "vy")
    first = {name: column[0] for name, column in stored.diagnostics.items()}
    assert [first["magnetic_energy"], first["electric_energy"]] == pytest.approx([1e-4, 1e-4])

    # p = vy - A is constant along a track, and the dye has gained the time.
    tracks = cmm.track(stored, [(1, 0.2, 0.3)], fields=["dye"])
    x, end = np.arange(8) * np.pi / 2, stored.at()
    wave = np.fft.rfft(end.sample("magnetic_field", 8))[1] / 4
    potential = (2 / 1j * wave * np.exp(0.5j * tracks["x"][-1, 0])).real
    assert tracks["vy"][-1, 0] - potential == pytest.approx(0.3 - 0.02 * np.sin(0.5), abs=2e-4)
    assert tracks["dye"][:, 0] == pytest.approx([0.3, 0.8, 1.3])
    assert end.plot("magnetic_field", 8).lines[0].get_xdata() == pytest.approx(x)
    assert end.plot(n=16, plane="x = 1").get_ylabel() == "vy"
    command("sample", "whole", "--field", "transverse_field", "--n", "8", "-o", "ey.nc")
    assert xarray.load_dataset("ey.nc").transverse_field.dims == ("x",)
    command("plot", "whole", "--n", "16", "--plane", "vx=0.1")
    Path("again.toml").write_text(
        'model = "vlasov-maxwell"\n[initial]\nlight_speed = 2\ntransverse_field = "ey.nc"\n'
        'distribution = {file = "whole/snapshots.nc", index = -1}\n'
        'magnetic_field = {file = "whole/snapshots.nc", index = -1}'
    )
    again = cmm.load_case("again.toml").simulation(map_grid=(8, 40, 32))
    cmm.record(again, 0.1, "again")
    for name in ("magnetic_field", "transverse_field", "distribution"):
        first = cmm.open_run("again").at(0).sample(name, 7)
        assert first == pytest.approx(end.sample(name, 7), abs=1e-3 * np.abs(first).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"size": (6, 4)}, "three"),
        ({"size": (6, 4, 1)}, "Widen vy's range"),
        ({"magnetic_field": "vx"}, "may depend only on x"),
        ({"magnetic_field": "x"}, "not periodic in x"),
        ({"light_speed": 0}, "greater than 0"),
    ],
)
def test_mistakes_come_with_their_fix(change, cause):
    with pytest.raises(cmm.InputError, match=cause):
        cmm.VlasovMaxwell(**maxwell.LOPSIDED | change)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::taichi_cmm.ResolutionWarning")
def test_two_streams_are_right_until_they_are_warned_of():
    """They wind f up and unwind it again, which the cache cannot follow."""

    def streams(x, v):
        return (1 + 0.05 * np.cos(x / 2)) * v**2 * np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)

    model = cmm.VlasovMaxwell(
        size=("4*pi", 16, 16),
        distribution=lambda x, vx, vy: streams(x, vx) * np.exp(-(vy**2) / 2) / np.sqrt(2 * np.pi),
    )
    simulation = cmm.Simulation(model, arch="cpu", map_grid=(32, 128, 24))
    simulation.run(30, stop_if_warned)
    assert 10 < simulation.resolved_until < 30
    plane = cmm.Simulation(cmm.Vlasov(size=("4*pi", 16), distribution=streams), arch="cpu")
    x = np.linspace(0, 12, 25)
    expected = plane.run(simulation.time).evaluate("electric_field", x, 0)
    assert relative_error(simulation.evaluate("electric_field", x, 0, 0), expected) < 0.02
