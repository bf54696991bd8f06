"""Turns a `State` into named arrays and back. Its annotations say what each branch holds."""

import dataclasses
import functools
import types
import typing
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..device.split import Arrays, StoredArrays
from ..maps.basis import CUBIC, QUINTIC
from ..maps.submap import Submap
from ..maps.table import Table, grid_of_coefficients
from .problem import Problem
from .state import Spectrum, State

SEPARATOR = ":"
Path = tuple[str, ...]


def visible(problem: Problem, state: State) -> Arrays:
    """All that the fields depend on, beside the finished submaps."""
    return dict(_Tree(problem, state.level).leaves(state, State, (), with_history=False))


def history(problem: Problem, state: State) -> Arrays:
    """What must be laid over that, for the run to go on."""
    shown = visible(problem, state)
    whole = _Tree(problem, state.level).leaves(state, State, (), with_history=True)
    return {key: a for key, a in whole if key not in shown or shown[key].shape != a.shape}


def restored(problem: Problem, arrays: StoredArrays) -> State:
    """What the arrays lack has its default. The `problem` is that of the run's own options."""
    problem = problem.at(int(arrays.get("refinement", 0)), bool(arrays.get("is_rough", False)))
    state: State = _Tree(problem, int(arrays.get("level", -1))).built(arrays, State, ())
    flows = {name: state.flows[name] for name in problem.transports}  # in the model's order
    return state.changed(flows=flows)


class _Tree:
    def __init__(self, problem: Problem, level: int) -> None:
        self._problem, self._level = problem, level

    def leaves(
        self, node: Any, kind: Any, path: Path, with_history: bool
    ) -> Iterator[tuple[str, Any]]:
        key, kind = SEPARATOR.join(path), _without_none(kind)
        if node is None:
            return
        if kind == Spectrum:
            yield key, self._band(path).saved(node)
        elif kind is Table:
            # Without its history, a diffusing field is the first third of its table.
            yield (
                key + SEPARATOR + "coefficients",
                node.saved(node.components // (1 if with_history else 3)),
            )
            yield key + SEPARATOR + "is_cubic", np.array(node.basis is CUBIC)
        elif kind is Submap:
            yield from ((key + SEPARATOR + name, part) for name, part in node.arrays().items())
        elif dataclasses.is_dataclass(kind):
            for field in dataclasses.fields(kind):
                if with_history or not field.metadata.get("is_history"):
                    child, own = getattr(node, field.name), _hints(kind)[field.name]
                    yield from self.leaves(child, own, (*path, field.name), with_history)
        elif (item := _item_of(kind)) is not None:
            for name, child in node.items() if isinstance(node, dict) else enumerate(node):
                yield from self.leaves(child, item, (*path, str(name)), with_history)
        else:
            yield key, np.array(node)

    def built(self, arrays: StoredArrays, kind: Any, path: Path) -> Any:
        """`arrays` are those of this branch, by the rest of their keys."""
        kind = _without_none(kind)
        if kind == Spectrum:
            return self._band(path).loaded(arrays[""])
        if kind is Table:
            return self._table(arrays, path)
        if kind is Submap:
            return Submap.loaded(self._transport(path).layout, arrays)
        if dataclasses.is_dataclass(kind):
            branches, hints = _branches(arrays), _hints(kind)
            found = {n: self.built(own, hints[n], (*path, n)) for n, own in branches.items()}
            return kind(**found)  # type: ignore[operator]
        if (item := _item_of(kind)) is None:
            if typing.get_origin(kind) is tuple:
                return tuple(np.array(arrays[""]).tolist())
            return kind(arrays[""]) if kind in (bool, int, float) else np.array(arrays[""])
        is_leaf = not dataclasses.is_dataclass(item) and item is not Table
        branches = (
            {key: {"": array} for key, array in arrays.items()} if is_leaf else _branches(arrays)
        )
        found = {name: self.built(own, item, (*path, name)) for name, own in branches.items()}
        if typing.get_origin(kind) is dict:
            return found
        return tuple(found[name] for name in sorted(found, key=int))

    def _transport(self, path: Path) -> Any:
        return self._problem.transports[path[path.index("flows") + 1]]

    def _band(self, path: Path) -> Any:
        return self._transport(path).levels[self._level].operators.band

    def _table(self, arrays: StoredArrays, path: Path) -> Table:
        shape, basis = arrays["coefficients"].shape, CUBIC if arrays["is_cubic"] else QUINTIC
        grid = grid_of_coefficients(self._transport(path).layout.map_grid, basis, shape)
        table = Table(self._problem.backend, basis, grid, shape[-1])
        table.load(arrays["coefficients"])
        return table


def _branches(arrays: StoredArrays) -> dict[str, StoredArrays]:
    branches: dict[str, StoredArrays] = {}
    for key, array in arrays.items():
        name, _, rest = key.partition(SEPARATOR)
        branches.setdefault(name, {})[rest] = array
    return branches


def _item_of(kind: Any) -> Any:
    """What a dict holds, or a tuple of more than numbers."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is dict:
        return arguments[1]
    return arguments[0] if origin is tuple and arguments[0] not in (int, float) else None


def _without_none(kind: Any) -> Any:
    return typing.get_args(kind)[0] if isinstance(kind, types.UnionType) else kind


_hints: Any = functools.cache(functools.partial(typing.get_type_hints, include_extras=True))
