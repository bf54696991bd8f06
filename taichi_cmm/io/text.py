"""Text as editors and spreadsheets save it, and tables of numbers in it."""

import codecs
import csv
import re
import unicodedata

import numpy as np

from ..errors import InputError
from ..grid import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


def decode(raw: bytes) -> str:
    """Text with \\n line ends and plain spaces, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # only comments and titles can differ
    text = re.sub("[\ufeff\u200b\x1a]", "", re.sub("[\u00a0\u202f]", " ", text))
    text = re.sub("[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    text = re.sub(r"(?m)^```.*", "", re.sub(r"\r+\n?", "\n", text))  # pasted with its fence
    return unicodedata.normalize("NFC", text)


def parse_table(text: str, name: str) -> Array:
    """Rows of numbers. Comments, empty rows and any titles above the numbers are passed over."""
    lines = [
        (number, line)
        for number, raw in enumerate(text.replace("\u2212", "-").split("\n"), 1)
        if (line := re.sub(r"#(?![A-Z/]{3}).*|^\s*(%|//).*", "", raw)).strip(' \t,;|"')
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
    flat = " ".join(" ".join(cells) for _, cells in rows).lower()
    if "," in flat and "." in flat:
        raise InputError(f"{name} has both decimal points and commas in its numbers. Use one kind.")
    table = np.array(flat.replace(",", ".").replace("d", "e").split(), float).reshape(-1, width)
    for edge, which in ((table[0], "row"), (table[:, 0], "column")):
        if len(edge) > 3 and edge[0] in (0, 1) and (np.diff(edge) == 1).all():
            raise InputError(
                f"the first {which} of {name} counts {edge[0]:g}, {edge[1]:g}, ..., like an index. "
                "Save the values alone, without a header of numbers or an index."
            )
    return table


def _delimiter(line: str) -> str | None:
    for candidate in ";|":
        if candidate in line:
            return candidate
    # In "1,5 2,5" the commas are decimal; in "1, 5, 2" and "1,5,2" they divide.
    words = line.replace('"', "").split()
    return None if len(words) > 1 and all(map(_NUMBER.fullmatch, words)) else ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    try:
        cells = [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line[:40]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_title(cells: list[str], width: int) -> bool:
    """A full row with a typing error in it is no title: dropping it would go unseen."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers < len(cells) and (numbers <= len(cells) / 2 or len(cells) < width / 2)
