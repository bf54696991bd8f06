"""The Vlasov model against linear theory, and against a split Fourier solver."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm

from . import common
from .common import Array, relative_error, show
from .rivals.split_fourier import SplitFourier

# Roots of the dispersion relation: the frequency, and the rate of growth
LANDAU, TWO_STREAM, BUMP = 1.4156619 - 0.1533595j, 0.2845097j, 1.001218 + 0.198098j
STREAMS_SIZE = (10 * np.pi, 24.0)


def maxwellian(v: Array) -> Array:
    return np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)


def streams(amplitude: float = 0.05) -> Callable[[Array, Array], Array]:
    return lambda x, v: (
        (1 + amplitude * np.cos(0.2 * x)) * (maxwellian(v - 3) + maxwellian(v + 3)) / 2
    )


def mode_history(simulation: cmm.Simulation, times: Array, mode: int = 1) -> Array:
    return np.array(
        [np.fft.rfft(simulation.run(t).sample("electric_field", 32))[mode] / 16 for t in times]
    )


def strongest_root(amplitudes: Array, dt: float, roots: int) -> complex:
    """Prony's fit of a few complex exponentials; the frequency and rate of the fastest growing."""
    rows = np.lib.stride_tricks.sliding_window_view(amplitudes, roots + 1)
    rows = rows / np.linalg.norm(rows, axis=1)[:, None]
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    root = max(np.log(np.roots([1, *-weights[::-1]]).astype(complex)) / dt, key=np.real)
    return complex(abs(root.imag), root.real)


def linear_problems() -> dict[str, tuple[cmm.Vlasov, complex, tuple[float, float], int]]:
    """Each with its root, the times over which that is fitted, and the number of roots in play."""

    def bump(x: Array, v: Array) -> Array:
        tail = 0.2 * np.exp(-2 * (v - 4.5) ** 2) / np.sqrt(2 * np.pi)
        return (1 + 1e-5 * np.cos(0.3 * x)) * (0.9 * maxwellian(v) + tail)

    landau = cmm.Vlasov(distribution=lambda x, v: (1 + 0.001 * np.cos(x / 2)) * maxwellian(v))
    return {
        "Landau damping": (landau, LANDAU, (10, 50), 2),
        "two streams": (
            cmm.Vlasov(distribution=streams(1e-5), size=STREAMS_SIZE),
            TWO_STREAM,
            (15, 28),
            3,
        ),
        "bump on tail": (
            cmm.Vlasov(distribution=bump, size=(2 * np.pi / 0.3, 24)),
            BUMP,
            (18, 32),
            3,
        ),
    }


def measured_root(name: str, **options: object) -> complex:
    model, _, (start, end), roots = linear_problems()[name]
    history = mode_history(cmm.Simulation(model, **options), np.arange(start, end + 0.1, 1.0))
    return strongest_root(history, 1.0, roots)


def linear(_: Path) -> None:
    rows = []
    for name, (_, exact, *_) in linear_problems().items():
        root = measured_root(name)
        frequency = f"{root.real / exact.real - 1:+.3%}" if exact.real else ""
        rows.append([name, frequency, f"{root.imag / exact.imag - 1:+.3%}"])
    show("Errors against linear theory", ["", "frequency", "rate"], rows)


def drifting(_: Path) -> None:
    """Landau damping in a moving plasma is that of one at rest, but for a shift along x."""

    def plasma(drift: float) -> Callable[[Array, Array], Array]:
        return lambda x, v: (1 + 0.001 * np.cos(x / 2)) * maxwellian(v - drift)

    size, times, rows = (4 * np.pi, 20.0), np.arange(1, 21.0), []
    at_rest = SplitFourier((32, 512), size, plasma(0), 0.01)
    exact = np.array([np.fft.rfft(at_rest.run(t).electric_field())[1] / 16 for t in times])
    for drift in (0, 5, 20):
        model = cmm.Vlasov(distribution=plasma(drift), size=size, origin=(0, drift - 10))
        found = mode_history(cmm.Simulation(model), times) * np.exp(0.5j * drift * times)
        rows.append([drift, f"{relative_error(found, exact):.2%}"])
    show("Landau damping in a drifting plasma, to t = 20", ["drift", "error of E"], rows)


