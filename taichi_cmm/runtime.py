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


def _remember_source_excerpts() -> None:
    """Halves the time that Taichi takes to trace a kernel.

    It typesets each node's source in case of an error, and again at each turn of a static loop.
    """
    context = ti.lang.ast.ast_transformer_utils.ASTTransformerContext
    typeset, excerpts = context.get_pos_info, dict[tuple[Any, ...], str]()

    def excerpt(self: Any, node: Any) -> str:
        place = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
        key = self.file, self.func.func.__code__, place
        if key not in excerpts:
            excerpts[key] = typeset(self, node)
        return excerpts[key]

    context.get_pos_info = excerpt


_remember_source_excerpts()
