"""The real window under Xvfb, driven by real key and mouse events, judged by its pixels."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import numpy as np
import psutil
import pytest
from conftest import COMMAND, finish, program, require, require_vulkan, spawn
from PIL import Image, ImageGrab

import taichi_cmm as cmm
from benchmarks.species import ion_sound
from taichi_cmm.drawing.scale import Scale
from taichi_cmm.grid import Domain
from taichi_cmm.models.fields import Style
from taichi_cmm.window.camera import Camera
from taichi_cmm.window.panels import WIDTH
from taichi_cmm.window.screen import REOPENINGS, SIDE


@pytest.fixture
def display():
    require(program("Xvfb") and program("xdotool"), "Xvfb and xdotool")
    require_vulkan()
    arguments = ["Xvfb", "-displayfd", "1", "-noreset", "-screen", "0", "1200x900x24"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield f":{int(server.stdout.readline())}"
        server.terminate()


class Driver:
    def __init__(self, display, *arguments):
        self.display, self.environment = display, os.environ | {"DISPLAY": display}
        self.process = spawn(*COMMAND, *arguments, env=self.environment)
        self.find()

    def find(self):
        self.window = self.xdotool(
            "search", "--sync", "--onlyvisible", "--name", "taichi-cmm:"
        ).strip()
        self.size = (SIDE + WIDTH, SIDE)
        self.xdotool("windowmove", self.window, 0, 0, "windowfocus", self.window)
        self.wait(lambda: (self.picture().sum(2) > 100).mean() > 0.05)

    def xdotool(self, *arguments):
        command = ["xdotool", *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment, text=True, timeout=90)

    def picture(self):
        """What the screen shows of the field, [x, y, colour] with y up."""
        shot = ImageGrab.grab((0, 0, self.size[0] - WIDTH, self.size[1]), xdisplay=self.display)
        return np.asarray(shot, int)[::-1].transpose(1, 0, 2)

    def wait(self, condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert self.process.poll() is None, self.process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.1)

    def wait_for(self, values, name):
        scale = Scale.fitting(Style(name, signed=name != "dye"), values)
        shades = (values - scale.low) / (scale.high - scale.low)
        expected = matplotlib.colormaps["berlin" if scale.signed else "magma"](shades, bytes=True)
        inside = np.s_[130:, 30:]  # clear of the rulers
        allowed = 1e-2 if name == "dye" else 1e-4  # its edges are filtered
        self.wait(
            lambda: (np.abs(self.picture() - expected[..., :3]).max(2)[inside] > 4).mean() < allowed
        )

    def save(self, folder):
        """Press S, and return what the saved picture says of its view."""
        path = Path(folder, f"view-{len(list(Path(folder).glob('view-*'))) + 1:03d}.png")
        self.xdotool("key", "s")
        self.wait(path.exists)
        return json.loads(Image.open(path).text["taichi-cmm"])

    def close(self):
        self.xdotool("key", "q")
        status, output = finish(self.process)
        assert status == 0, output
        return output


@pytest.mark.slow
def test_a_saved_run_is_shown_upright_and_zooms_to_what_sample_gives(display, stored_run):
    shutil.copytree(stored_run, "run")
    run, window = cmm.open_run("run"), Driver(display, "view", "run", "--arch", "cpu")
    window.xdotool("key", "l", "o")  # no field lines, and a linear scale
    window.wait_for(run.at().sample("current", SIDE), "current")

    # Forty notches are 1024 times, about the cursor at pixel (500, 503) from the bottom left.
    window.xdotool("mousemove", 500, 200, "sleep", 0.5, "click", "--repeat", 40, "--delay", 5, 4)
    pixel = 2 * np.pi / SIDE
    center = np.pi + (np.array([500, 503]) - SIDE / 2) * pixel * (1 - 1 / 1024)
    window.wait_for(
        run.at().sample("current", SIDE, center=center, width=2 * np.pi / 1024), "current"
    )

    # A double click zooms in and a right click out, with no help from the X server.
    window.xdotool("key", "r", "mousemove", SIDE // 2, SIDE // 2 - 1, "sleep", 1)
    window.xdotool("click", "--repeat", 2, "--delay", 100, 1)
    window.wait_for(run.at().sample("current", SIDE, width=np.pi), "current")
    window.xdotool("click", 3)
    window.wait_for(run.at().sample("current", SIDE), "current")

    window.xdotool("mousemove", 500, 200, "key", "r", "w", "sleep", 0.5)
    window.wait_for(run.at().sample("vorticity", SIDE), "vorticity")
    window.xdotool("mousedown", 1, "sleep", 1, "mousemove", 100, 300, "sleep", 1, "mouseup", 1)
    dragged = np.roll(run.at().sample("vorticity", SIDE), (-400, -100), (0, 1))
    window.wait_for(dragged, "vorticity")
    before = window.picture()
    window.xdotool("key", "l")
    window.wait(lambda: 0.01 < (window.picture().sum(2) > before.sum(2) + 90).mean() < 0.2)

    # At t = 0 the dye fills x < π, y < 2: the bottom left.
    window.xdotool("key", "l", "r", "t", "mousemove", SIDE + 5, SIDE - 20, "sleep", 1, "click", 1)
    window.wait_for(run.at(0).sample("dye", SIDE), "dye")
    brightness = window.picture().sum(2)
    assert brightness[100, 100] > 600 > 50 > max(brightness[600, 100], brightness[100, 600])

    # A ring, dropped about the cursor, is drawn over the field.
    window.xdotool("key", "d", "mousemove", 400, 200, "sleep", 1, "click", 1)
    window.wait(lambda: (window.picture()[426:432, 500:507] == (80, 255, 80)).all(2).any())
    window.xdotool("key", "BackSpace", "d", "d")

    window.size = (800 + WIDTH, 400)
    window.xdotool("windowsize", window.window, *window.size, "key", "a", "Right")
    window.wait_for(
        run.at(0.1).sample("potential", (800, 400), width=(4 * np.pi, 2 * np.pi)), "potential"
    )
    assert window.save("run")["time"] == 0.1
    window.close()


@pytest.mark.slow
def test_keys_move_and_turn_the_plane_through_a_volume(display, stored_volume):
    shutil.copytree(stored_volume, "run")
    solution = cmm.open_run("run").at()
    window = Driver(display, "view", "run", "--arch", "cpu", "--plane", "y=1")

    def wait_for(name, **view):
        window.wait_for(solution.sample(name, SIDE, **view), name)

    window.xdotool("key", "o", "w", "w")
    wait_for("vorticity_x", plane="y=1")
    window.xdotool("key", "Tab", "Tab")
    wait_for("vorticity_x", plane="x=pi", center=(1, np.pi))
    window.xdotool("key", "r", "i", "i", "k")
    assert float(window.save("run")["plane"].removeprefix("y =")) == pytest.approx(
        1 + np.pi / 16, abs=1e-3
    )
    window.xdotool("key", "r", "y", "y", "mousemove", SIDE + 50, 50, "sleep", 0.5, "key", "z")
    wait_for("vorticity_x", plane="x - pi = sqrt(3)*(1 - y)", center=(np.pi, 1, np.pi), width=np.pi)

    # As a volume: a drag turns it, and a zoom samples a smaller box about what is under the cursor.
    window.xdotool("key", "r", "Return", "t")
    window.save("run")  # waits for the first rendering, during which a whole drag would go unseen
    window.xdotool("mousemove", 300, 300, "sleep", 0.5, "mousedown", 1)
    window.xdotool("sleep", 0.5, "mousemove", 250, 325, "sleep", 0.5, "mouseup", 1, "key", "z")
    view = window.save("run")
    assert (view["azimuth"], view["elevation"], view["width"][0]) == pytest.approx((-40, 35, np.pi))
    assert 0.05 < (window.picture().sum(2) > 200).mean() < 0.8
    window.close()


@pytest.mark.slow
def test_a_live_run_pauses_steps_saves_on_closing_and_is_not_changed(display, command):
    run = ["run", "alfven-wave", "--map-grid", "32", "--arch", "cpu"]
    window = Driver(display, *run, "--t-end", "1000", "--out", "watched")
    window.xdotool("key", "space")
    window.xdotool("mousemove", 99, 99, "sleep", 0.3, "click", 4)
    assert window.save("watched")["width"][0] < 6
    paused = window.save("watched")["time"]
    assert window.save("watched")["time"] == paused
    window.xdotool("key", "n", "sleep", 1)
    stepped = window.save("watched")["time"]
    assert 0 < stepped - paused < 0.06
    window.close()
    assert cmm.open_run("watched").times[-1] == stepped

    end = round(stepped + 0.5) + 1
    window = Driver(display, "resume", "watched", "--t-end", end)
    window.wait(lambda: cmm.open_run("watched").times[-1] == end)
    assert window.save("watched")["time"] == end  # it stays open
    window.close()
    assert "No window" in command(*run, "--t-end", end, "--out", "unwatched")
    watched, unwatched = (
        cmm.open_run(name).at().sample("current") for name in ("watched", "unwatched")
    )
    np.testing.assert_array_equal(watched, unwatched)


@pytest.mark.slow
def test_a_run_outlives_a_window_that_blocks_and_one_that_aborts(display):
    run = ["run", "alfven-wave", "--map-grid", "32", "--arch", "cpu", "--t-end", "1e4"]
    window = Driver(display, *run, "--diagnostics-every", "0.1", "--out", "run")
    shown = psutil.Process(window.process.pid).children

    def assert_goes_on():
        size = Path("run/diagnostics.csv").stat().st_size
        window.wait(lambda: Path("run/diagnostics.csv").stat().st_size > size + 1000)

    def abort():
        before = shown()
        before[0].send_signal(signal.SIGABRT)
        window.wait(lambda: shown() != before)

    window.wait(Path("run/checkpoint.h5").exists)
    shown()[0].suspend()  # as GGUI is while it is minimised
    assert_goes_on()
    shown()[0].resume()
    abort()
    window.find()
    assert window.save("run")["time"] > 0
    window.xdotool("key", "space")
    for _ in range(REOPENINGS):
        window.wait(shown)
        abort()
    assert_goes_on()  # although it was paused
    window.process.send_signal(signal.SIGINT)
    status, output = finish(window.process)
    assert status == 130 and "the window keeps failing" in output and "saved" in output


@pytest.mark.slow
def test_a_window_ends_with_a_run_that_is_killed(display, stored_run):
    window = Driver(display, "view", stored_run, "--arch", "cpu")
    (shown,) = psutil.Process(window.process.pid).children()
    window.process.kill()
    finish(window.process)
    deadline = time.monotonic() + 30
    with contextlib.suppress(psutil.NoSuchProcess):
        while shown.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.1)


@pytest.mark.slow
def test_without_vulkan_the_doctor_and_the_window_say_what_to_install(display):
    broken = os.environ | {
        "DISPLAY": display,
        "VK_ICD_FILENAMES": "none",
        "VK_DRIVER_FILES": "none",
    }
    status, output = finish(spawn(*COMMAND, "run", "swirl", "--gui", env=broken))
    assert status == 2 and "mesa-vulkan-drivers" in output
    status, output = finish(spawn(*COMMAND, "doctor", env=broken))
    assert status == 0 and "f64 works, f32 works" in output and "no Vulkan driver" in output


@pytest.mark.parametrize("seed", range(5))
def test_zooming_keeps_the_point_under_the_cursor_and_stops_at_the_precision(seed):
    random = np.random.default_rng(seed)
    camera, cursor = (
        Camera.overview(Domain((3.0, 5.0), (-1.0, 2.0)), (640, 480)),
        tuple(random.uniform(0, 480, 2)),
    )
    deepest = camera.deepest(2.0**-23)
    zoomed = camera.zoomed(random.uniform(2, 50), cursor, deepest).zoomed(1e9, cursor, deepest)
    assert zoomed.zoom == deepest
    moved = np.subtract(zoomed.position(cursor), camera.position(cursor)) / camera.size
    np.testing.assert_allclose(moved, np.round(moved), atol=1e-12)


PRESSED_DURING_A_NOTICE = """
import subprocess
from taichi_cmm.window.mouse import Mouse
from taichi_cmm.window.screen import Screen

