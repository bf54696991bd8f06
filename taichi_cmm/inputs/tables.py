"""Tables in text, as people save them: their cells, and the numbers in those."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas

from ..errors import InputError
from ..grid import Array, Axes
from . import names

_COMMENT = re.compile(r"#(?![A-Z/]{3}).*|^\s*(%|//|!|ZONE\b.*=).*")  # #NUM! and #N/A are cells
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?\s*")  # in a last row
_SPELLINGS = {  # of a number, by its decimal mark
    mark: rf"[-+]?(((\d+|[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+)([{mark}]\d{digits})?{fraction})"
    r"([eEdD][-+]?\d+)?|(?i:nan|inf|infinity))"
    for mark, other, digits, fraction in ((*".,*", r"|\.\d+"), (*",.+", ""))
}
is_number = re.compile("|".join(_SPELLINGS.values())).fullmatch
# What stands where a number was meant: a mark for a missing one, or one with its unit
_is_faulty = re.compile(
    r"(?i)n/?a|null|#[a-z/0]+[!?]?|\*+|(?!\dd)[-+]?\d*[.,]?\d+ ?[a-z°%]{1,2}"
).fullmatch
_EITHER = r"(?m)^[-+]?[1-9]\d{0,2}[%s]\d{3}$"  # a mark that may be decimal or divide thousands


def cells_of(text: str, source: str, axes: Axes = "xy") -> pandas.DataFrame:
    """As text, indexed by their line. The columns have their titles, or else none."""
    lines = text.split("\n")
    rows = {n: s for n, line in enumerate(lines) if (s := _COMMENT.sub("", line)).strip(' \t,;|"')}
    if not rows:
        raise InputError(f"{source} holds no numbers.")
    filled = [row for row in rows.values() if re.search(r"\d", row)] or list(rows.values())
    later = filled[len(filled) // 2 :][:20]
    separator = _separator(later)
    usual = sorted((_split(row, separator) for row in later), key=len)[(len(later) - 1) // 2]
    titles, start = _heading(lines, rows, separator, usual, source, axes)
    body = {n: _trimmed(row, separator) for n, row in rows.items() if n >= start}
    width = max(len(titles), len(usual))
    if len(_split(body[start], separator)) > width:  # pandas says so only of later lines
        raise InputError(f"{source}, line {start + 1} has more than the others' {width} cells.")
    cells = pandas.read_csv(
        io.StringIO("\n".join(body.get(n, "") for n in range(len(lines)))),
        sep=separator,
        names=range(width),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    )
    if len(cells) != len(body):
        raise InputError(f"{source} has a quotation mark that its line does not close.")
    if word := next(filter(_SUMMARY.fullmatch, cells.iloc[-1]), None):
        raise InputError(f"{source}, line {max(body) + 1}: {word!r} is no point. Remove that row.")
    cells.index, cells.columns = np.add([*body], 1), titles + [""] * (width - len(titles))
    return cells.map(str.strip).loc[:, lambda kept: (kept.columns != "") | (kept != "").any()]


def numbers_in(cells: pandas.DataFrame, source: str, decimal: str | None = None) -> Array:
    """A mark that could be decimal never divides thousands, unless `decimal` is the other."""
    flat = "\n".join(cells.to_numpy().ravel())

    def cell_at(found: re.Match[str]) -> tuple[str, str]:
        row, column = divmod(flat.count("\n", 0, found.start()), cells.shape[1])
        return f"{source}, line {cells.index[row]}", cells.iat[row, column]

    misfits = {mark: re.search(f"(?m)^(?!({_SPELLINGS[mark]})$)", flat) for mark in decimal or ".,"}
    mark = next((mark for mark, misfit in misfits.items() if not misfit), None)
    if mark is None:
        if wrong := re.search(f"(?m)^(?!({'|'.join(_SPELLINGS.values())})$)", flat):
            place, cell = cell_at(wrong)
            kind = "complex, and fields are real" if re.search(r"\d[ij]", cell) else "no number"
            raise InputError(
                f"{place}: {cell!r} is {kind}." if cell else f"{place} lacks a number. Complete it."
            )
        place, cell = cell_at(max(filter(None, misfits.values()), key=re.Match.start))
        problem = f"decimal = {decimal!r}" if decimal else "the table has decimal points and commas"
        raise InputError(f"{place}: {cell!r} does not fit, since {problem}. Use one kind.")
    other = ",."[mark == ","]
    if not decimal and (doubt := re.search(_EITHER % other, flat)):
        place, cell = cell_at(doubt)
        raise InputError(
            f"{place}: the {other!r} in {cell} may mark decimals or thousands. Name the table's "
            f'decimal mark, with decimal = "{mark}" or "{other}", or save it without thousands.'
        )
    plain = flat.translate(str.maketrans(f"{mark}dD", ".ee", f"{other}'’ "))
    return np.array(plain.split("\n"), float).reshape(cells.shape)


def numeric(cells: pandas.DataFrame, how: Callable[[Iterable[object]], bool]) -> pandas.DataFrame:
    """The columns in which `any` or `all` of the cells are numbers."""
    return cells.loc[:, [how(map(is_number, column)) for column in cells.to_numpy().T]]


def _separator(lines: list[str]) -> str:
    """The first that divides all these lines, and leaves no comma but within a number."""
    for separator in ";|\t ":
        rows = [_split(line, separator) for line in lines]
        crowded = (cell for cell in itertools.chain(*rows) if re.search(r"[\d\"],|^,|,\s*\d", cell))
        is_clean = separator in ";|" or all(map(is_number, crowded))
        if is_clean and 2 * sum(len(row) > 1 for row in rows) > len(rows):
            return separator
    return ","


def _trimmed(line: str, separator: str) -> str:
    return line.rstrip(f"{separator} ") if separator != " " else " ".join(line.split())


def _split(line: str, separator: str) -> list[str]:
    """Of the few lines that decide how the table is read."""
    rows = csv.reader([_trimmed(line, separator)], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(rows, [])]


def _titles(line: str, separator: str) -> list[str]:
    """Without their units. NumPy keeps a header's commas, whatever divides the rest."""
    line = re.sub(r"(?i)^(\s*[#%/!]+\s*)?((variables|columns) *[=:]\s*)?", "", line, count=1)
    line = re.sub(r" *[(\[].*?[)\]]", "", line)
    own = separator if separator in line and separator != " " else "," if "," in line else " "
    return _split(line, own)


