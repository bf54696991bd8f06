"""Several species in `vlasov`, against linear theory and a split Fourier solver."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from conftest import simulate

import taichi_cmm as cmm
from benchmarks import species
from benchmarks.common import relative_error
from benchmarks.species import maxwellian

pytestmark = pytest.mark.usefixtures("resolved")
PLASMA = {
    "ions": maxwellian(2, 9, 0.2, "1 + 0.1*sin(x/2)", 0.1),
    "electrons": maxwellian(-1, 1, 1, "2 + 0.3*cos(x/2)"),
}


def split_fourier(t_end, steps):
    """`PLASMA` under the driver 0.1 sin(x/2 - t) + 0.05, by exact shifts."""
    x, dt = np.arange(32)[:, None] * np.pi / 8, t_end / steps
    v = {"ions": 0.1 + np.arange(-64, 64) / 40, "electrons": np.arange(-64, 64) / 8}
    f = {
        "ions": (1 + 0.1 * np.sin(x / 2)) * np.exp(-((v["ions"] - 0.1) ** 2) / 0.08) / 0.2,
        "electrons": (2 + 0.3 * np.cos(x / 2)) * np.exp(-(v["electrons"] ** 2) / 2),
    }

    def shifted(values, axis, distance, cell):
        k = np.expand_dims(2 * np.pi * np.fft.fftfreq(values.shape[axis], cell), 1 - axis)
        return np.fft.ifft(
            np.fft.fft(values, axis=axis) * np.exp(-1j * k * distance), axis=axis
        ).real

    for step in range(steps):
        f = {name: shifted(f[name], 0, v[name] * dt / 2, np.pi / 8) for name in f}
        charge = np.fft.rfft(2 * f["ions"].sum(1) / 40 - f["electrons"].sum(1) / 8) / np.sqrt(
            2 * np.pi
        )
        field = np.fft.irfft(np.r_[0, charge[1:] / (0.5j * np.arange(1, 17))])[:, None]
        field += 0.1 * np.sin(x / 2 - (step + 0.5) * dt) + 0.05
        for name, ratio in (("ions", 2 / 9), ("electrons", -1)):
            pushed = shifted(f[name], 1, ratio * field * dt, v[name][1] - v[name][0])
            f[name] = shifted(pushed, 0, v[name] * dt / 2, np.pi / 8)
    return {name: values / np.sqrt(2 * np.pi) for name, values in f.items()}


def test_a_driven_plasma_is_that_of_a_split_fourier_solver():
    model = cmm.Vlasov(size="4*pi", species=PLASMA, driver="0.1*sin(x/2 - t) + 0.05")
    simulation = cmm.Simulation(model, "quick", arch="cpu").run(2)
    for name, exact in split_fourier(2, 200).items():
        found = simulation.sample(f"distribution_{name}", exact.shape)
        assert relative_error(found - found.mean(0), exact - exact.mean(0)) < 2e-3
        density = exact.mean(1) * np.ptp(PLASMA[name]["velocities"])
        np.testing.assert_allclose(simulation.sample("density", 32, flow=name), density, atol=3e-4)
        np.testing.assert_allclose(
            simulation.profile(f"distribution_{name}", "v", 128), exact.mean(0), atol=1e-3
        )
    spectra = cmm.Simulation(
        model.replaced(species=dict(reversed(PLASMA.items()))), "quick"
    ).spectra()
    assert spectra["k"][spectra["electric"].argmax()] == pytest.approx(0.5)
    with pytest.raises(cmm.InputError, match="other ranges"):
        simulation.track(grid=2, fields=["distribution_electrons"])
    columns = simulation.history
    assert (
        columns["mass_ions"][-1] == pytest.approx(9) and abs(columns["injected_energy"][-1]) > 0.01
    )
    assert abs(simulation.monitor.energy_drift) < 1e-4


def test_electrons_alone_are_the_plain_model():
    electrons = maxwellian(-1, 1, 1, "1 + 0.2*cos(x/2)") | {"frequency": 0.3}
    models = (
        cmm.Vlasov(size="4*pi", species={"e": electrons}),
        cmm.Vlasov(size=("4*pi", 16), distribution=electrons["distribution"], frequency=0.3),
    )
    named, plain = (simulate(model, 64).run(1).sample("perturbation") for model in models)
    np.testing.assert_allclose(named, plain, atol=1e-12)


def test_slow_species_get_fewer_cells_in_any_order_and_fine_ones_more():
    def resolutions(model):
        return {name: own.resolution for name, own in model.catalogue.extents.items()}

    heavy = species.ion_sound(1836)
    turned = cmm.Vlasov(size="4*pi", species=dict(reversed(heavy.arguments["species"].items())))
    assert resolutions(heavy) == resolutions(turned) == {"electrons": (1, 1), "ions": (0.25, 0.25)}
    assert resolutions(species.buneman(0.01))["ions"][1] > 1


@pytest.mark.slow
def test_ion_sound_and_buneman_have_their_roots():
    for found, exact in (
        (species.ion_sound_frequency(100, map_grid=(32, 192)), species.ION_SOUND[100]),
        (species.buneman_frequency(map_grid=(32, 256)), species.BUNEMAN),
    ):
        assert found.real == pytest.approx(exact.real, rel=5e-3)
        assert found.imag == pytest.approx(exact.imag, rel=0.02)


@pytest.mark.slow
@pytest.mark.warned("outgrown")
def test_the_energy_is_kept_through_saturation():
    columns = cmm.Simulation(species.buneman(0.05), arch="cpu").run(42).history
    assert columns["electric_energy"][-1] < columns["electric_energy"].max() / 2
    assert np.abs(columns["total_energy"] / columns["total_energy"][0] - 1).max() < 1e-3


@pytest.mark.slow
def test_each_species_has_its_own_range_in_every_output(command):
    x, v = np.ix_(np.arange(16) * np.pi / 4, np.arange(-32, 32) / 4)
    np.save("f.npy", (1 + 0.1 * np.cos(x / 2)) * np.exp(-(v**2) / 2))
    Path("case.toml").write_text(
        'model = "vlasov"\nt_end = 0.5\n[domain]\nsize = "4*pi"\n'
        '[species.electrons]\ndistribution = "f.npy"\ncharge = -1\nmass = 1\nvelocities = [-8, 8]\n'
        '[species.ions]\ndistribution = "exp(-(v - 1)^2*50)"\n'
        "charge = 1\nmass = 100\nvelocities = [0, 2]"
    )
    command("run", "case.toml", "--preset", "quick", "--arch", "cpu", "--no-gui", "--out", "run")
    command("resume", "run", "--t-end", "1")
    command("average", "run", "-o", "means.nc")
    command("export", "run", "--flow", "ions", "--n", "8")
    command("track", "run", "--grid", "2", "--flow", "ions", "-o", "tracks.nc")
    assert "distribution_ions" in command("compare", "run", "run")
    solution = cmm.open_run("run").at()
    for dataset in (xarray.load_dataset("run/snapshots.nc"), solution.to_xarray()):
        assert dataset.distribution_ions.mean("x").idxmax("v_ions").max() == pytest.approx(
            1, abs=0.02
        )
    assert xarray.load_dataset("means.nc").distribution_ions_along_v.idxmax() == pytest.approx(
        1, abs=0.02
    )
    assert solution.plot("distribution", 16, flow="ions").get_ylim()[1] == pytest.approx(2, abs=0.1)


def test_a_species_that_leaves_its_range_is_named():
    model = cmm.Vlasov(size="4*pi", species=PLASMA, driver=-1.5)
    with pytest.warns(cmm.ResolutionWarning), pytest.raises(cmm.RunError, match="species ions"):
        simulate(model, (16, 64)).run(5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"size": ("4*pi", 16)}, "x alone"),
        ({"distribution": "exp(-v^2)"}, "either"),
        ({"species": {"ions": {"distribution": "exp(-v^2)"}}}, "charge and mass and velocities"),
        ({"species": {"ions": PLASMA["ions"] | {"velocities": 8}}}, "lowest and the highest"),
        ({"species": {"ions": PLASMA["ions"] | {"velocities": [-0.3, 0.3]}}}, "in `velocities`"),
        ({"species": {"ions": PLASMA["ions"] | {"charge": 0}}}, "no species has a charge"),
        ({"species": {"He+": PLASMA["ions"]}}, "cannot be named"),
    ],
)
def test_mistakes_are_named(changes, cause):
    with pytest.raises(cmm.InputError, match=cause):
        cmm.Vlasov(**{"size": "4*pi", "species": PLASMA} | changes)
