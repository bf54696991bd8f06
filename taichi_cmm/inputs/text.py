"""Text as editors and spreadsheets save it."""

import re
import unicodedata

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# What looks like a plain character, or like none
_LOOKALIKES = str.maketrans("\u00a0\u202f\u2212", "  -", "\ufeff\u200b\x1a") | {
    0xFEE0 + plain: plain for plain in range(ord("!"), ord("~") + 1)
}


def decode(raw: bytes) -> str:
    """With \\n line ends, and without the fence of a block that was pasted."""
    found = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=10).best()
    if found is None:
        raise ValueError("it is not text. Save it as UTF-8")
    text = unicodedata.normalize("NFC", str(found).translate(_LOOKALIKES))
    return re.sub(r"(?m)^```.*", "", re.sub(r"\r+\n?", "\n", text))
