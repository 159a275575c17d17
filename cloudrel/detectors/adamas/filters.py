"""The two families that need no training: a moving median, alone or on top of the usual course of the day."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cloudrel.detectors.adamas.space import TAIL
from cloudrel.series import Panel

_SLOTS = 288  # of a day


def time_of_day(panel: Panel) -> np.ndarray:
    """From 0 to 1, by the service's own clock."""
    return panel.local_times.as_unit("s").asi8 % 86400 / 86400


def fit_course(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The median at each time of day."""
    medians = pd.Series(values).groupby(np.rint(times * _SLOTS) % _SLOTS).median().dropna()
    return np.interp(np.arange(_SLOTS), medians.index, medians, period=_SLOTS).astype(np.float32)


def filtered(values: np.ndarray, times: np.ndarray, window: int, course: np.ndarray | None) -> np.ndarray:
    """The median of the window that ends TAIL - 1 steps ahead, as far as a network looks."""
    usual = 0 if course is None else np.interp(times * _SLOTS, np.arange(_SLOTS), course, period=_SLOTS)
    rest = pd.Series(np.append(values - usual, np.full(TAIL - 1, np.nan)))
    return usual + rest.rolling(window + 1, 1).median().to_numpy()[TAIL - 1 :]
