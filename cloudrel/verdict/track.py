"""A calibrated score over the last day, the window and its look-ahead, and the threshold that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cloudrel.series import Panel
from cloudrel.series.arrays import around
from cloudrel.series.state import State
from cloudrel.verdict.calibration import Scale

EDGE_STEPS = 7  # Scores smear an event over this many steps on each side.

_LIMIT, _EXTRA_FOR_ONE_SERIES = 2.6, 3.2  # on the calibrated scale
_SHORT_HISTORY_STEPS = 20  # A history this short doubles the limit.
_ORDINARY_BASELINE = 0.3  # A busy day reaches this without anything having changed.
_RISE = 2.0  # A score that runs high also swings more.
_EDGE_SHARE = 0.5
_DAY_STEPS = 24, 8640  # A day counts as no fewer steps than this, and no more.
_SAMPLES_PER_DAY = 288
_STEPS_IN_FULL = 50  # Smoothing and edges look no further back.


@dataclass(frozen=True, eq=False)
class Track:
    scale: Scale
    levels: np.ndarray  # NaN where there is none
    first: int  # the window's first step, counted from the epoch
    day: int
    limit: float  # the threshold while the score has been ordinary

    @classmethod
    def of(cls, name: str, scores: np.ndarray, ahead: Panel, reference: np.ndarray, end: int, memory: State) -> Track:
        """`scores` are those of `ahead`. Before them comes what is remembered, or else the history that ends at `end`.

        A score over few series has a longer tail, and a short history shows less of it.
        """
        first, day = ahead.first_step, int(np.clip(ahead.steps_per_day, *_DAY_STEPS))
        scale, past = Scale.fit(reference if np.isfinite(reference).any() else scores, day), _past_steps(day)
        levels = np.concatenate([np.full(past, np.nan, np.float32), scale.apply(scores)])
        sources = [(np.arange(end - len(reference), end), scale.apply(reference))]
        if f"track.{name}" in memory.arrays:
            sources.append((memory.arrays["numbers"], memory.arrays[f"track.{name}"]))
        for numbers, values in sources:
            rows = numbers - (first - past)
            usable = (rows >= 0) & (rows < past) & ~np.isnan(values)
            levels[rows[usable]] = values[usable]
        limit = _LIMIT + _EXTRA_FOR_ONE_SERIES / math.sqrt(max(len(ahead.keys), 1))
        known = max(int(np.count_nonzero(~np.isnan(reference))), _SHORT_HISTORY_STEPS)
        return cls(scale, levels, first, day, limit * (1 + _SHORT_HISTORY_STEPS / known))

    @property
    def past(self) -> int:
        return _past_steps(self.day)

    def threshold(self, sensitivity: float) -> np.ndarray:
        return self.limit / math.sqrt(sensitivity) + self.rise()

    def rise(self) -> np.ndarray:
        """Of the threshold, where the score has been high for a day, up to some hours ago: its models no longer fit."""
        stride = math.ceil(self.day / _SAMPLES_PER_DAY)
        skipped, day = (self.past - self.first) % stride, self.day // stride
        baseline = pd.Series(self.levels[skipped::stride]).rolling(day, day // 4).median().shift(day // 3).fillna(0)
        latest = np.maximum(np.arange(len(self.levels)) - skipped, 0) // stride
        return _RISE * (baseline.to_numpy()[latest] - _ORDINARY_BASELINE).clip(0)

    def remembered(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps and levels that the window after one of this length needs: samples, and the last ones in full."""
        numbers = np.arange(self.first + steps - self.past, self.first + steps)
        kept = (numbers % math.ceil(self.day / _SAMPLES_PER_DAY) == 0) | (numbers > numbers[-1] - _STEPS_IN_FULL)
        return numbers[kept], self.levels[steps : steps + self.past][kept]


def stands_out(levels: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Above the threshold, and not just the smear of a higher peak nearby."""
    ratios = np.nan_to_num(levels) / threshold
    return (ratios > 1) & (ratios >= _EDGE_SHARE * around(ratios, EDGE_STEPS, EDGE_STEPS).max(axis=0))


def _past_steps(day: int) -> int:
    return day + day // 3 + _STEPS_IN_FULL
