"""A value with the unit that its metric's name gives it: 2.1 GB, 35 ms, 120/s."""

from __future__ import annotations

import math
import re

from cloudrel.series.meaning import words
from cloudrel.wording import number

_BYTES = (("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("B", 1.0))
_BINARY = (("TiB", 2.0**40), ("GiB", 2.0**30), ("MiB", 2.0**20), ("KiB", 2.0**10))
_TIME = (("days", 86400.0), ("h", 3600.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
# A word of a name: its size, and the units in which such an amount is written.
_UNITS = {
    **{name.lower(): (size, _BYTES) for name, size in _BYTES[:-1]},
    **{name.lower(): (size, _BINARY) for name, size in _BINARY},
    "bytes": (1.0, _BYTES),
    **dict.fromkeys(("seconds", "secs", "sec"), (1.0, _TIME)),
    **dict.fromkeys(("ms", "millis", "milliseconds"), (1e-3, _TIME)),
    **dict.fromkeys(("micros", "microseconds"), (1e-6, _TIME)),
    **dict.fromkeys(("nanos", "nanoseconds"), (1e-9, _TIME)),
}
_PER_SECOND = re.compile(r"\b(per (s|sec|second)|[rqt]ps)\b|(?<=bytes) (s|sec)$")
_PERCENT = re.compile(r"\b(pct|percent|percentage)\b|%")
_MOST_DIGITS = 12


def is_percentage(metric: str) -> bool:
    return bool(_PERCENT.search(words(metric)))


def quantity(value: float, metric: str, is_rate: bool = False, digits: int = 3) -> str:
    """`is_rate` says that the metric is a counter, and the value its growth per second."""
    # Labels may follow the name, and say nothing of its unit.
    name, per_second = _PER_SECOND.subn("", words(re.split(r"\{", metric)[0].replace("/sec", " per s")))
    rate = "/s" if is_rate or per_second else ""
    if _PERCENT.search(name) and not rate:
        return f"{number(value, digits)}%"
    known = [_UNITS[word] for word in name.split() if word in _UNITS]
    if not known or not math.isfinite(value) or re.search(r"\b(count|bucket|timestamp)\b", name):
        return number(value, digits) + rate
    size, units = known[-1]
    amount = abs(value * size) or size
    unit, worth = next((each for each in units if amount >= each[1]), units[-1])
    return f"{number(value * size / worth, digits)} {unit}{rate}"


def told_apart(one: float, other: float, metric: str, is_rate: bool = False) -> tuple[str, str]:
    """Both, with more digits where three would make 99.99 and 99.96 read the same."""
    for digits in range(3, _MOST_DIGITS):
        texts = quantity(one, metric, is_rate, digits), quantity(other, metric, is_rate, digits)
        if texts[0] != texts[1]:
            return texts
    return quantity(one, metric, is_rate), quantity(other, metric, is_rate)
