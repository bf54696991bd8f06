"""A model's time: plain numbers, or seconds since the first record of a series."""

import bisect
import datetime
import math
import re
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from . import units
from .units import DAY
from .values import number

NEAR = 1e-3  # of the time between two records: an output that is so close to one stands for it
SLACK = 1e-6  # relative: a file may have its times in single precision
_ROUND = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200)
_DATE = re.compile(r"(\d{4}-\d\d?-\d\d?)(?:[ T](.*))?")


@dataclass(frozen=True)
class Clock:
    records: tuple[float, ...] = ()  # the times of a series
    is_in_seconds: bool = False
    start: str = ""  # the date at t = 0, if it has one
    calendar: str = "standard"

    def span(self, value: Any, setting: str) -> Any:
        """The seconds in "10 days". What has no unit comes back as it is."""
        if isinstance(value, datetime.timedelta) or "timedelta" in type(value).__name__:
            import pandas  # slow to import

            value = f"{pandas.Timedelta(value).total_seconds()!r} s"
        parts = re.fullmatch(r"(.*[\d.)])\s*([a-zA-Z]+)\s*", value if type(value) is str else "")
        if not parts or (unit := units.seconds(parts[2])) is None:
            return value
        if not self.is_in_seconds:
            raise InputError(f"{setting} = {value!r}: this run's time has no unit. Give a number.")
        return number(parts[1], setting) * unit

    def time(self, value: Any, setting: str) -> Any:
        """Likewise, and it may be a date."""
        if not (parts := _DATE.fullmatch(text := str(value).strip())):
            return self.span(value, setting)
        if not self.start:
            raise InputError(f"{setting} = {text}: this run has no dates. Give the time.")
        try:
            of_day = datetime.time.fromisoformat(parts[2] or "00")
            seconds = 3600 * of_day.hour + 60 * of_day.minute + of_day.second
            seconds -= round((of_day.utcoffset() or datetime.timedelta()).total_seconds())
            day = _date(seconds + 1e-6 * of_day.microsecond, parts[1], self.calendar)
            return (day - self.date(0)).total_seconds()
        except ValueError as error:
            raise InputError(
                f"{setting} = {text}: {error}. Write it as in 2024-06-02 06:30."
            ) from None

    def date(self, time: float) -> Any:
        return _date(time, self.start, self.calendar)

    def length(self, span: float, digits: int = 6) -> str:
        """As a user would say it."""
        if not self.is_in_seconds:
            return f"{span:.{digits}g}"
        name, unit = ("day", DAY) if span >= DAY else ("hour", 3600) if span >= 3600 else ("s", 1)
        return f"{span / unit:.{digits}g} {name}{'s' * (1 < unit != span)}"

    def name(self, time: float) -> str:
        """Of a moment, in a form that `time` takes."""
        if not self.start:
            return self.length(time)
        return re.sub(r"( 00:00)?:00$", "", str(self.date(round(time))).partition(".")[0])

    def text(self, time: float) -> str:
        return self.name(time) if self.start else f"t = {self.name(time)}"

    @property
    def attributes(self) -> dict[str, str]:
        """Of the time in a NetCDF file."""
        if self.start:
            return {"units": f"seconds since {self.start}", "calendar": self.calendar}
        return {"units": "s" if self.is_in_seconds else "1"}

    def require(self, time: float, setting: str) -> None:
        if len(self.records) > 1 and time > (last := self.records[-1]) * (1 + SLACK):
            date = f", on {self.name(last)}" * bool(self.start)
            raise InputError(
                f"{setting} = {self.length(time)} is beyond the series, whose last record is "
                f"{self.length(last)} after its first{date}. End sooner, or give more records."
            )

    def next_stop(self, time: float, until: float) -> float:
        """Steps land on each record, where the series' polynomial in time changes."""
        first = max(1, bisect.bisect(self.records, time))
        for index in range(first, min(first + 2, len(self.records))):
            record, gap = self.records[index], self.records[index] - self.records[index - 1]
            if record > time + NEAR * gap:
                return record if record < until - NEAR * gap else until
        return until

    def is_on_record(self, time: float) -> bool:
        first = max(1, bisect.bisect_left(self.records, time) - 1)
        pairs = zip(self.records[first - 1 :], self.records[first : first + 2], strict=False)
        return any(abs(time - record) <= NEAR * (record - last) for last, record in pairs)

    def round_down(self, span: float) -> float:
        """The longest round interval that is no longer."""
        if not self.is_in_seconds or span < 1:
            return round_down(span)
        if span * (1 + SLACK) >= DAY:
            return DAY * round_down(span / DAY)
        return float(max(step for step in _ROUND if step <= span * (1 + SLACK)))


def round_down(value: float) -> float:
    """The nearest of ..., 0.5, 1, 2, 5, 10, ... that is no greater."""
    exponent = math.floor(math.log10(value) + 1e-9)
    return max(step for m in (1, 2, 5) if (step := float(f"{m}e{exponent}")) <= value * (1 + 1e-6))


def _date(seconds: float, since: str, calendar: str) -> Any:
    import cftime  # slow to import

    return cftime.num2date(seconds, f"seconds since {since}", calendar)
