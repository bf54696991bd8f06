"""Pixel means, the choices of a picture, and the comparison of two runs."""

import dataclasses
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from conftest import SMALL, orszag_tang, simulate
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from PIL import Image

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, relative_error
from taichi_cmm.drawing import figures, movies, picture
from taichi_cmm.drawing.scale import Scale
from taichi_cmm.drawing.view import View
from taichi_cmm.grid import Grid
from taichi_cmm.models.fields import Style
from taichi_cmm.window import panels

matplotlib.use("agg")


def test_a_pixel_shows_the_mean_of_what_is_finer_than_it():
    simulation = simulate(cmm.MHD(potential="cos(x) + sin(y) + 2e-3*cos(97*x + 1)*cos(61*y)"))
    x, y = simulation.grid(32).mesh()
    (taken,) = View(32).take(simulation.evaluator, ["current"])
    assert relative_error(simulation.sample("current", 32), np.cos(x) + np.sin(y)) > 10
    assert relative_error(taken.values, np.cos(x) + np.sin(y)) < 0.15
    (smooth,) = View(32, width=1e-3).take(simulation.evaluator, ["current"])
    np.testing.assert_array_equal(smooth.values, simulation.sample("current", 32, width=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.04, 0.37, 1])
def test_a_sheet_far_thinner_than_a_pixel_is_as_strong_all_along(slope):
    pixel, width = 2 * np.pi / 96, 2 * np.pi / 96 / 8
    sheet = f"exp(-((y - 3.01 - {slope}*(x - pi)) / {width})^2)"
    simulation = simulate(cmm.Advection(tracers={"dye": sheet}))
    (taken,) = View(96).take(simulation.evaluator, ["dye"])
    sampled, filtered = (
        values[10:-10].sum(1) * pixel / (np.pi**0.5 * width)
        for values in (simulation.sample("dye", 96), taken.values)
    )
    assert np.abs(sampled - 1).max() > 0.9 and np.abs(filtered - 1).max() < 0.1


def test_only_round_off_is_drawn_flat_whatever_the_units():
    for speed in (1e-7, 1e5):
        still = simulate(cmm.MHD(potential=f"{speed}*cos(x + 1)*cos(y)")).run(0.2 / speed)
        faint = simulate(cmm.MHD(potential=f"{speed}*cos(x)", vorticity=f"{speed}*1e-8*cos(y)"))
        seeded = simulate(cmm.MHD(potential=f"{speed}*1e-14*cos(x)", vorticity=f"{speed}*cos(y)"))
        assert not next(View(32).take(seeded.evaluator, ["current"])).scale.is_flat
        for name in ("vorticity", "velocity_x"):
            (noise,) = View(32).take(still.evaluator, [name])
            (signal,) = View(32).take(faint.evaluator, [name])
            assert np.ptp(noise.scale.levels(noise.values)) < 0.01 and "round-off" in noise.heading
            assert np.ptp(signal.scale.levels(signal.values)) > 0.99
        assert "round-off" in View(32).close_up(still.evaluator, "vorticity", 2).heading


def test_one_huge_value_does_not_make_the_rest_of_a_picture_round_off(monkeypatch):
    """As on a point of symmetry, where a sheet thins without end. No pixel's mean feels it."""
    simulation = simulate(cmm.MHD(potential="cos(x + 1)*cos(y)"))
    on_grid = simulation.evaluator.on_grid

    def peaked(names, grid):
        fields = on_grid(names, grid)
        if "current" in fields:
            fields["current"][16, 16] = 1e20
        return fields

    monkeypatch.setattr(simulation.evaluator, "on_grid", peaked)
    (taken,) = View(32).take(simulation.evaluator, ["current"])
    assert not taken.scale.is_flat and 1.5 < taken.scale.high < 2.5


def test_thin_sheets_stretch_the_scale_and_a_given_range_does_not():
    simulation = simulate(cmm.Euler(vorticity="cos(y) + 40*sin(x)*exp(200*(cos(x) - 1))*20"), 256)
    assert simulation.plot(n=64).images[0].norm(1) > 0.65
    assert simulation.plot(n=64, symlog=False).images[0].norm(1) < 0.53
    axes = simulation.plot(
        n=64, vmin=-2, vmax=6, cmap=matplotlib.cm.PuOr, title="ω", colorbar=False
    )
    assert (axes.images[0].norm(0), axes.images[0].cmap.name) == (0.25, "PuOr")
    assert axes.get_title() == "ω" and not axes.child_axes


