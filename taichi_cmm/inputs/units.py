"""The units of length, time and speed that files and users name, in metres and seconds."""

import re
from collections.abc import Mapping
from typing import Any

DAY = 86400.0
_LENGTHS = {
    "m|met(er|re)s?": 1.0,
    "cm|centimet(er|re)s?": 1e-2,
    "mm|millimet(er|re)s?": 1e-3,
    "km|kilomet(er|re)s?": 1e3,
}
_TIMES = {
    "s|secs?|seconds?": 1.0,
    "ms|milliseconds?": 1e-3,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": DAY,
    "weeks?": 7 * DAY,
    "yr|years?": 365.25 * DAY,
}
_KNOT = 1852 / 3600


def stated(attributes: Mapping[Any, Any]) -> str:
    """A variable's units. Some products call them `Unit`."""
    found = (text for key, text in attributes.items() if str(key).lower() in ("units", "unit"))
    return str(next(found, "")).strip()


def metres(text: str) -> float | None:
    return _looked_up(_LENGTHS, text)


def seconds(text: str) -> float | None:
    return _looked_up(_TIMES, text)


def per_second(text: str, power: int = 1) -> float | None:
    """Of a speed, as in "cm/s" or "m s-1"; or with a `power` of 2, of a stream function."""
    text = re.sub(r"\^|\*\*|[{}]", "", text.lower()).replace("²", "2").replace("⁻¹", "-1")
    if power == 1 and re.fullmatch("knots?|kts?", text):
        return _KNOT
    exponent = "" if power == 1 else str(power)
    for length, size in _LENGTHS.items():
        for time, span in _TIMES.items():
            if re.fullmatch(rf"({length}){exponent}( ?(/|per) ?({time})|[ .*]?({time})-1)", text):
                return size**power / span
    return None


def _looked_up(table: Mapping[str, float], text: str) -> float | None:
    return next((size for names, size in table.items() if re.fullmatch(names, text.lower())), None)
