"""Vlasov-Maxwell against exact waves and a split Fourier solver, and what a user does with it."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import simulate
from scipy.integrate import solve_ivp

import taichi_cmm as cmm
from benchmarks import maxwell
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


def test_a_plasma_with_no_symmetry_agrees_with_a_split_fourier_solver():
    simulation = simulate(cmm.VlasovMaxwell(**maxwell.LOPSIDED), (16, 48, 48))
    rival = SplitMaxwell((16, 48, 48), dt=0.05, **maxwell.LOPSIDED).run(3)
    assert max(maxwell.gaps(simulation, rival)) < 3e-3
    energy = simulation.history["total_energy"]
    assert energy == pytest.approx(energy[0], rel=1e-4)
    assert simulation.resolved_until is None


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


def test_a_fast_wave_gives_its_exact_impulse_and_pressure():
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
    assert simpson @ passage.pressure[:, 2] == pytest.approx(exact[3] / 2, rel=0.02)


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
        'model = "vlasov-maxwell"\n[initial]\n'
        'distribution = {file = "whole/snapshots.nc", index = 0}'
    )
    assert cmm.load_case("again.toml").model.size == pytest.approx(stored.model.size)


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
