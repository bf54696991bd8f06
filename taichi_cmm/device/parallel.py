"""Whether this process is alone or one of several MPI ranks, and how it joins the others."""

import os
import sys

from ..errors import InputError
from .devices import cuda_name, find_devices
from .mpi import MpiCommunicator
from .ranks import Communicator

_LOCAL_RANKS = (
    *("OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID"),
    *("PALS_LOCAL_RANKID", "SLURM_LOCALID"),
)


_joined: list[MpiCommunicator] = []


def world() -> Communicator:
    return _joined[0] if _joined else Communicator()


def join_launched_ranks() -> Communicator:
    """Under `mpiexec` or `srun`, make all later simulations shared among the ranks."""
    launched = _launched_ranks()
    if launched > 1 and not _joined:
        _claim_gpu()
        alone = "To run each task on its own, set TAICHI_CMM_MPI=0."
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"started as {launched} MPI ranks, but mpi4py cannot be loaded ({error}). "
                f'Install the extra, `pip install ".[mpi]"`. {alone}'
            ) from error
        if MPI.COMM_WORLD.size != launched:
            raise InputError(
                f"started as {launched} ranks, but MPI sees {MPI.COMM_WORLD.size}: the launcher "
                f"belongs to another MPI than mpi4py's. Use that library's mpiexec. {alone}"
            )
        ranks = MpiCommunicator(MPI)
        if ranks.agree(" ".join(sys.argv[1:])):  # different commands are a sweep
            _joined.append(ranks)
    return world()


def _launched_ranks() -> int:
    """Slurm's tasks are ranks only if it has given them a way to find each other."""
    choice = os.environ.get("TAICHI_CMM_MPI", "")
    if choice not in ("", "0", "1"):
        raise InputError(f"TAICHI_CMM_MPI is {choice!r}; set it to 0 or 1.")
    counts = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    if choice == "1" or "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ:
        counts.append("SLURM_STEP_NUM_TASKS")
    found = [int(os.environ[name]) for name in counts if name in os.environ]
    return found[0] if found and choice != "0" else 1


def _claim_gpu() -> None:
    """A CUDA-aware MPI starts CUDA in MPI_Init, after which the choice of a GPU is ignored."""
    ranks = [int(os.environ[name]) for name in _LOCAL_RANKS if name in os.environ]
    if ranks and (devices := find_devices("cuda")):
        os.environ["CUDA_VISIBLE_DEVICES"] = cuda_name(devices[ranks[0] % len(devices)])
        find_devices.cache_clear()


def fail(status: int, message: str) -> None:
    """Report that this process cannot go on."""
    if _joined:
        _joined[0].fail(status, message)
    elif message:
        print(message, file=sys.stderr)
