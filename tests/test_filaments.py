"""Fields that grow far finer than any grid: a tracer in chaos, and filaments in phase space."""

import numpy as np
import pytest
from conftest import simulate, stop_if_warned

import taichi_cmm as cmm
from benchmarks import chaos, vlasov
from benchmarks.rivals.split_fourier import SplitFourier

pytestmark = pytest.mark.slow


def landau(x, v):
    return (1 + 0.001 * np.cos(x / 2)) * vlasov.maxwellian(v)


def test_a_given_flow_keeps_its_tracer_right_through_a_millionfold_stretching(resolved):
    assert chaos.error(simulate(chaos.given(), 64).run(36), 4000) < 3e-3


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (chaos.given, {"map_grid": 24}),
        (chaos.given, {"map_grid": 64, "precision": "f32"}),
        (chaos.forced, {"map_grid": 64}),
    ],
)
def test_a_stirred_tracer_is_warned_of_when_it_goes_wrong(model, options):
    with pytest.warns(cmm.ResolutionWarning, match="dye may be off"):
        simulation = simulate(model(), **options).run(60, stop_if_warned)
    assert 0.002 < chaos.error(simulation, 4000) < 0.05


def test_a_damped_wave_does_not_recur(resolved):
    """The samples' own recurrence is due at t = 134, and that of the map at 67."""
    simulation = simulate(cmm.Vlasov(distribution=landau), (32, 128)).run(70)
    first = simulation.history["electric_energy"][0]
    assert abs(vlasov.mode_history(simulation, np.arange(71, 210))).max() ** 2 / 4 < 1e-9 * first
    history = simulation.history
    assert history["electric_energy"][history["time"] > 70].max() < 1e-9 * first


def test_nor_does_one_with_two_velocities():
    distribution = "(1 + 0.001*cos(x/2)) * exp(-vx^2/2 - 2*vy^2) / pi"
    model = cmm.VlasovMaxwell(size=("4*pi", 16, 12), distribution=distribution)
    simulation = simulate(model, (8, 64, 40)).run(80)
    assert abs(vlasov.mode_history(simulation, np.arange(81, 112))).max() < 1e-4 * 0.002


def test_a_late_echo_stays_or_else_is_warned_of():
    """A pulse of k = 1 unwinds the filaments of k = 1/2, at twice its own time."""

    def pulse(strength):
        return lambda x, t: strength * np.cos(x) * np.exp(-((t - 70) ** 2))

    class Driven(SplitFourier):
        def electric_field(self):
            return super().electric_field() + pulse(0.0005)(self.x, self.time + self.dt / 2)

    times, reference = np.arange(134, 146.0), Driven((16, 1024), (4 * np.pi, 24), landau, 0.05)
    exact = [np.fft.rfft(reference.run(n / 20).electric_field())[1] / 8 for n in range(1, 2901)]
    exact = np.array(exact)[20 * times.astype(int) - 1]
    simulation = simulate(cmm.Vlasov(distribution=landau, driver=pulse(0.0005)), (32, 256))
    assert vlasov.mode_history(simulation, times) == pytest.approx(
        exact, abs=0.03 * abs(exact).max()
    )
    assert simulation.resolved_until is None

    model = cmm.Vlasov(distribution=landau, driver=pulse(0.002))
    coarse = simulate(model, (32, 128), sample_grid=(64, 256))
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        assert 65 < coarse.run(80, stop_if_warned).resolved_until < 75
