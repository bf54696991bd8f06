"""Tables of numbers in text: a row for each x, or a line for each point."""

import csv
import re

import numpy as np

from ..errors import InputError
from ..grid import Array, Axes
from . import names
from .variable import Variable

_GROUPED = r"\d{1,3}([.,'’ ]\d{3})+([.,]\d*)?"
_NUMBER = re.compile(
    rf"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|{_GROUPED}|nan|inf|infinity)", re.IGNORECASE
)
_COMMENT = re.compile(r"#(?![A-Z/]{3}).*|^\s*(%|//).*")


def parse_table(text: str, name: str, axes: Axes) -> dict[str, Variable]:
    """Comments, empty rows and any titles above the numbers are passed over."""
    rows, width, header = _rows(text, name)
    corner = _take_corner(rows, width)
    table = _numbers(rows, width, name)
    return _by_points(table, header, name, axes) or {"values": _by_rows(table, corner, name)}


def parse_points(text: str, name: str, axes: Axes) -> Array:
    """A line for each point. A header may say which of its columns are the coordinates."""
    rows, width, header = _rows(text, name)
    table, roles = _numbers(rows, width, name), names.roles_among(header, axes)
    wanted = names.roles(axes)
    return table[:, list(map(roles.index, wanted))] if {*wanted} <= {*roles} else table


