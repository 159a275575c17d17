"""Hourly summaries: what is remembered of a service long after its steps are gone."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cloudrel.series.cleaning import rates
from cloudrel.series.grid import Grid
from cloudrel.series.panel import Panel, SeriesKey
from cloudrel.series.state import State

HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Hours:
    """Of the steps that start in each hour, as hours by series. Counters are still totals."""

    start: pd.Timestamp
    keys: tuple[SeriesKey, ...]
    mean: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    phases: np.ndarray  # the mean time of the samples, in hours from the hour's start

    @classmethod
    def of(cls, grid: Grid) -> Hours:
        starts = np.arange(len(grid.values)) * (grid.step / HOUR)
        hours, firsts = np.unique((starts + 1e-9).astype(int), return_index=True)
        present = ~np.isnan(grid.values)
        times = starts[:, None] + grid.phases * (grid.step / HOUR)
        parts = np.full((4, -((grid.start - grid.end) // HOUR), len(grid.keys)), np.nan)
        with np.errstate(invalid="ignore"):
            counts = np.add.reduceat(present, firsts, dtype=float)
            parts[0, hours] = np.add.reduceat(np.where(present, grid.values, 0), firsts) / counts
            parts[3, hours] = np.add.reduceat(np.where(present, times, 0), firsts) / counts - hours[:, None]
        parts[1, hours], parts[2, hours] = np.fmin.reduceat(grid.values, firsts), np.fmax.reduceat(grid.values, firsts)
        return cls(grid.start, grid.keys, *parts)

    @property
    def end(self) -> pd.Timestamp:
        return self.start + len(self.mean) * HOUR

    def to_bytes(self) -> bytes:
        arrays = {"mean": self.mean, "lowest": self.lowest, "highest": self.highest}
        return State({"keys": self.keys}, arrays | {"phases": self.phases.astype(np.float32)}).to_bytes()

    @classmethod
    def from_bytes(cls, start: pd.Timestamp, data: bytes) -> Hours:
        state = State.from_bytes(data)
        return cls(start, tuple(SeriesKey(*key) for key in state.meta["keys"]), **state.arrays)

    def panel(self, service: str, counters: Collection[str]) -> Panel:
        """The hours' means, with how far their steps reached. A counter has only its mean rate."""
        values = self.mean.copy()
        reach = np.nan_to_num(np.stack([self.lowest, self.highest], axis=2) - values[:, :, None])
        for column, key in enumerate(self.keys):
            if key.metric in counters:
                values[:, column] = rates(self.mean[:, column], self.phases[:, column], HOUR.total_seconds())
                reach[:, column] = 0
        return Panel(service, self.start, HOUR, self.keys, values, reach=reach)

    @classmethod
    def joined(cls, parts: Sequence[Hours]) -> Hours:
        """Parts in the order of time, with gaps between them left missing."""
        keys, start = tuple(sorted({key for part in parts for key in part.keys})), parts[0].start
        columns, rows = {key: at for at, key in enumerate(keys)}, [(part.start - start) // HOUR for part in parts]
        hours = max(row + len(part.mean) for row, part in zip(rows, parts, strict=True))
        whole = np.full((4, hours, len(keys)), np.nan)
        for row, part in zip(rows, parts, strict=True):
            own = [columns[key] for key in part.keys]
            whole[:, row : row + len(part.mean), own] = part.mean, part.lowest, part.highest, part.phases
        return cls(start, keys, *whole)
