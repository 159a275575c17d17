"""One service's data, from its sources to a Panel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cloudrel.jobs.reading.layout import Layout
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.cleaning import MAX_GAP_STEPS, bridge_gaps, rates
from cloudrel.series.grid import Grid, Samples
from cloudrel.series.resample import check_size, infer_step
from cloudrel.settings import ServiceSettings
from cloudrel.settings.service import matches
from cloudrel.warehouse.source import Sources

SECOND, MINUTE, DAY = pd.Timedelta(seconds=1), pd.Timedelta(minutes=1), pd.Timedelta(days=1)
LOOKBACK = 28 * DAY  # how far back a service's data is looked for

_LONGEST_CONTEXT = 8 * DAY
_ENOUGH_TO_INFER = 30
_FEWEST_SILENT_STEPS = 5
_SLOWEST_COUNTER = 65 * MINUTE  # hourly, give or take
_LONG_READ_STEPS = 2000


class ServiceData:
    """Keeps the period it last read, so that consecutive windows fetch only what is new."""

    def __init__(
        self, name: str, settings: ServiceSettings, sources: Sources, edges: Sequence[tuple[str, str]]
    ) -> None:
        self.name, self.settings, self._sources, self._edges = name, settings, sources, tuple(edges)
        self._kept: Grid | None = None

    def extent(self, start: pd.Timestamp, end: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        return self._sources.extent(self.name, start, end)

    def infer_step(self, before: pd.Timestamp) -> pd.Timedelta | None:
        """From the latest samples before a time. Data that spans days gets at least a minute, to keep its seasons."""
        extent = self.extent(before - LOOKBACK, before)
        if extent is None:
            return None
        end = min(extent[1].floor(SECOND) + SECOND, before)
        for span in (60 * MINUTE, DAY, LOOKBACK):
            found = self._samples(SECOND, end - span, end).values()
            check_size(self.name, 1, len(found))
            if max((len(samples.offsets) for samples in found), default=0) >= _ENOUGH_TO_INFER:
                break
        step = infer_step(np.round(samples.offsets * 1e6) for samples in found)
        return max(step, MINUTE) if step and extent[1] - extent[0] > DAY / 4 else step

    def silence_steps(self, step: pd.Timedelta) -> int:
        """How many steps without any data make a silence."""
        return max(-(-self.settings.silence_after // step), _FEWEST_SILENT_STEPS)

    def grid(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> Grid:
        kept = self._kept
        if kept is None or kept.step != step or end < kept.start or start > kept.end:
            kept = self._read(step, start, end)
        if start < kept.start:
            kept = self._read(step, start, kept.start).followed_by(kept)
        if end > kept.end:
            kept = kept.followed_by(self._read(step, kept.end, end))
        self._kept = kept
        return kept.between(start, end)

    def reported(self, grid: Grid) -> np.ndarray:
        """For each step, whether the service was heard from, even if in rows whose time is ambiguous."""
        clock = Panel(self.name, grid.start, grid.step, grid.keys, grid.values)
        return grid.reported | clock.mask(self._sources.unreadable(self.name, grid.start, grid.end))

    def move_on_to(self, start: pd.Timestamp) -> None:
        """Forget what is too old to be context for a window at `start`, so that a backfill's memory stays flat."""
        time = start - _LONGEST_CONTEXT
        if (kept := self._kept) and kept.start < time.floor(kept.step) < kept.end:
            self._kept = kept.between(time.floor(kept.step), kept.end)

    def panel(self, layout: Layout, start: pd.Timestamp, end: pd.Timestamp) -> Panel:
        """The period with counters as rates and short gaps filled. Nothing at or after `end` goes into it."""
        slowest = _SLOWEST_COUNTER // max(layout.step, MINUTE)
        lead_in = max(MAX_GAP_STEPS + 1, 2 * slowest)  # The first rate, and a gap at the start, need earlier samples.
        grid = self.grid(layout.step, start - lead_in * layout.step, end)
        counters = layout.covering(grid, self.settings).counters
        longest_gap = min(MAX_GAP_STEPS, self.silence_steps(layout.step) - 1)
        alive = ~np.isnan(bridge_gaps(np.where(grid.reported, 0.0, np.nan), longest_gap))
        values = np.empty((len(grid.values) - lead_in, len(grid.keys)))
        for column, key in enumerate(grid.keys):
            series = grid.values[:, column]
            if key.metric in counters:
                series = rates(series, grid.phases[:, column], layout.step.total_seconds(), slowest)
                series = bridge_gaps(series, longest_gap)
            elif self.settings.gaps == "interpolate":
                series = bridge_gaps(series, longest_gap)
            elif self.settings.gaps == "zero":
                series = np.where(alive, np.nan_to_num(series), np.nan)
            values[:, column] = series[lead_in:]
        holidays = self.settings.holidays_between(start, end + DAY)
        return Panel(self.name, start, layout.step, grid.keys, values, self._edges, self.settings.timezone, holidays)

    def _read(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> Grid:
        steps = (end - start) // step
        check_size(self.name, steps, 1)
        if steps > _LONG_READ_STEPS and (extent := self.extent(start, end)):
            # Its last few steps tell whether the whole would be too large, before any of it is fetched.
            last = extent[1].floor(step) + step
            check_size(self.name, steps, len(self._samples(step, last - MAX_GAP_STEPS * step, last)))
        return Grid.of(self.name, start, end, step, self._samples(step, start, end))

    def _samples(self, step: pd.Timedelta, start: pd.Timestamp, end: pd.Timestamp) -> dict[SeriesKey, Samples]:
        found = self._sources.read(self.name, start, end, step)
        return {key: samples for key, samples in found.items() if not matches(key, self.settings.ignore)}