def recurrence(out: Path) -> None:
    """And an echo: a ripple in x, and one in v that stands for a second pulse, meet at t = 30."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    simulation, times = (
        cmm.Simulation(linear_problems()["Landau damping"][0]),
        np.arange(0, 260, 0.5),
    )
    energy = np.abs(mode_history(simulation, times)) ** 2 / 4
    left.semilogy(times, energy)
    left.set(xlabel="t", ylabel="electric energy", title="Landau damping, and what recurs")
    late = times > 100
    when, share = times[late][energy[late].argmax()], energy[late].max() / energy[0]
    print(f"\nThe late energy peaks at t = {when}, at {share:.0e} of the first.")
    times, amplitudes = echo()
    right.semilogy(times, amplitudes)
    right.set(xlabel="t", ylabel="|E| at k = 1/2", title="an echo, due at t = 30")
    print(f"The echo peaks at t = {times[times > 20][amplitudes[times > 20].argmax()]}.")
    figure.savefig(out / "landau.png", dpi=80)


def echo(**options: object) -> tuple[Array, Array]:
    """A pulse of k = 1 at t = -15 has left filaments. One of k = 3/2 at t = 0 unwinds them, as the
    mode k = 1/2, at t = 15 · 1 / (3/2 - 1) = 30."""

    def distribution(x: Array, v: Array) -> Array:
        return maxwellian(v) * (1 + 0.05 * np.cos(x - 15 * v)) * (1 + 0.05 * np.cos(1.5 * x))

    times = np.arange(0.25, 45, 0.25)
    return times, np.abs(
        mode_history(cmm.Simulation(cmm.Vlasov(distribution=distribution), **options), times)
    )


def two_stream(out: Path) -> None:
    simulation, rows = cmm.load_case("two-stream").simulation(), []
    reference, first = (
        SplitFourier((256, 1024), STREAMS_SIZE, streams(), 0.025),
        simulation.diagnostics(),
    )
    gaps = [
        np.mean(simulation.run(t).sample("electric_field") ** 2)
        / np.mean(reference.run(t).electric_field() ** 2)
        - 1
        for t in range(1, 31)
    ]
    print(f"\nTo t = 30 the electric energy is within {np.abs(gaps).max():.2%} of the reference.")
    for time in (30, 100):
        row = simulation.run(time).diagnostics()
        drifts = (f"{row[name] / first[name] - 1:+.1e}" for name in ("mass", "total_energy"))
        rows.append(
            [
                time,
                *drifts,
                simulation.sample("distribution").min(),
                simulation.steps,
                simulation.submaps,
            ]
        )
    show("Two streams", ["t", "mass", "energy", "least f", "steps", "submaps"], rows)
    figure = Figure(figsize=(16, 4), layout="constrained")
    for axes, zoom in zip(figure.subplots(1, 3), (1, 30, 1000), strict=True):
        simulation.plot(
            ax=axes, center=(7.6, 1.85) if zoom > 1 else None, width=np.divide(STREAMS_SIZE, zoom)
        )
        axes.set_title(f"t = 100, ×{zoom}")
    figure.savefig(out / "two-stream-zoom.png", dpi=70)


def collisions(_: Path) -> None:
    def lopsided(x: Array, v: Array) -> Array:
        return streams(0.2)(x + 1, v - 0.3) + 0.1 * (1 + np.sin(0.4 * x)) * maxwellian(2 * v)

    rows, size, shape = [], (10 * np.pi, 36.0), (256, 1024)
    # The weakest collisions leave filaments that the reference cannot hold for longer
    for frequency, t_end in ((0.01, 10), (0.1, 20), (1.0, 20)):
        model = cmm.Vlasov(distribution=lopsided, size=size, frequency=frequency)
        simulation = cmm.Simulation(model).run(t_end)
        reference = SplitFourier(shape, size, lopsided, 0.025, frequency).run(t_end)
        history = simulation.history
        figures = (
            relative_error(simulation.sample("distribution", shape), reference.f),
            relative_error(simulation.sample("electric_field", 256), reference.electric_field()),
            *(np.abs(history[name] / history[name][0] - 1).max() for name in model.invariants),
            np.diff(history["entropy"]).min(),
        )
        rows.append([frequency, t_end, *(f"{figure:.0e}" for figure in figures)])
    header = ["ν", "t", "f", "E", "mass", "momentum", "energy", "least step of entropy"]
    show("With collisions: errors and largest drifts", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/vlasov"))
    flags, studies = common.choose_studies(
        parser, (linear, drifting, recurrence, two_stream, collisions)
    )
    flags.out.mkdir(parents=True, exist_ok=True)
    for study in studies:
        study(flags.out)


if __name__ == "__main__":
    main()
