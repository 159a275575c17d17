"""Prometheus as a source: which services it has, from when to when, and their samples.

Every query is evaluated at each whole `interval`. What it gives at a time tells of the interval that ends there, so
the sample bears that interval's start. Inside this file a time is seconds since 1970.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cloudrel.errors import CloudrelError
from cloudrel.prometheus.queries import Queries
from cloudrel.series import SeriesKey
from cloudrel.series.grid import Samples
from cloudrel.settings import SourceSettings

if TYPE_CHECKING:
    from cloudrel.prometheus.client import Client, Series

_HOUR, _DAY = 3600, 86_400
PAGE_POINTS = 1440  # Prometheus refuses more than 11,000, and as JSON a page of many series takes much memory.
_LONGEST_LOOKUP = 16 * _DAY  # Hosted services refuse long periods. It halves down to a day.
_HORIZON = 3 * 365 * _DAY  # Nothing older is looked for; no history is longer.
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class PrometheusSource:
    """It serves one job, and remembers what it has learned of where there is data."""

    def __init__(self, name: str, settings: SourceSettings) -> None:
        self.name, self.settings, self.queries = f"source {name!r}", settings, Queries(settings)
        self._interval = int(settings.interval.total_seconds())
        self._now = int(time.time())
        self._listed: dict[tuple[str | None, int, int], set[str]] = {}
        self._scraped: dict[tuple[str | None, range], list[int]] = {}

    @cached_property
    def client(self) -> Client:
        from cloudrel.prometheus.client import Client  # Only those who have such a source wait for `requests`.

        return Client(self.settings)

    def services(self, start: datetime, end: datetime) -> set[str]:
        """The index may also name one that ended shortly before the period."""
        times = self._times(start, end)
        with self._named():
            return set().union(
                *(
                    self._indexed(None, max(at, times[0]), min(at + _LONGEST_LOOKUP, times.stop))
                    for at in _blocks(times)
                )
            )

    def may_have(self, service: str, start: datetime, end: datetime) -> bool:
        with self._named():
            return any(self._indexed(service, at, at + _LONGEST_LOOKUP) for at in _blocks(self._times(start, end)))

    def extent(self, service: str | None, start: datetime, end: datetime) -> tuple[datetime, datetime] | None:
        times = self._times(start, end)
        with self._named():
            if (last := self._edge(service, times, newest=True)) is None:
                return None
            first = self._edge(service, times, newest=False) or last
        return datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(last, UTC)

    def read(
        self, service: str, start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta
    ) -> dict[SeriesKey, Samples]:
        if not self.may_have(service, start, end):
            return {}
        parts: dict[SeriesKey, list[Series]] = defaultdict(list)
        for name in self.queries.by_name:
            with self._named(f"query {name!r}: "):
                for series in self._evaluate(self.queries.text(name, service), self._times(start, end)):
                    parts[self.queries.key(name, series.labels)].append(series)
        found = {}
        for key, each in parts.items():
            offsets = (np.concatenate([part.times for part in each]) - start.timestamp()) / step.total_seconds()
            found[key] = Samples(offsets, np.concatenate([part.values for part in each]), np.zeros(len(offsets)))
        return found

    def last_scrape(self) -> datetime | None:
        with self._named():
            last = self._edge(None, self._times(_EPOCH, datetime.now(UTC)), newest=True)
        return None if last is None else datetime.fromtimestamp(last, UTC)

    def metric_names(self) -> set[str]:
        """Of the latest look-up that finds any."""
        with self._named():
            for at in _blocks(self._times(_EPOCH, datetime.now(UTC)))[::-1]:
                start = min(at, self._now - _LONGEST_LOOKUP)
                if found := self.client.label_values(
                    "__name__", self.queries.selectors(None), start, start + _LONGEST_LOOKUP
                ):
                    return found
        return set()

    def slowest_scrape(self, last: datetime) -> float:
        """The seconds between two scrapes of the slowest service, in the two hours up to a time. 0 if unknown."""
        at, label, slowest = int(last.timestamp()) + self._interval, self.queries.service_label, 0.0
        for selector in self.queries.selectors(None):
            # A young series has few samples however often it is scraped, so they are counted against its age.
            age = f"(max_over_time(timestamp({selector})[2h:2m]) - min_over_time(timestamp({selector})[2h:2m]))"
            query = f"max(min by ({label}) ({age} / (count_over_time({selector}[2h]) - 1 > 0)))"
            with self._named():
                found = self.client.evaluate(query, range(at, at + 1))
            slowest = max([slowest, *(value for series in found for value in series.values)])
        return slowest

    def warnings(self) -> list[str]:
        """The queries that give nothing in the hour up to the last scrape. A preset's may lack their metrics."""
        if (last := self.last_scrape()) is None:
            return [f"no query selects a series that has the label {self.queries.service_label!r}"]
        times, found = self._times(last - timedelta(hours=1), last + timedelta(seconds=1)), []
        for name in self.queries.by_name:
            with self._named(f"query {name!r}: "):
                services = sorted(self._look_up(self.queries.selectors(None, name), times[0], times.stop))[:5]
                if services and not any(any(self._evaluate(self.queries.text(name, one), times)) for one in services):
                    found.append(f"query {name!r} gives no value; a rate needs an 'interval' of at least one scrape")
                elif not services and name in self.settings.queries:
                    found.append(f"query {name!r} selects no series that has the label {self.queries.service_label!r}")
        return found

    def _times(self, start: datetime, end: datetime) -> range:
        """The starts of the intervals in a period. One that has not ended would only repeat the last scrape."""
        first, stop = (-((_EPOCH - at) // self.settings.interval) for at in (start, end))
        first, stop = max(first, (self._now - _HORIZON) // self._interval), min(stop, self._now // self._interval)
        return range(first * self._interval, stop * self._interval, self._interval)

    def _evaluate(self, query: str, times: range) -> Iterator[Series]:
        for first in range(0, len(times), PAGE_POINTS):
            page = times[first : first + PAGE_POINTS]
            ends = range(page.start + self._interval, page.stop + self._interval, self._interval)
            for series in self.client.evaluate(query, ends):
                if len(series.times):
                    yield series._replace(times=series.times - self._interval)

    def _edge(self, service: str | None, times: range, newest: bool) -> int | None:
        """The first or last of these times with a scrape. Samples are touched only near that edge."""
        order = -1 if newest else 1
        for block in _blocks(times)[::order]:
            for day in self._days(service, times, block, _LONGEST_LOOKUP, order):
                # Most often the answer is in the nearest hour, and a whole fleet's day would be much to load.
                hour = _HOUR // self._interval
                for part in (slice(hour), slice(hour, 6 * hour), slice(6 * hour, None)):
                    if scraped := self._scraped_at(service, day[::order][part][::order]):
                        return scraped[::order][0]
        return None

    def _days(self, service: str | None, times: range, start: int, length: int, order: int) -> Iterator[range]:
        """The times of each day in a block for which the index knows the service, found by halving."""
        within = range(max(times.start, start), min(times.stop, start + length), times.step)
        if not within:
            return
        halves = [at for at in (start, start + length // 2) if at < within.stop and at + length // 2 > within.start]
        is_worth_asking = length in (_LONGEST_LOOKUP, _DAY) or len(halves) > 1
        if is_worth_asking and not self._indexed(service, start, start + length):
            return
        if length == _DAY:
            yield within
        else:
            for at in halves[::order]:
                yield from self._days(service, times, at, length // 2, order)

    def _scraped_at(self, service: str | None, times: range) -> list[int]:
        if (service, times) not in self._scraped:
            # Over a range, since a bare selector repeats a sample for five minutes where no stale marker ends it.
            counts = (f"count(last_over_time({each}[{self._interval}s]))" for each in self.queries.selectors(service))
            found = self._evaluate(" or ".join(counts), times)
            self._scraped[service, times] = sorted(int(at) for series in found for at in series.times)
        return self._scraped[service, times]

    def _indexed(self, service: str | None, start: int, end: int) -> set[str]:
        if service and self.settings.service not in (None, service):
            return set()
        if (service, start, end) not in self._listed:
            self._listed[service, start, end] = self._look_up(self.queries.selectors(service), start, end)
        return self._listed[service, start, end]

    def _look_up(self, selectors: Sequence[str], start: int, end: int) -> set[str]:
        if only := self.settings.service:
            return {only} if self.client.label_values("__name__", selectors, start, end) else set()
        return self.client.label_values(self.queries.service_label, selectors, start, end)

    @contextmanager
    def _named(self, subject: str = "") -> Iterator[None]:
        try:
            yield
        except CloudrelError as error:
            raise type(error)(f"{self.name}: {subject}{error}") from None


def _blocks(times: range) -> range:
    """The starts of the longest look-ups that cover these times. They are aligned, so that answers serve again."""
    return range(times.start - times.start % _LONGEST_LOOKUP, times.stop, _LONGEST_LOOKUP) if times else range(0)
