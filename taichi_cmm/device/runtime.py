"""Taichi, imported without its banner or its version check."""

import os
from typing import Any

os.environ.setdefault("ENABLE_TAICHI_HEADER_PRINT", "False")
os.environ.setdefault("TI_ENABLE_PYBUF", "0")  # no kernel prints, and a notebook would log a line
os.environ["TI_SKIP_VERSION_CHECK"] = "ON"

import taichi as ti

__all__ = ["program", "ti"]


def program() -> Any:
    """What `ti.init` started last, or None."""
    return ti.lang.impl.get_runtime().prog
