"""Runs a module of the package in a child process, which a bad driver is free to crash."""

import os
import subprocess
import sys
from typing import Any


def start(module: str, *arguments: str, threads: int, **streams: Any) -> subprocess.Popen[Any]:
    """The child imports what this process would."""
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "TAICHI_CMM_THREADS": str(threads)}
    command = [sys.executable, "-P", "-m", f"taichi_cmm.{module}", *arguments]
    return subprocess.Popen(command, env=os.environ | settings, **streams)
