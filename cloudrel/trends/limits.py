"""What a series must not reach."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cloudrel.series import SeriesKey
from cloudrel.series.meaning import is_free, words
from cloudrel.series.units import is_percentage
from cloudrel.trends.weeks import Weeks

_USED = re.compile(r"\b(used|usage|in use|working set|current|open|allocated)\b")
_WHOLE = ("limit", "max", "quota", "capacity", "total", "size")
_RATIO = re.compile(r"\b(ratio|fraction|utili[sz]ation)\b")


class Limit(NamedTuple):
    value: float
    way: int  # 1 if it lies above the series


class Limits:
    def __init__(self, weeks: Weeks) -> None:
        self._weeks = weeks
        self._by_words = {_bag(key, words(key.metric)): column for column, key in enumerate(weeks.hours.keys)}

    def of(self, column: int) -> Limit | None:
        """From the settings, a sibling series, or the kind of series."""
        weeks, key = self._weeks, self._weeks.panel.keys[column]
        values = weeks.panel.values[:, column]
        values = values[~np.isnan(values)]
        if (given := weeks.concerns.limits.get(key)) is not None:
            return Limit(given, 1 if given > np.median(values[: len(values) // 4 + 1]) else -1)
        if key.metric in weeks.counters or values.min() < 0:
            return None
        if is_free(key.metric):
            return Limit(0.0, -1)
        if (whole := self._sibling(key)) and not is_percentage(key.metric):
            return Limit(whole, 1)
        if weeks.worse_way(key) < 0 or values.max() > 100:  # A success rate may well reach 100.
            return None
        if is_percentage(key.metric) or (
            _RATIO.search(words(key.metric)) and values.max() > 1 and "ratio" not in words(key.metric).split()
        ):
            return Limit(100.0, 1)
        return Limit(1.0, 1) if _RATIO.search(words(key.metric)) and values.max() <= 1 else None

    def _sibling(self, key: SeriesKey) -> float | None:
        """The latest value of disk_total for disk_used, or of max_connections for connections."""
        rest = _USED.sub("", words(key.metric))
        for whole in _WHOLE if _USED.search(words(key.metric)) else _WHOLE[:4]:
            column = self._by_words.get(_bag(key, f"{rest} {whole}"))
            if column is None or self._weeks.hours.keys[column].metric in self._weeks.counters:
                continue
            values = self._weeks.hours.values[:, column]
            values = values[~np.isnan(values)]
            # max_latency is no limit of latency: a limit hardly ever changes.
            if len(values) and np.mean(np.abs(np.diff(values)) <= 1e-9 * abs(values[-1])) > 0.9:
                return float(values[-1])
        return None


def _bag(key: SeriesKey, text: str) -> tuple[str, ...]:
    return key.component, *sorted(text.split())
