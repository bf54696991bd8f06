"""Volume rendering, judged by where known shapes appear."""

import imageio_ffmpeg
import numpy as np
import pytest
from conftest import simulate
from PIL import Image

import taichi_cmm as cmm
from taichi_cmm.drawing.picture import edge_labels
from taichi_cmm.drawing.view import View

SIZE, ORIGIN, SPOT = (
    np.array([6.0, 3.0, 4.0]),
    np.array([-1.0, 0.0, 2.0]),
    np.array([3.5, 1.0, 5.0]),
)


@pytest.fixture(scope="module")
def ball():
    """Of radius 0.5, in a box with walls and no symmetry."""
    dye = "(x - 3.5)^2 + (y - 1)^2 + (z - 5)^2 < 0.25"
    model = cmm.Advection(size=SIZE, origin=ORIGIN, walls="z", tracers={"dye": dye})
    return simulate(model, 16)


def rendered(solution, **view):
    (picture,) = View(160, **view).take(solution.evaluator, ["dye"])
    return picture.sight, picture.rendering


@pytest.mark.parametrize(
    ("angles", "right", "up"),
    [
        ((-90, 0), (1, 0, 0), (0, 0, 1)),
        ((0, 0), (0, 1, 0), (0, 0, 1)),
        ((-90, 90), (1, 0, 0), (0, 1, 0)),
        ((45, 30), np.array([-1, 1, 0]) / 2**0.5, np.array([-1, -1, 6**0.5]) / 8**0.5),
    ],
)
def test_a_ball_is_a_disc_in_its_place(ball, angles, right, up):
    _, rendering = rendered(ball, angles=angles)
    pixel, covered = np.linalg.norm(SIZE) / 160, np.argwhere(rendering.opacity > 0.5) + 0.5
    expected = 80 + np.array([right, up]) @ (SPOT - ORIGIN - SIZE / 2) / pixel
    np.testing.assert_allclose(covered.mean(0), expected, atol=0.5)
    assert 0.5 < (len(covered) / np.pi) ** 0.5 * pixel < 0.62  # the filter adds a cell, 0.1


def test_the_ball_is_lit_from_the_top_left_and_its_near_side_is_picked(ball):
    sight, rendering = rendered(ball, angles=(20, 10), center=SPOT, width=1.5)
    brightness = rendering.colours.sum(2)
    assert brightness[68, 92] > 1.3 * brightness[92, 68]
    hit = sight.position(80, 80, rendering.nearness[80, 80])
    np.testing.assert_allclose(hit, SPOT + 0.5 * sight.frame[2], atol=0.06)


def test_a_zoom_samples_anew_and_a_box_ends_at_a_wall(ball):
    sight, rendering = rendered(
        ball, angles=(-90, 0), center=SPOT + np.array([0.5, 0, 0]), width=1e-4
    )
    assert rendering.opacity[40:76, 80].min() > 0.9 and not rendering.opacity[85:].any()
    sight, rendering = rendered(ball, angles=(-90, 0), center=(3.5, 1, 6.5), width=3)
    assert sight.box.size == (3, 3, 1) and sight.box.origin[2] == 5


@pytest.mark.parametrize("size", [(1e9, 1e9, 1e9), (40e-9, 1e-9, 1e-9)])
def test_a_hole_shows_in_any_box_and_its_labels_are_short(size):
    waves = "*".join(f"sin(pi*{axis}/{side})^2" for axis, side in zip("xyz", size, strict=True))
    hole = simulate(cmm.Advection(size=size, tracers={"dye": f"1 - ({waves})^4"}), (16, 16, 16))
    sight, rendering = rendered(hole, angles=(-90, 0))
    assert rendering.opacity[80, 80] > 0.8 and rendering.colours[80, 80].sum() > 0.3
    assert (rendering.opacity > 0.5).mean() < 0.1
    assert max(len(text) for _, text in edge_labels(hole.model.domain, sight.box, 0)) < 9


@pytest.mark.slow
def test_plots_and_films_of_a_volume(command, stored_volume, stored_run):
    small = ["--volume", "--n", 64]
    for name, azimuth in (("a.png", 10), ("b.png", -100)):
        command("plot", stored_volume, *small, "--azimuth", azimuth, "--field", "dye", "-o", name)
    assert np.abs(np.subtract(Image.open("a.png"), Image.open("b.png"), dtype=int)).mean() > 0.5
    command("movie", stored_volume, *small, "-o", "film.mp4")
    assert imageio_ffmpeg.count_frames_and_secs("film.mp4")[0] == 3
    command(
        "movie", stored_volume, *small, "--zoom", 9, "--frames", 2, "--at-maximum", "-o", "f.gif"
    )
    for words, cause in (
        ("--volume --plane z=1", "either a plane or a volume"),
        ("--azimuth 3", "Add --volume"),
        ("--volume --elevation 91", "-90 to 90"),
    ):
        assert cause in command("plot", stored_volume, *words.split(), status=2)
    assert "is flat" in command("plot", stored_run, "--volume", status=2)
