"""What `auto` makes of GPUs that only exist here, and the precision of runs and readings."""

import logging
from pathlib import Path

import numpy as np
import pytest
from conftest import SMALL, orszag_tang, simulate

import taichi_cmm as cmm
from taichi_cmm.choice import auto, trials
from taichi_cmm.choice.trials import Result, Trial
from taichi_cmm.device import backend
from taichi_cmm.device.devices import Device, find_devices
from taichi_cmm.solver.numerics import resolve

CUDA, VULKAN = (Device(arch, "card", memory=10**10) for arch in ("cuda", "vulkan"))
METAL = Device("metal", "Apple GPU", has_f64=False)


class Machine:
    """Each GPU has a function from a trial's cells to its speed-up, or to a failed `Trial`."""

    def __init__(self, monkeypatch):
        self.gpus, self.tried = {}, []
        monkeypatch.setattr(backend, "find_devices", self.find_devices)
        monkeypatch.setattr(backend, "opened", lambda device: device)
        monkeypatch.setattr(backend, "_start_taichi", lambda *_: None)
        monkeypatch.setattr(auto, "started_device", lambda: None)
        monkeypatch.setattr(trials, "run", self.run)
        monkeypatch.setattr(trials, "_folder", lambda: Path("verdicts"))
        monkeypatch.setattr(trials, "_known", {})

    def find_devices(self, arch):
        return [d for d in (*self.gpus, *find_devices("cpu")) if d.arch == arch]

    def run(self, device, precision, problems, threads):
        if device.arch == "cpu":
            return Trial([Result([1.0, 2.0], 1.0)])
        self.tried.append(problems[0].cells)
        outcome = self.gpus[device](problems[0].cells)
        return outcome if isinstance(outcome, Trial) else Trial([Result([1.0, 2.0], 1 / outcome)])

    def choose(self, cells=256, arch="auto", precision=None, **reading):
        model = orszag_tang()
        numerics = resolve(model, "standard", {"map_grid": cells})
        chosen = auto.backend_for(model, numerics, arch, precision, **reading)
        return f"{chosen.device.arch} {chosen.precision}"


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


def test_a_gpu_is_taken_from_the_size_at_which_it_wins_and_each_size_is_tried_once(machine):
    machine.gpus = {CUDA: lambda cells: cells / 200}
    chosen = [machine.choose(cells) for cells in (64, 128, 250, 256, 2048, 128)]
    assert chosen == ["cpu f64"] * 3 + ["cuda f64"] * 2 + ["cpu f64"]
    trials._known.clear()  # as in another process
    assert machine.choose(1024) == "cuda f64" and machine.tried == [128, 256]
    machine.gpus = {CUDA._replace(driver=2): lambda _: 0.01}
    assert machine.choose(1024) == "cpu f64" and machine.tried == [128, 256, 128]


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        (Trial([Result([1.0, 2.001], 0.1)]), "differs from the CPU by 4e-04"),
        (Trial([Result([1.0, np.nan], 0.1)]), "differs from the CPU by nan"),
        (Trial([], "fails with status -11: "), "status -11"),
        (Trial([], "takes more than 300 s"), "300 s"),
        (1.05, "1.05 times the CPU's speed"),
    ],
)
def test_one_line_says_why_a_gpu_is_passed_over_and_the_next_is_tried(
    machine, caplog, outcome, cause
):
    machine.gpus = {CUDA: lambda _: outcome}
    assert machine.choose(128) == "cpu f64"
    assert caplog.messages[-1].startswith("Chose cpu: cuda (card)") and cause in caplog.messages[-1]
    machine.gpus[VULKAN] = lambda _: 3
    assert machine.choose(128) == "vulkan f64" and machine.tried == [128, 128]


def test_a_gpu_that_did_not_start_is_tried_again_and_so_is_one_whose_verdict_is_damaged(machine):
    machine.gpus = {VULKAN: lambda _: Trial([], "is busy", has_started=False)}
    assert machine.choose() == "cpu f64"
    machine.gpus = {VULKAN: lambda _: 3}
    assert machine.choose() == "vulkan f64"
    for damage in (b"", b"[2", b"\xff", b"7", b"[null, 1]"):
        trials._known.clear()
        next(Path("verdicts").iterdir()).write_bytes(damage)
        assert machine.choose() == "vulkan f64"
    assert len(machine.tried) == 7


def test_reading_a_run_goes_by_earlier_verdicts_and_says_nothing(machine, caplog):
    caplog.set_level(logging.INFO)
    machine.gpus = {CUDA: lambda _: 3}
    assert machine.choose(is_reading=True) == "cpu f64" and not caplog.messages
    assert machine.choose() == machine.choose(is_reading=True) == "cuda f64"


def test_a_software_device_is_taken_only_by_name(machine):
    machine.gpus = {VULKAN._replace(is_software=True): lambda _: 3}
    assert (machine.choose(), machine.choose(arch="vulkan")) == ("cpu f64", "vulkan f64")
    with pytest.raises(cmm.InputError, match=r"Available: cpu \(f64, f32\), vulkan"):
        machine.choose(arch="cuda")


def test_a_mac_runs_in_double_precision_unless_it_is_asked_not_to(machine):
    machine.gpus = {METAL: lambda _: 3}
    assert machine.choose() == "cpu f64" and not machine.tried
    assert machine.choose(precision="f32") == machine.choose(arch="metal") == "metal f32"
    with pytest.raises(cmm.InputError, match="has no f64"):
        machine.choose(arch="metal", precision="f64")


@pytest.mark.slow
def test_a_run_is_read_in_its_own_precision_unless_another_is_named(monkeypatch):
    for precision in ("f64", "f32"):
        cmm.record(simulate(orszag_tang(), precision=precision), 0.01, precision)
        assert cmm.open_run(precision).at().backend.precision == precision
    assert cmm.open_run("f32", precision="f64").at().backend.precision == "f64"
    monkeypatch.setattr(backend, "find_devices", lambda _: [METAL])
    with pytest.raises(cmm.InputError, match="has no f64"):
        cmm.open_run("f64", arch="metal").at()


@pytest.mark.slow
def test_a_command_says_what_auto_chose_and_nothing_of_a_named_device(command):
    run = ["run", "swirl", "--t-end", "0.01"]
    assert "Chose" not in command(*run, *SMALL)
    assert command(*run, "--map-grid", 32).count("Chose cpu: the problem is too small") == 1