def _rows(text: str, name: str) -> tuple[list[tuple[int, list[str]]], int, list[str]]:
    """The numbered rows of cells, their usual length, and the titles of their columns."""
    raw = text.replace("\u2212", "-").split("\n")
    lines = [
        (n, s) for n, line in enumerate(raw, 1) if (s := _COMMENT.sub("", line)).strip(' \t,;|"')
    ]
    if not lines:
        raise InputError(f"{name} holds no numbers.")
    delimiter = _delimiter(lines[len(lines) // 2][1])
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    width = len(rows[len(rows) // 2][1])
    while rows and _is_title(rows[0][1], width):
        del rows[0]
    if not rows:
        raise InputError(f"{name} holds no rows of numbers.")
    above = [line.lstrip("#%/ \t") for line in raw[: rows[0][0] - 1]]
    headers = [h for line in above[::-1] if len(h := _header(line, delimiter)) == width]
    named = [h for h in headers if "x" in map(names.role, h)]  # a line of units may follow it
    header = [*named, *headers, []][0]
    if named and all(len(cells) == width for _, cells in rows):  # columns of remarks go
        kept = [c for c in range(width) if any(_NUMBER.fullmatch(cells[c]) for _, cells in rows)]
        rows = [(number, [cells[c] for c in kept]) for number, cells in rows]
        return rows, len(kept), [header[c] for c in kept]
    return rows, width, header


def _by_points(table: Array, header: list[str], name: str, axes: Axes) -> dict[str, Variable]:
    """A line for each point: its coordinates, perhaps a time, and the values there."""
    roles, wanted = names.roles_among(header, axes), names.roles(axes)
    if {*wanted} <= {*roles} and len(table) > len(header):
        keys = [roles.index(role) for role in ("t", *wanted) if role in roles]
    elif len(table) >= 16 and 3 <= table.shape[1] <= len(table) / 4 and _is_lattice(table[:, :2]):
        if any(header) or table.shape[1] > 3 or len(axes) > 2:
            raise InputError(
                f"{name} lists a point on each line, but does not say which column is which. "
                f"Start it with a header that names them, such as {','.join(wanted)},vorticity."
            )
        keys, header = [0, 1], ["x", "y", "values"]
    else:
        return {}
    if not np.isfinite(table[:, keys]).all():
        raise InputError(f"{name} has a coordinate that is NaN or infinite. Correct it.")
    scales, places = zip(*(_levels(table[:, key]) for key in keys), strict=True)
    shape = tuple(map(len, scales))
    if not np.prod(shape, dtype=float) == len(table) == len(set(zip(*places, strict=True))):
        first, *others = zip(shape[-len(axes) :], wanted, strict=True)
        raise InputError(
            f"{name} lists {len(table)} points, which do not fill a grid: they have {first[0]} "
            f"values of x{''.join(f' and {n} of {axis}' for n, axis in others)}. "
            "Give each node of an even grid exactly once."
        )
    values = np.empty((*shape, table.shape[1]))
    values[places] = table
    about = ("t", *wanted)[-len(keys) :], tuple(map(Variable.holding, scales))
    fields = [c for c in range(len(header)) if c not in keys and header[c]]
    return {header[c]: Variable.holding(values[..., c], *about) for c in fields}


def _levels(column: Array) -> tuple[Array, Array]:
    """A coordinate's distinct values, round-off aside, and which one each line has."""
    ordered = np.unique(column)
    levels = ordered[np.r_[True, np.diff(ordered) > 1e-7 * np.ptp(ordered)]]
    return levels, np.searchsorted(levels, column, "right") - 1


def _is_lattice(points: Array) -> bool:
    nx, ny = (len(_levels(column)[0]) for column in points.T)
    return min(nx, ny) >= 4 and nx * ny == len(points)


def _by_rows(table: Array, corner: str | None, name: str) -> Variable:
    """A matrix, perhaps with coordinates along its first row and column."""
    top, left = (_is_ramp(t[0, 1:]) and not _is_ramp(t[1, 1:]) for t in (table, table.T))
    if corner is not None or (top and left):
        first = names.role(re.split(r"[\\/]", corner or "")[0])
        dimensions = {"x": ("x", "y"), "y": ("y", "x")}.get(first or "", ())
        scales = Variable.holding(table[1:, 0]), Variable.holding(table[0, 1:])
        return Variable.holding(table[1:, 1:], dimensions, scales)
    for edge, which, is_ramp in ((table[0], "row", top), (table[:, 0], "column", left)):
        counts = len(edge) > 3 and edge[0] in (0, 1) and (np.diff(edge) == 1).all()
        if counts or is_ramp:
            raise InputError(
                f"the first {which} of {name} runs {edge[0]:g}, {edge[1]:g}, ..., like an index or "
                "a coordinate. Save the values alone, or with coordinates along both edges."
            )
    return Variable.holding(table)


def _is_ramp(line: Array) -> bool:
    steps = np.diff(line)
    return len(line) > 4 and bool(np.ptp(steps) < 0.02 * np.abs(steps).min())


def _take_corner(rows: list[tuple[int, list[str]]], width: int) -> str | None:
    """Where the first row holds coordinates, the text in its corner, which becomes a 0."""
    cells = rows[0][1]
    if len(cells) != width or width < 5 or _NUMBER.fullmatch(cells[0]):
        return None
    if not all(map(_NUMBER.fullmatch, cells[1:])):
        return None
    corner = cells[0]
    top = np.array([cell.replace(",", ".") for cell in cells[1:]])
    if not all(re.fullmatch(r"[^.]*\.?[^.' ]*", cell) for cell in top):
        return None
    if len(set(np.sign(np.diff(top.astype(float))))) > 1:
        return None
    cells[0] = "0"
    return corner


def _numbers(rows: list[tuple[int, list[str]]], width: int, name: str) -> Array:
    for number, cells in rows:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                kind = "complex, and fields are real" if re.search(r"\d[ij]", cell) else "no number"
                raise InputError(f"{name}, line {number}: {cell!r} is {kind}.")
        if len(cells) != width:
            raise InputError(
                f"{name}, line {number} has {len(cells)} numbers where others have {width}. "
                "Complete it, or start it with # if it is no part of the array."
            )
    flat = re.sub("['’ ]", "", "\n".join("\n".join(cells) for _, cells in rows)).lower()
    grouping = _thousands_mark(flat, name)
    flat = flat.replace(grouping, "") if grouping else flat
    return np.array(flat.replace(",", ".").replace("d", "e").split(), float).reshape(-1, width)


def _thousands_mark(flat: str, name: str) -> str | None:
    """Of the point and the comma, the one that can only be dividing thousands."""

    def could_group(mark: str, decimal: str) -> bool:
        pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{decimal}]\d*)?")
        return mark in flat and all(pattern.fullmatch(c) for c in flat.split() if mark in c)

    comma, point = could_group(",", "."), could_group(".", ",")
    if "," in flat and "." in flat:
        if comma == point:
            raise InputError(
                f"{name} has both decimal points and commas in its numbers. Use one kind."
            )
        return "," if comma else "."
    if repeated := re.search(r"([.,])\d+\1", flat):
        if not comma and not point:
            raise InputError(f"{name} uses {repeated[1]!r} both for decimals and for thousands.")
        return repeated[1]
    if comma:
        example = re.search(r"\d+,\d+", flat)
        raise InputError(
            f"{name} is ambiguous: the comma in {example and example[0]} may mark decimals or "
            "thousands. Save it with decimal points, and without thousands separators."
        )
    return None


def _delimiter(line: str) -> str | None:
    for candidate in ";|":
        if candidate in line:
            return candidate
    # In "1,5 2,5" the commas are decimal; in "1, 5, 2" and "1,5,2" they divide.
    words = line.replace('"', "").split()
    if "\t" in line.strip() and re.search(r"\t[-+]?\d{1,3} \d{3}\b", line):
        return "\t"
    return None if len(words) > 1 and all(map(_NUMBER.fullmatch, words)) else ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line[:40]]
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(line: str, delimiter: str | None) -> list[str]:
    """The titles in a line above the numbers, without their units."""
    line = re.sub(r"(?i)^variables\s*=|\s*[(\[].*?[)\]]", "", line)
    return _cells(line if delimiter else line.replace(",", " "), delimiter)


def _is_title(cells: list[str], width: int) -> bool:
    """A full row with a typing error in it is no title: dropping it would go unseen."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if len(cells) == width <= 4:
        return not numbers
    return numbers < len(cells) and (numbers <= len(cells) / 2 or len(cells) < width / 2)
