"""Compares each GPU back end of this machine with the CPU, in answers and in speed.

It ends within eight minutes. What does not finish in its share of those is reported so, and
`--seconds` allows more. The status is 1 if a run fails, or its answer differs from the CPU's.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import taichi_cmm as cmm
from taichi_cmm.choice import trials
from taichi_cmm.choice.trials import MapSize
from taichi_cmm.device import limits
from taichi_cmm.device.backend import ARCHS, select_device
from taichi_cmm.device.devices import Device, find_devices

from . import common

SECONDS = 440  # for the runs; the rest of the eight minutes is for comparing them
PROBLEMS = MapSize(2, 128), MapSize(2, 256), MapSize(3, 64), MapSize(2, 1024)
SCENE_AGREEMENT = 1e-6  # its sheets amplify round-off


class Clock:
    def __init__(self, seconds: float, jobs: int) -> None:
        self._end, self._jobs = time.monotonic() + seconds, jobs

    def share(self) -> float:
        """For the next job. Earlier ones matter more and compile more, so they get more."""
        left, self._jobs = max(0.0, self._end - time.monotonic()), self._jobs - 1
        return min(left, 3 * left / (self._jobs + 1))


def steps(devices: list[Device], precision: str, clock: Clock) -> bool:
    """Whether no run fails, and all answers agree. The CPU comes first."""
    rows, agree, expected = [], True, []
    for device in devices:
        trial = trials.run(device, precision, PROBLEMS, limits.threads(), clock.share())
        expected = trial.results if device.arch == "cpu" else expected
        agree &= not trial.fault.startswith("fails")
        for number, problem in enumerate(PROBLEMS):
            if number == len(trial.results):
                rows.append([device.arch, problem, trial.fault, "", ""])
                break
            found = trial.results[number]
            row = [device.arch, problem, 1e3 * found.seconds, "", ""]
            if device.arch != "cpu" and number < len(expected):
                gap = found.difference(expected[number])
                is_near = gap < trials.AGREEMENT[precision]
                row[3:] = expected[number].seconds / found.seconds, _gap(gap, is_near)
                agree &= is_near
            rows.append(row)
    header = ["device", "problem", "ms a step", "speed ÷ the CPU's", "difference"]
    common.show(f"MHD in {precision}", header, rows)
    return agree


def scene(devices: list[Device], clock: Clock) -> bool:
    rows, agree, expected = [], True, None
    with tempfile.TemporaryDirectory() as folder:
        for device in devices:
            out = Path(folder, device.arch)
            seconds, fault = common.timed(lambda d=device, o=out: _scene(d, o, clock.share()))
            if fault:
                rows.append([device.arch, fault, ""])
                agree &= not fault.startswith("fails")
                continue
            current, shown = cmm.open_run(out, arch="cpu").at().sample("current", 128), ""
            if device.arch == "cpu":
                expected = current
            elif expected is not None:
                gap = common.relative_error(current, expected)
                shown = _gap(gap, gap < SCENE_AGREEMENT)
                agree &= gap < SCENE_AGREEMENT
            rows.append([device.arch, seconds, shown])
    title = "The Orszag–Tang scene, from start to finish, with any compilation"
    common.show(title, ["device", "seconds", "difference of the current"], rows)
    return agree


def _scene(device: Device, out: Path, timeout: float) -> str:
    """What went wrong, if anything did."""
    command = [sys.executable, "-m", "taichi_cmm", "run", "orszag-tang", "--no-gui", "--out", out]
    try:
        done = subprocess.run(
            [*command, "--arch", device.arch], capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return f"takes more than {timeout:.0f} s"
    last_words = done.stderr.strip().rpartition("\n")[2]
    return f"fails with status {done.returncode}: {last_words}" if done.returncode else ""


def _gap(gap: float, is_near: bool) -> str:
    return f"{gap:.0e}" if is_near else f"{gap:.0e}: DISAGREES"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for all the runs")
    seconds, started, devices = parser.parse_args().seconds, time.monotonic(), []
    print(f"{common.hardware()}; {limits.threads()} threads")
    for arch in filter(find_devices, ARCHS):
        try:
            devices.append(select_device(arch, None))
            print(f"{devices[-1]}{', a software device' * devices[-1].is_software}")
        except cmm.InputError as error:
            print(error)
    wide = [device for device in devices if device.has_f64]
    clock = Clock(seconds - (time.monotonic() - started), 2 * len(wide) + len(devices))
    agreements = steps(wide, "f64", clock), scene(wide, clock), steps(devices, "f32", clock)
    print(f"\nIt took {time.monotonic() - started:.0f} s.")
    sys.exit(not all(agreements))


if __name__ == "__main__":
    main()
