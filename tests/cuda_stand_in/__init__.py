"""A stand-in for NVIDIA's driver, so that Taichi's real CUDA back end runs without a GPU.

`driver.c` is the library that Taichi loads. It has `translate.py` turn each kernel's PTX into C,
and runs the threads on the CPU, one at a time and the last first, with every address checked:
to the page that Taichi rounds an array up to, or after `narrow` to the byte.
It says nothing of speed, and finds only those races that the order of the threads shows.
It needs Linux and gcc.
"""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ILLEGAL_ADDRESS = 70  # the status with which a kernel that strays ends its process


class Counts(ctypes.Structure):
    """What this process has asked of the driver so far, as in `driver.c`."""

    _fields_ = tuple((name, ctypes.c_long) for name in ("waits", "allocations", "bytes", "peak"))

    @classmethod
    def now(cls):
        return cls.from_buffer_copy(cls.in_dll(ctypes.CDLL("libcuda.so.1"), "counts"))


def narrow(address, size):
    """Only so many bytes of an allocation may be used from now on."""
    ctypes.CDLL("libcuda.so.1").narrow(ctypes.c_uint64(address), ctypes.c_uint64(size))


def environment(has_plain_name=True, **machine):
    """For a process that is to find the stand-in. Without `has_plain_name` there is only
    libcuda.so.1, as on WSL2. The other keywords describe the machine:

    gpus: how many there are.
    megabytes: the memory of each.
    taken: megabytes that another program takes once Taichi has started.
    busy: the numbers of the GPUs that another program has to itself, as text.
    pools: 0 for a driver that has no memory pools.
    skew: a relative error in each fused multiply-add, as of a broken compiler.
    """
    folder = _built()
    libraries = [folder / ("plain" if has_plain_name else "versioned")]
    libraries += filter(None, [os.environ.get("LD_LIBRARY_PATH")])
    settings = machine | {
        "folder": folder,
        "translator": shlex.join([sys.executable, "-I", str(HERE / "translate.py")]),
    }
    variables = {f"STAND_IN_{name.upper()}": str(value) for name, value in settings.items()}
    if machine.get("pools") == 0:  # Taichi then leaves its flag unset, so malloc must zero it
        variables["GLIBC_TUNABLES"] = "glibc.malloc.perturb=255:glibc.malloc.tcache_count=0"
    return os.environ | variables | {"LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries))}


def _built():
    """The folder of the library, which also keeps the kernels that have been translated."""
    sources = b"".join(
        (HERE / name).read_bytes() for name in ("driver.c", "machine.h", "translate.py")
    )
    name = f"cuda-stand-in-{os.getuid()}-{hashlib.sha256(sources).hexdigest()[:12]}"
    folder = Path(tempfile.gettempdir(), name)
    if folder.exists():
        return folder
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, name)
        for kind in ("versioned", "plain"):
            (draft / kind).mkdir(parents=True)
        library = draft / "versioned" / "libcuda.so.1"
        flags = ["-O1", "-Wall", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
        subprocess.run(["gcc", *flags, HERE / "driver.c", "-o", library, "-ldl"], check=True)
        for link in ("libcuda.so", "libcuda.so.1"):
            (draft / "plain" / link).symlink_to("../versioned/libcuda.so.1")
        try:
            draft.rename(folder)
        except OSError:
            assert folder.exists()  # another process has built it meanwhile
    return folder
