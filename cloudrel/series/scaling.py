"""Takes the units out of a service's series."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

NORMAL_RANGE = (0.005, 0.995)  # the quantiles of history beyond which a value may be an old incident
# Beyond this many spreads, further distance tells nothing and only overflows float32 arithmetic.
_FARTHEST = 1e4


@dataclass(frozen=True, eq=False)
class Scaler:
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray) -> Scaler:
        """Median and standard deviation per series, with the extreme tails cut so that an old incident hides nothing.

        A constant series takes a spread from its level. One that was always zero has no level, and counts events.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a series may be missing throughout
            low, centre, high = np.nan_to_num(np.nanquantile(values, [NORMAL_RANGE[0], 0.5, NORMAL_RANGE[1]], axis=0))
            spread = np.nan_to_num(np.nanstd(np.clip(values, low, high) - centre, axis=0))
            with_tails = np.nan_to_num(np.nanstd(values - centre, axis=0))
        rounding = 1e-9 * np.abs(centre)
        for fallback in (with_tails, 0.01 * np.abs(centre), 0.01):
            spread = np.where(spread > rounding, spread, fallback)
        return cls(centre, spread)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self.centre) / self.spread, -_FARTHEST, _FARTHEST)

    def invert(self, scaled: np.ndarray) -> np.ndarray:
        return scaled * self.spread + self.centre


def carry_forward(values: np.ndarray, before_first: float = 0.0) -> np.ndarray:
    """Each missing value becomes the last one seen, for methods that need a number in every cell."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    latest = np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))[:, None]), axis=0)
    return np.nan_to_num(np.take_along_axis(values, latest, axis=0), nan=before_first)
