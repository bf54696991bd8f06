"""`auto` takes a GPU only if it starts, has room, agrees with the CPU, and is faster."""

import contextlib
import logging
from collections.abc import Iterator

from ..device import parallel
from ..device.backend import (
    ARCHS,
    PRECISIONS,
    USABLE,
    Backend,
    Resources,
    candidates,
    is_in_use,
    select_device,
    started_device,
)
from ..device.devices import Device, UnavailableError
from ..errors import InputError, choose
from ..models import Model
from ..solver import memory
from ..solver.numerics import Numerics
from . import trials
from .trials import MapSize

GPUS = ("cuda", "metal", "vulkan")  # in the order in which they are tried
# Cells a side of the trials. Below the first, a step is mostly Python, which no GPU shortens.
# Beyond the last, launches no longer count, and a larger trial would only take longer.
SIDES = {2: (128, 256, 512), 3: (32, 64)}
FASTER = 1.25  # the least speed-up that is not the noise of timing, and repays a slower start
HOPELESS = 0.2  # one that no larger problem will turn into a gain

log = logging.getLogger("taichi_cmm")


class _UntriedError(UnavailableError):
    """A trial would be needed to tell."""


def backend_for(
    model: Model, numerics: Numerics, arch: str, precision: str | None, is_reading: bool = False
) -> Backend:
    """Starts the named back end, or the one that `auto` chooses for this problem.

    Reading a stored run is not worth a trial or a line, so it goes by earlier verdicts.
    """
    if choose("arch", arch, ("auto", *ARCHS)) != "auto":
        return Backend(arch, precision)
    precision = choose("precision", precision or "f64", PRECISIONS)
    backend, reason, is_news = _chosen(model, numerics, precision, may_try=not is_reading)
    backend.is_automatic = True
    if not is_reading:
        _say(f"Chose {backend.device}: {reason}.", is_news)
    return backend


def _chosen(
    model: Model, numerics: Numerics, precision: str, may_try: bool
) -> tuple[Backend, str, bool]:
    """The back end, the reason for it, and whether any GPU was considered."""
    ranks, dimension = parallel.world(), model.dimension
    nodes = model.domain.nodes(numerics.map_grid).points / ranks.size
    problems = [MapSize(dimension, side) for side in SIDES[dimension] if side**dimension <= nodes]
    archs = [arch for arch in GPUS if problems and not ranks.max(not _hardware(arch))]
    running = started_device()
    if running and (archs or running.arch != "cpu") and ranks.max(is_in_use()):
        if precision == "f64" and not running.has_f64:
            raise InputError(
                f"a simulation on {running} is alive, which has no f64, and Taichi drives one "
                "device in a process. Delete that simulation first, or ask for precision f32."
            )
        return Backend(running, precision), "another simulation of this process is on it", True
    objections = []
    for arch in archs:
        try:
            return *_on_gpu(arch, model, numerics, precision, problems, may_try), True
        except UnavailableError as error:
            objections.append(str(error))
    otherwise = "no GPU was found" if problems else "the problem is too small to gain from a GPU"
    return Backend("cpu", precision), "; ".join(objections) or otherwise, bool(archs)


def _on_gpu(
    arch: str,
    model: Model,
    numerics: Numerics,
    precision: str,
    problems: list[MapSize],
    may_try: bool,
) -> tuple[Backend, str]:
    """The back end and the reason for it. Or it raises `UnavailableError`, on all ranks alike."""
    with _on_all_ranks():
        if not (gpus := _hardware(arch, precision)):
            raise UnavailableError(f"{_hardware(arch)[0]} has no f64")
    gpu = Resources(gpus[0], precision)
    with _on_all_ranks():
        try:  # an earlier refusal spares the time that opening a device takes
            _merit(gpu, problems, may_try=False)
        except _UntriedError:
            if not may_try:
                raise
        device = select_device(arch, precision)
    gpu = Resources(device, precision)
    with _on_all_ranks():
        if obstacle := next(memory.obstacles(model, numerics, gpu, USABLE), None):
            raise UnavailableError(obstacle)
    with _on_all_ranks():
        reason = _merit(gpu, problems, may_try)
    with _on_all_ranks():
        backend = Backend(device, precision)
    return backend, reason


def _merit(gpu: Resources, problems: list[MapSize], may_try: bool) -> str:
    """Why it is the better choice. If it is not, this raises the cause.

    A GPU gains with size, so the first trial that settles the matter is the last.
    """
    for problem in problems:
        if (verdict := trials.remembered(gpu, problem)) is None:
            if not may_try:
                raise _UntriedError(f"{gpu.device} has not been tried on {problem}")
            _say(f"Comparing {gpu.device} with the CPU on {problem}, once for this machine.", True)
            verdict = trials.judge(gpu, problem)
        if verdict.fault:
            raise UnavailableError(f"{gpu.device} is not trusted, since {verdict.fault}")
        speed = f"{verdict.speedup:.3g} times the CPU's speed on {problem}"
        if verdict.speedup > FASTER:
            return f"it agrees with the CPU, and has {speed}"
        if verdict.speedup < HOPELESS:
            break
    raise UnavailableError(f"{gpu.device} is not fast enough, with {speed}")


@contextlib.contextmanager
def _on_all_ranks() -> Iterator[None]:
    """What one rank cannot use, none does. The block must not raise before a collective call,
    or the other ranks would hang."""
    objection = ""
    try:
        yield
    except (UnavailableError, InputError) as error:
        objection = str(error).rstrip(".")
    if parallel.world().max(bool(objection)):
        raise UnavailableError(objection or "another rank cannot use its GPU")


def _hardware(arch: str, precision: str | None = None) -> list[Device]:
    return [device for device in candidates(arch, precision) if not device.is_software]


def _say(line: str, is_news: bool) -> None:
    """Python shows only news by default. The commands that start a run show every line."""
    if parallel.world().is_root:
        log.log(logging.WARNING if is_news else logging.INFO, line)