@pytest.mark.slow
def test_a_default_run_keeps_a_film_and_that_changes_no_result(command):
    film, plain = (cmm.record(simulate(orszag_tang()), 2, f"{n}", frames=n) for n in (None, 0))
    assert film.times == plain.times == plain.frame_times == [0, 2]
    assert len(film.frame_times) > 30 and np.diff(film.frame_times).max() < 0.08
    np.testing.assert_array_equal(film.at().sample("current"), plain.at().sample("current"))
    stopped = cmm.record(simulate(orszag_tang()), 0.5, "stopped")
    np.testing.assert_array_equal(film.at(0.5).sample("current"), stopped.at().sample("current"))
    frames = len(cmm.record(simulate(orszag_tang()), 0.4, "few", frames=4).frame_times)
    command("movie", "few", "--n", 16, "-o", "film.gif")
    assert Image.open("film.gif").n_frames == frames == 5


@pytest.mark.slow
def test_the_progress_and_the_summary_give_one_drift_of_the_energy(command):
    case = 'model = "mhd"\nt_end = 0.5\n[initial]\nvorticity = "cos(x) + cos(2*y)"\n'
    Path("case.toml").write_text(case + "mean_field = [3, 0]")  # which holds most of the energy
    printed = command("run", "case.toml", *SMALL)
    last, summary = re.findall(r"(?:100%.* energy|total_energy .*) drift (\S+)", printed)
    assert last == summary


def test_a_case_says_what_to_show_until_a_flag_says_otherwise(command, monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "draw", lambda _, picture: drawn.append(picture))
    case = 'model = "euler"\nt_end = 0.1\n[initial]\nvorticity = "cos(x)"\n[picture]\n'
    Path("case.toml").write_text(case + 'fields = "velocity_y"\nwidth = "4/2"')
    command("run", "case.toml", *SMALL, "--out", "run")
    command("plot", "run", "--n", 16, "-o", "a.png")
    command("plot", "run", "--n", 16, "--center", 1, 1, "--field", "vorticity", "-o", "a.png")
    seen = [(picture.label, round(picture.grid.size[0])) for picture in drawn]
    assert seen == [("velocity, y", 2)] * 2 + [("vorticity ω", 6)]
    for flags in ([], ["--width", "pi"]):
        command("plot", "run", "--n", 16, "--kind", "zoom", "--levels", 1, *flags, "-o", "a.png")
    Path("case.toml").write_text(case + "volume = true")
    assert "is flat" in command("run", "case.toml", status=2)


def test_the_choices_of_a_picture(stored_run):
    solution = cmm.open_run(stored_run).at()
    axes = solution.plot(
        "vorticity", 32, range=(-1, 3), colormap="Viridis", symlog=True, lines=True
    )
    (image,) = axes.images
    assert (image.get_clim(), image.cmap.name) == ((-1, 3), "viridis") and axes.collections
    assert image.norm(0.1) - image.norm(0) > 0.1
    labels = (
        cmm.open_run(stored_run)
        .at(0)
        .plot("backward_map", 64, center=(3.19, 3.19))
        .images[0]
        .get_array()
    )
    assert (
        np.abs(np.diff(np.sign(np.diff(labels[10, 1::4])))).sum() / 2 == 14
    )  # a chessboard of 16 cells


@pytest.mark.parametrize(
    ("model", "map_grid", "pixels"),
    [
        (lambda: cmm.Euler(vorticity="sin(2*y)", size=(4 * np.pi, np.pi)), 32, (16, 64)),
        (lambda: cmm.load_case("two-stream").model, 32, (64, 64)),
        (lambda: cmm.load_case("taylor-green").model, 16, (64, 64)),
    ],
)
def test_a_plot_and_a_figure_have_the_same_pixels(model, map_grid, pixels):
    simulation = simulate(model(), map_grid)
    names = simulation.model.catalogue.chosen_fields(None)[-1:]
    plotted = simulation.plot(n=64).images[0].get_array()
    figure = figures.fields(simulation.evaluator, names, View(64))
    assert plotted.shape == pixels
    np.testing.assert_array_equal(plotted, figure.axes[0].images[0].get_array())


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_a_fine_image_has_the_colours_of_matplotlibs_own(unit):
    x, y = np.mgrid[-1:1:90j, -1:1:60j]
    values, pages = np.where(x < 0.8, unit * np.sinh(4 * x + y), np.nan), []
    scale = Scale.fitting(Style("", signed=True), values).logarithmic()
    scale = dataclasses.replace(
        scale, palette=ListedColormap(matplotlib.cm.RdBu(np.arange(256), 0.5))
    )
    for is_fine in (False, True):
        figure, (axes,) = figures.panels(1)
        picture.draw(
            axes, picture.Picture(values, Grid((90, 60), (3, 2)), "", scale, is_fine=is_fine)
        )
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pages.append(np.array(canvas.buffer_rgba(), float))
    gaps = np.abs(pages[0] - pages[1]).max(-1)
    assert 0 < gaps.mean() < 2 and np.percentile(gaps, 95) < 6


