"""The host's threads, and the transforms that they share."""

import sys
import threading

import numpy as np
import pytest
import scipy.fft
from conftest import finish, simulate, spawn

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, RESISTIVE
from taichi_cmm.device import threads
from taichi_cmm.device.ranks import Communicator
from taichi_cmm.grid import Grid
from taichi_cmm.spectral.fourier import Fourier, quick_length


@pytest.mark.parametrize("seed", range(12))
def test_transforms_equal_scipys_with_any_threads(seed, monkeypatch):
    monkeypatch.setattr(threads, "SHARE", 50)
    monkeypatch.setattr("taichi_cmm.spectral.fourier.SHARE", 50)
    random, ranks = np.random.default_rng(seed), Communicator()
    shape, count = tuple(random.integers(5, 30, 2 + seed % 2).tolist()), random.integers(1, 8)
    values = random.normal(size=(count, *shape)).astype(np.float32 if seed % 3 else float)
    fourier, axes = Fourier(Grid(shape, (2 * np.pi,) * len(shape)), 7, ranks=ranks), (1, 2, 3)
    modes = (..., *(np.rint(k).astype(int) for k in fourier.wavevector))
    whole = scipy.fft.rfftn(values.astype(float), axes=axes[: len(shape)], norm="forward")
    kept = np.zeros_like(whole)
    kept[modes] = whole[modes]
    smooth = scipy.fft.irfftn(kept, shape, norm="forward")
    for ranks.threads in (1, 2, 3, 16):
        spectra, digits = fourier.forward(values), 30 * float(np.finfo(values.dtype).eps)
        np.testing.assert_allclose(spectra, whole[modes], atol=digits)
        np.testing.assert_array_equal(spectra, fourier.forward(list(values)))
        found = fourier.inverse(spectra)
        np.testing.assert_allclose(found, smooth, atol=digits)
        assert found.dtype == values.dtype
        assert fourier.norm(spectra) ** 2 == pytest.approx(count * np.mean(smooth**2), digits)


def test_a_transform_takes_masks_profiles_and_mixed_or_empty_stacks():
    fourier, profile = Fourier(Grid((16, 12), (2 * np.pi,) * 2)), np.arange(12.0)
    assert fourier.norm(fourier.k < 3) == 5  # that circle has 25 modes
    field = np.tile(profile, (16, 1))
    np.testing.assert_array_equal(fourier.forward(profile.tolist()), fourier.forward(field))
    assert fourier.forward([field.astype(np.float32), field]).dtype == complex
    assert fourier.forward(np.zeros((0, 16, 12))).shape == (0, *fourier.shape)


def test_threads_change_no_bit_of_a_diffusing_run(monkeypatch):
    monkeypatch.setattr(threads, "SHARE", 50)
    model = cmm.MHD(**ASYMMETRIC, **RESISTIVE, tracers={"dye": {"source": 1, "diffusivity": 0.1}})
    results = []
    for count in (1, 2, 5):
        simulation = simulate(model, 48)
        monkeypatch.setattr(simulation.backend.ranks, "threads", count)
        results.append([simulation.run(0.05).sample(name, 48) for name in model.carried])
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)


def test_a_parts_error_reaches_the_caller_and_no_thread_is_lost():
    def work(some):
        if some.start == 0:
            np.ones(1) / 0

    counts = []
    for _ in range(5):
        with np.errstate(all="raise"), pytest.raises(FloatingPointError):
            threads.in_parts(work, range(3), 3)
        counts.append(threading.active_count())
    assert len(set(counts)) == 1


LATE = """
import multiprocessing, threading, warnings
from taichi_cmm.device.threads import in_parts
warnings.simplefilter("ignore")
def share():
    done = []
    in_parts(done.append, range(2), 2)
    print(len(done), flush=True)
share()
child = multiprocessing.get_context("fork").Process(target=share, daemon=True)
child.start()
child.join(20)
threading.Thread(target=lambda: (threading.main_thread().join(), share())).start()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_work_is_shared_in_a_forked_process_and_after_the_main_thread_has_ended():
    assert finish(spawn(sys.executable, "-c", LATE)) == (0, "2\n2\n2\n")


def test_quick_lengths_are_scipys():
    lengths = range(1, 3000)
    assert [*map(quick_length, lengths)] == [scipy.fft.next_fast_len(n, True) for n in lengths]
