"""Residuals: how far each series is from what one way of looking at it expects.

Each takes scaled values, steps by series, and returns the given rows. None looks more than JITTER_REACH steps ahead.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from cloudrel.detectors.profile.clock import Clock
from cloudrel.series.arrays import moving_mean, quantile, take

JITTER_REACH = 7
_LAGS = 8
_RECENT = np.arange(-58, 0, 5)[:, None]  # Five-step means at these offsets cover the last 60 steps.


def settled(values: np.ndarray, rows: np.ndarray, settling: int) -> np.ndarray:
    """The median over the two hours that follow this time yesterday. A short incident leaves no trace in it."""
    offsets = np.linspace(-settling / 24, settling / 12, 9).astype(int) - settling
    return quantile(take(values, rows + offsets[:, None]), 0.5)


def change(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The present level minus the median of the last 60 steps."""
    smooth = moving_mean(values, 2)
    return smooth[rows] - quantile(take(smooth, rows + _RECENT), 0.5)


def season(values: np.ndarray, clock: Clock, weekly: np.ndarray, fewest_days: int) -> np.ndarray:
    """How far a value is outside the range of the same time on the last seven days.

    The range holds a weekend, so a holiday falls inside it, and so does a level from yesterday. For `weekly` series,
    a working day is compared with working days only, so that it may not pass for a Sunday.
    """
    days = take(moving_mean(values, min(clock.day // 140, 7)), clock.same_time)
    unlike = clock.day_off.take(clock.same_time, mode="clip") & ~clock.day_off[clock.rows]
    days[unlike[:, :, None] & weekly] = np.nan
    present = values[clock.rows]
    outside = present - np.clip(present, np.fmin.reduce(days), np.fmax.reduce(days))
    return np.where((~np.isnan(days)).sum(axis=0) >= fewest_days, outside, np.nan)


def weekly_series(values: np.ndarray, clock: Clock) -> np.ndarray:
    """Which series differ far more between a day off and a working day than between two days of one kind."""
    differences = np.abs(values - take(values, clock.same_time[1]))  # Two days apart, every weekend day has a partner.
    unlike = (clock.day_off != clock.day_off.take(clock.same_time[1], mode="clip"))[:, None]
    across, within = (quantile(np.where(rows, differences, np.nan), 0.75) for rows in (unlike, ~unlike))
    return across > 3 * within


def fit_autoregression(values: np.ndarray) -> np.ndarray:
    """Lags by series: the ridge weights that predict each series from its own last values."""
    lags = int(np.clip(len(values) // 30, 1, _LAGS))
    weights = np.zeros((lags, values.shape[1]), np.float32)
    for column, series in enumerate(values.T):
        windows = np.lib.stride_tricks.sliding_window_view(_bridged(series[:, None])[:, 0], lags + 1)
        usable = windows[~np.isnan(windows).any(axis=1) & ~np.isnan(series[lags:])].astype(float)
        past, present = usable[:, -2::-1], usable[:, -1]
        ridge = 1e-3 * max(len(usable), 1) * np.eye(lags)
        weights[:, column] = np.linalg.solve(past.T @ past + ridge, past.T @ present)
    return weights


def surprise(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The size of the autoregression's error, for all rows."""
    past, errors = _bridged(values), values.copy()
    errors[: len(weights)] = np.nan
    for lag, weight in enumerate(weights, 1):
        errors[lag:] -= weight * past[:-lag]
    return np.abs(errors)


def jitter(surprises: np.ndarray, rows: np.ndarray, usual: np.ndarray, settling: int) -> np.ndarray:
    """By how much a series is harder to predict than it usually is, and than it was at this time yesterday."""
    recent = moving_mean(surprises, JITTER_REACH)
    return np.maximum(recent[rows] - np.fmax(usual, settled(recent, rows, settling)), 0)


def _bridged(values: np.ndarray) -> np.ndarray:
    """With short gaps closed by the last value, so that scattered missing samples do not blind the prediction."""
    return pd.DataFrame(values).ffill(limit=2 * _LAGS).to_numpy() if np.isnan(values).any() else values
