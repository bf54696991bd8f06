"""Taichi, imported without its banner or its version check, and the kernels' annotations."""

import functools
import os
from typing import Any

os.environ.setdefault("ENABLE_TAICHI_HEADER_PRINT", "False")
os.environ["TI_SKIP_VERSION_CHECK"] = "ON"

import taichi as ti

__all__ = ["Buffer", "Input", "Output", "Static", "builder", "entries", "local", "program", "ti"]

Buffer: Any = ti.types.ndarray()  # lives on the device
Input: Any = ti.types.ndarray()  # a host array that the kernel only reads
Output: Any = ti.types.ndarray()  # a host array that it fills; Vulkan and Metal do not upload it
Static: Any = ti.template()


def program() -> Any:
    """What `ti.init` started last, or None."""
    return ti.lang.impl.get_runtime().prog


def builder(function: Any) -> Any:
    """Marks plain Python that builds part of a kernel. That traces much faster than a `ti.func`."""
    function._is_wrapped_kernel = True  # or Taichi would warn of it
    return function


def local(value: Any) -> Any:
    """A kernel's variable, for a `builder`."""
    return ti.lang.impl.expr_init(value)


@builder
def entries(vector: Any) -> list[Any]:
    """A kernel's vector as a list, which a `builder` can index."""
    return [ti.lang.impl.subscript(None, vector, n) for n in range(vector.get_shape()[0])]


def _speed_up_tracing() -> None:
    """Taichi typesets each node's source in case of an error, and rereads it at each call."""
    context = ti.lang.ast.ast_transformer_utils.ASTTransformerContext
    typeset, excerpts = context.get_pos_info, dict[tuple[Any, ...], str]()

    def excerpt(self: Any, node: Any) -> str:
        place = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
        key = self.file, self.func.func.__code__, place
        if key not in excerpts:
            excerpts[key] = typeset(self, node)
        return excerpts[key]

    context.get_pos_info = excerpt
    kernels = ti.lang.kernel_impl
    kernels.getsourcelines = functools.cache(kernels.getsourcelines)


_speed_up_tracing()
