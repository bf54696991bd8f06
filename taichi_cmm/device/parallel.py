"""Whether this process is alone or one of several MPI ranks, and how it joins the others."""

import os
import sys
from collections.abc import Iterable

from ..errors import InputError, warn
from . import limits
from .devices import cuda_name, find_devices
from .mpi import MpiCommunicator
from .ranks import Communicator

# What launchers tell their processes. Each of the first is set only where MPI can start.
_RANKS = (
    *("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK"),
    *("PALS_RANKID", "ALPS_APP_PE", "JSM_NAMESPACE_RANK"),
)
_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "JSM_NAMESPACE_SIZE")
_LOCAL_RANKS = (
    *("OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID"),
    *("PALS_LOCAL_RANKID", "JSM_NAMESPACE_LOCAL_RANK", "SLURM_LOCALID"),
)
_ALONE = "To run each task on its own, set TAICHI_CMM_MPI=0."

_joined: list[MpiCommunicator] = []


def world() -> Communicator:
    return _joined[0] if _joined else Communicator()


def join_launched_ranks() -> Communicator:
    """Under `mpiexec` or `srun`, make all later simulations shared among the ranks.

    MPI itself is asked how many there are, since some launchers do not say.
    """
    limits.undo_default_binding()
    if _joined or (launched := _launched_ranks()) == 1:
        return world()
    _claim_gpu()
    started = f"started as {launched} MPI ranks" if launched else "started by an MPI launcher"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but mpi4py cannot be loaded ({error}). "
            f'Install the extra, `pip install ".[mpi]"`. {_ALONE}'
        ) from error
    if MPI.COMM_WORLD.size == 1 and (launched or _first_set(_RANKS)):
        raise InputError(
            f"{started}, but MPI sees only one: the launcher does not suit mpi4py's MPI. Use that "
            f"library's mpiexec, or give srun one of the types in `srun --mpi=list`. {_ALONE}"
        )
    ranks = MpiCommunicator(MPI)
    if ranks.size > 1 and ranks.agree(" ".join(sys.argv[1:])):  # different commands are a sweep
        _joined.append(ranks)
    return world()


def _launched_ranks() -> int | None:
    """None if the launcher does not say. Slurm's tasks are ranks only if it has given them a way
    to find each other: starting MPI without one may abort them."""
    choice = os.environ.get("TAICHI_CMM_MPI", "")
    if choice not in ("", "0", "1"):
        raise InputError(f"TAICHI_CMM_MPI is {choice!r}; set it to 0 or 1.")
    if choice == "0":
        return 1
    tasks = _first_set(["SLURM_STEP_NUM_TASKS"])
    if choice == "1" or _first_set(_RANKS + _SIZES) is not None:
        return _first_set(_SIZES) or tasks
    if tasks and tasks > 1:
        warn(
            f"this is one of {tasks} Slurm tasks that have no way to meet, so each makes a run of "
            "its own. To share one, use `srun --mpi=pmix` or `--mpi=pmi2`. For a sweep, set "
            "TAICHI_CMM_MPI=0."
        )
    return 1


def _first_set(names: Iterable[str]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), None)


def _claim_gpu() -> None:
    """A CUDA-aware MPI starts CUDA in MPI_Init, after which the choice of a GPU is ignored."""
    if (rank := _first_set(_LOCAL_RANKS)) is not None and (devices := find_devices("cuda")):
        os.environ["CUDA_VISIBLE_DEVICES"] = cuda_name(devices[rank % len(devices)])
        find_devices.cache_clear()


def fail(status: int, message: str) -> None:
    """Report that this process cannot go on."""
    if _joined:
        _joined[0].fail(status, message)
    elif message:
        print(message, file=sys.stderr)
