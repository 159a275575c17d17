"""Reads a service's steps from what was kept, and from its sources only what is new or may have changed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from cloudrel.series import SeriesKey
from cloudrel.series.grid import Grid, digest_of
from cloudrel.series.hours import HOUR, Hours
from cloudrel.series.resample import DAY, MINUTE, ceil, check_size, floor
from cloudrel.settings import Settings
from cloudrel.settings.service import matches
from cloudrel.warehouse import kept
from cloudrel.warehouse.database import Row, Session
from cloudrel.warehouse.source import Sources

_LONG_READ_STEPS, _MOST_READ_STEPS = 2000, 50_000
_GLANCE_STEPS = 10
_MARGIN = 8 * DAY  # Steps outlast the history by a week, so that the last training can be repeated.


def part_length(step: pd.Timedelta) -> pd.Timedelta:
    return HOUR if step < MINUTE and not HOUR % step else max(DAY, step)


class Memory:
    """It writes nothing until a job that holds the service's turn calls `keep`."""

    def __init__(self, service: str, settings: Settings, sources: Sources, session: Session) -> None:
        self._service, self._settings, self._sources, self._session = service, settings, sources, session
        self._own = settings.for_service(service)
        # A new password, or a longer time limit, changes no row.
        mapped = {
            name: source.model_dump(exclude={"url", "statement_timeout"}) for name, source in settings.sources.items()
        }
        self._sources_hash = digest_of(mapped, self._own.keep, self._own.ignore)
        self._run: tuple[pd.Timestamp, pd.Timestamp] | None = None
        self._fresh: set[tuple[pd.Timestamp, pd.Timedelta]] = set()  # the parts that this job has read and kept

    def keep(self, start: pd.Timestamp, end: pd.Timestamp) -> None:
        """From now on, keep what is read. A run over [start, end) reads its own period and `recheck` before it anew."""
        self._run = start, end

    def read(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> Grid:
        self.check_size(step, start, end)
        length = part_length(step)
        first, last = floor(start, length), ceil(end, length)
        rows, parts = self._rows(step, first, last), []
        for is_kept, starts in self._stretches(step, first, last, rows):
            if is_kept:
                parts += [Grid.from_bytes(at, step, bytes(rows[at].steps)) for at in starts]
            elif self._run:
                parts += self._refresh(step, starts, rows)
            else:
                fresh = self._from_sources(step, max(starts[0], start), min(starts[-1] + length, end))
                parts += [self._with_aged_out(part, rows) for part in _cut(fresh, length)]
        parts = [part.between(max(part.start, start), min(part.end, end)) for part in parts]
        return Grid.joined(self._service, parts) if parts else Grid.of(self._service, start, end, step, {})

    def hours(self, step: pd.Timedelta, end: pd.Timestamp, on_progress: Callable[[], None]) -> list[Hours]:
        """The summaries before a time, after reading whatever the sources have and they lack."""
        start, length = floor(end - self._settings.retention.hours, part_length(step)), part_length(step)
        stored: dict[pd.Timestamp, Hours] = {}
        if extent := self._sources.extent(self._service, start, end):
            first, last = floor(extent[0], length), floor(extent[1], length) + length
            rows = self._rows(step, first, last, with_steps=False)
            for is_kept, starts in self._stretches(step, first, last, rows, with_steps=False):
                on_progress()
                if not is_kept and self._run:
                    self._refresh(step, starts, self._rows(step, starts[0], starts[-1] + length))
                elif not is_kept:
                    fresh = self._from_sources(step, starts[0], starts[-1] + length)
                    stored |= {part.start: Hours.of(part) for part in _cut(fresh, length) if part.keys}
        stored = {part.start: part for part in kept.hours(self._session, self._service, start, end)} | stored
        return [stored[at] for at in sorted(stored)]

    def kept_hours(self, start: pd.Timestamp, end: pd.Timestamp) -> list[Hours]:
        return kept.hours(self._session, self._service, start, end)

    def prune(self, step: pd.Timedelta, end: pd.Timestamp) -> None:
        kept.prune(self._session, self._service, self._steps_from(step, end), end - self._settings.retention.hours)

    def _steps_from(self, step: pd.Timedelta, end: pd.Timestamp) -> pd.Timestamp:
        return end - (self._settings.retention.steps or self._own.long_history_for(step) + _MARGIN)

    def _rows(
        self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp, with_steps: bool = True
    ) -> dict[pd.Timestamp, Row]:
        recheck = self._settings.recheck_for(step)
        return kept.between(self._session, self._service, (start, end), step, self._sources_hash, recheck, with_steps)

    def _stretches(
        self,
        step: pd.Timedelta,
        start: pd.Timestamp,
        end: pd.Timestamp,
        rows: dict[pd.Timestamp, Row],
        with_steps: bool = True,
    ) -> Iterator[tuple[bool, list[pd.Timestamp]]]:
        """The starts of consecutive parts that are all kept, or all to be read in one query."""
        length = part_length(step)
        anew_from = self._run[0] - self._settings.recheck_for(step) if self._run else end

        def is_kept(at: pd.Timestamp) -> bool:
            if at not in rows or (with_steps and rows[at].steps is None):
                return False
            return (at, step) in self._fresh or (rows[at].is_final and at + length <= anew_from)

        most = (
            max(_MOST_READ_STEPS // (length // step), 1)
            if with_steps
            else max(_LONG_READ_STEPS * 5 // (length // step), 1)
        )
        for found, group in groupby(pd.date_range(start, end, freq=length, inclusive="left"), is_kept):
            starts = list(group)
            yield from ((found, starts[first : first + most]) for first in range(0, len(starts), most))

    def _refresh(self, step: pd.Timedelta, starts: Sequence[pd.Timestamp], rows: dict[pd.Timestamp, Row]) -> list[Grid]:
        assert self._run
        session, service, length = self._session, self._service, part_length(step)
        reading = kept.Reading(self._sources_hash, kept.latest_ingest(session, service), self._run[1])
        parts = [
            self._with_aged_out(part, rows)
            for part in _cut(self._from_sources(step, starts[0], starts[-1] + length), length)
        ]
        same, changed = list[Grid](), list[Grid]()
        for part in parts:
            if (old := _steps_of(rows.get(part.start), step)) is not None:
                (same if part.keys and old.to_bytes() == part.to_bytes() else changed).append(part)
            elif part.start in rows and self._has_aged_out(part):  # Only its hours are left, and they know more.
                same.append(part)
            elif part.keys or part.start in rows:
                changed.append(part)
        kept.store(session, service, changed, reading, self._steps_from(step, self._run[0]))
        kept.confirm(session, service, [part.start for part in same], reading)
        self._fresh |= {
            (part.start, step)
            for part in parts
            if part.start not in rows or rows[part.start].step == step or part in changed
        }
        return parts

    def _with_aged_out(self, fresh: Grid, rows: dict[pd.Timestamp, Row]) -> Grid:
        """Rows that a source has dropped for their age are no correction: the kept steps stand."""
        old = _steps_of(rows.get(floor(fresh.start, part_length(fresh.step))), fresh.step)
        if old is None:
            return fresh
        old, first = old.between(fresh.start, fresh.end), int(np.append(fresh.reported, True).argmax())
        if not old.reported[:first].any() or not self._has_aged_out(fresh):
            return fresh
        cut = min(fresh.start + (first + 1) * fresh.step, fresh.end)  # The first step that is left may be cut short.
        return Grid.joined(self._service, [old.between(old.start, cut), fresh.between(cut, fresh.end)])

    def _has_aged_out(self, part: Grid) -> bool:
        return not part.reported[0] and not self._sources.extent(
            self._service, part.start - self._settings.retention.hours, part.start
        )

    def check_size(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> None:
        steps = (end - start) // step
        check_size(self._service, steps, 1)
        if steps > _LONG_READ_STEPS and (extent := self._sources.extent(self._service, start, end)):
            # Its last few steps tell whether the whole would be too large, before any of it is fetched.
            last = floor(extent[1], step) + step
            check_size(self._service, steps, len(self._from_sources(step, last - _GLANCE_STEPS * step, last).keys))

    def _from_sources(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> Grid:
        found = self._sources.read(self._service, start, end, step)
        return Grid.of(self._service, start, end, step, {key: found[key] for key in found if self.is_wanted(key)})

    def is_wanted(self, key: SeriesKey) -> bool:
        return matches(key, self._own.keep) and not matches(key, self._own.ignore)


def _steps_of(row: Row | None, step: pd.Timedelta) -> Grid | None:
    if row is None or row.steps is None or row.step != step:
        return None
    return Grid.from_bytes(pd.Timestamp(row.started_at).tz_convert("UTC"), step, bytes(row.steps))


def _cut(grid: Grid, length: pd.Timedelta) -> Iterator[Grid]:
    for start in pd.date_range(floor(grid.start, length), grid.end, freq=length, inclusive="left"):
        yield grid.between(max(start, grid.start), min(start + length, grid.end))