def test_deep_in_a_zoom_the_labels_stay_short(stored_run):
    axes = cmm.open_run(stored_run).at().plot("current", 16, center=(1.2345678, 2), width=1e-8)
    for axis in (axes.xaxis, axes.child_axes[0].yaxis):
        labels = [label.get_text() for label in axis.get_ticklabels()]
        assert len(set(labels)) == len(labels) > 2 and max(map(len, labels)) < 6
    assert axes.get_xlabel().startswith("x − 1.2345678")


def test_a_flight_keeps_its_colour_map(stored_run):
    evaluator = cmm.open_run(stored_run).at().evaluator
    flight = movies.zoom_flight(evaluator, "current", View(16, width=6), [1, 6e3])
    scales = [picture.scale for picture in flight]
    assert [(s.signed, s.colormap) for s in scales] == [(True, "RdBu_r"), (False, "RdBu_r")]


def test_the_peak_is_found_between_the_nodes():
    simulation = simulate(cmm.MHD(current="cos(x - 1.234) + cos(2*x - 2.468) + cos(y - 4.321)"))
    assert simulation.peak("current") == pytest.approx((1.234, 4.321), abs=2e-3)


@pytest.mark.parametrize("height", [120, 350, 704])
def test_no_text_of_the_panel_overlaps(height, monkeypatch):
    boxes = []

    def write(image, x, y, text, colour, size=14, align=0):
        left = x - align * (width := panels.lettering(text, size).width)
        boxes.extend([(left, y, left + width, y + size)] * bool(text))

    monkeypatch.setattr(panels, "_write", write)
    rows = (*[("energy drift", "+1.0e-04")] * 6, ("", ""), *[("x", "3.14159265358979")] * 4)
    scale, notes = Scale(-123.456789012345, -123.456789012344, False), ("one\ntwo\nthree",)
    panels.side_panel(panels.Readout(height, "current j", scale, False, rows, 1e-9, notes, (0, 3)))
    for n, (left, top, right, bottom) in enumerate(boxes):
        assert all(
            right <= o[0] or o[2] <= left or bottom <= o[1] or o[3] <= top for o in boxes[:n]
        )
        assert bottom <= height - panels.SLIDER_HEIGHT or height < 200


def test_every_kind_of_chart(command, stored_run):
    for words in (
        "--kind maxima",
        "--kind flux",
        "--along 0 0 1 2 --field velocity",
        "--at-maximum --width 0.1",
    ):
        command("plot", stored_run, "--n", 16, *words.split(), "-o", "chart.png")
        assert np.asarray(Image.open("chart.png").convert("L")).std() > 10


def test_compare_puts_a_known_difference_at_its_scale(command):
    for name, extra in (("a", "0.1*cos(20*x)"), ("b", 0)):
        cmm.record(
            simulate(cmm.Euler(vorticity=f"cos(x) + {extra}"), 64), 0.2, name, snapshot_every=0.1
        )
    found = {(d.field, d.time): d for d in cmm.compare("a", "b")}
    for field, size in (("vorticity", 0.1), ("velocity", 0.005)):
        d = found[field, 0.2]
        assert (d.up_to[8], d.up_to[32], d.whole) == pytest.approx((0, size, size), abs=1e-5)
    assert "1.00e-01" in command("compare", "a", "b") and Path("a/comparison.png").exists()
    cmm.record(simulate(cmm.MHD(**ASYMMETRIC)), 0.15, "c")
    assert "share no stored time" in command("compare", "c", "b", status=2)
