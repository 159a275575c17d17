"""What a window is compared with: what was expected of each series, and its level just before."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cloudrel.expectation import expect_from_past
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.arrays import blocks, median, typical_spread

LEVEL_FLOOR = 0.01  # A spread is at least this share of the level, or the steadiest series would always look the worst.

_WEEK = pd.Timedelta(weeks=1)
_CONTEXT_STEPS = 10_080
_RECENT_STEPS = 30
_LARGEST = 1e100


def context_steps(step: pd.Timedelta) -> int:
    """How many rows before a window the rankers want."""
    return max(1, min(_WEEK // step, _CONTEXT_STEPS))


def expected_range(panel: Panel, start: int, stop: int, key: SeriesKey) -> tuple[np.ndarray, np.ndarray]:
    """Low and high for the rows [start, stop), from earlier rows only. NaN if the series has no earlier value."""
    past = bounded(panel.rows(0, stop).select([key]))
    blind = past.with_values(np.where(np.arange(len(past))[:, None] < start, past.values, np.nan))
    expected = expect_from_past(blind, start).rows(start)
    return expected.low[:, 0], expected.high[:, 0]


def bounded(panel: Panel) -> Panel:
    """An exporter's stand-in for infinity must not overflow when it is squared."""
    return panel.with_values(np.clip(panel.values, -_LARGEST, _LARGEST))


def recent_level(history: np.ndarray, window_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' level at the end of `history`, and how far it typically strays from such a level.

    The level is a median over at least the window's length, so that a window that starts late does not spoil it.
    """
    length = max(1, min(max(_RECENT_STEPS, window_steps), len(history) // 4))
    if len(history) < 2 * length:
        return median(history), np.zeros(history.shape[1])
    by_block = blocks(history, length)
    levels = median(by_block)
    strayed = (by_block[:, 1:] - levels[:-1]).swapaxes(0, 1).reshape(-1, history.shape[1])
    return levels[-1], typical_spread(strayed)