def _heading(
    lines: list[str],
    rows: dict[int, str],
    separator: str,
    usual: list[str],
    source: str,
    axes: Axes,
) -> tuple[list[str], int]:
    """The columns' titles, and the line at which the numbers start. All else above is passed over.

    `rows` are the lines that are neither empty nor comments, and `usual` has the cells of one.
    """
    above: dict[int, list[str]] = {}  # the rows up to the first that has all its numbers
    for n, row in rows.items():
        above[n] = _split(row, separator)
        if _count(above[n]) >= max(1, _count(usual)) and not _is_title(above[n], usual):
            break
    else:
        raise InputError(f"{source} holds no rows of numbers.")
    start = next(n for n, cells in above.items() if not _is_title(cells, usual))
    titles: list[str] = []
    for n in range(max(above) - 1, -1, -1):
        found = _titles(lines[n], separator)
        named = sum(names.role(title, axes) not in (None, "t") for title in found)
        fits = len(found) == len(usual)
        has_remarks = n in rows and separator != " " and len(found) > len(usual)
        if (fits or has_remarks) and named > (n not in rows) and not _count(found):
            return found, next(m for m, cells in above.items() if m > n and _meant(cells))
        if n in rows and named == len(found) > 1:
            raise InputError(f"{source} has {named} titles, but {len(usual)} columns.")
        if fits and n in rows and n < start:
            titles = titles or found
    return titles, start


def _count(cells: list[str]) -> int:
    return sum(map(bool, map(is_number, cells)))


def _meant(cells: list[str]) -> int:
    return sum(bool(is_number(cell) or _is_faulty(cell)) for cell in cells)


def _is_title(cells: list[str], usual: list[str]) -> bool:
    """A full row with a typing error in it is no title: dropping it would go unseen."""
    count = _count(cells)
    if len(cells) == len(usual):
        placed = [cell for cell, other in zip(cells, usual, strict=True) if is_number(other)]
        if _meant(placed) > len(placed) / 2:
            return False
        if len(cells) <= 4:
            return not count
    return count < len(cells) and (count <= len(cells) / 2 or len(cells) < len(usual) / 2)