def xdotool(commands):
    subprocess.run(["xdotool", *commands.split(), "sleep", "0.3"], check=True)

screen = Screen("test", (480, 480))
mouse = Mouse(screen)
xdotool("search --sync --onlyvisible --name taichi-cmm: windowmove 0 0 mousemove 200 200 click 1")
screen.announce("No picture yet, so that click means nothing")
screen.show()
gestures = list(mouse.gestures(True))
xdotool("mousedown 1")
screen.announce("Compiling")
gestures += mouse.gestures(True)
xdotool("mousemove 230 200")
gestures += mouse.gestures(True)
print([(type(gesture).__name__, *map(round, gesture)) for gesture in gestures])
"""


@pytest.mark.slow
def test_a_drag_that_begins_while_a_kernel_compiles_is_followed(display):
    environment = os.environ | {"DISPLAY": display}
    _, output = finish(spawn(sys.executable, "-c", PRESSED_DURING_A_NOTICE, env=environment))
    assert "[('Drag', 30, 0)]" in output


@pytest.mark.slow
def test_each_species_is_shown_over_its_own_velocities(display):
    cmm.record(cmm.Simulation(ion_sound(100), arch="cpu", map_grid=(32, 128)), 0.2, "run")
    window, ranges = Driver(display, "view", "run", "--arch", "cpu"), {}
    for _ in range(4):
        view = window.save("run")
        ranges[view["field"].rpartition("_")[2]] = view["width"][1]
        window.xdotool("key", "w")
    window.close()
    assert ranges == pytest.approx({"electrons": 16, "ions": 16 * 0.001**0.5})
