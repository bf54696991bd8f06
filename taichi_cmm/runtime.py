"""Taichi, imported without its banner or its version check, and the kernels' annotations."""

import os
from typing import Any

os.environ.setdefault("ENABLE_TAICHI_HEADER_PRINT", "False")
os.environ["TI_SKIP_VERSION_CHECK"] = "ON"

import taichi as ti

__all__ = ["Buffer", "Cells", "Static", "ti"]

Buffer: Any = ti.types.ndarray()
Cells: Any = ti.types.vector(2, ti.i32)
Static: Any = ti.template()
