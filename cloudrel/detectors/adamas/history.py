"""One series' history as the search uses it: a half to learn from, and a half to be judged on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudrel.series.scaling import NORMAL_RANGE, Scaler

# The half that each eighth of the history joins. Plain alternation could give one half all the nights.
_HALF_OF_BLOCK = np.array([0, 1, 1, 0, 1, 0, 0, 1])
_SMALLEST_UNIT = 0.05  # in spreads


@dataclass(frozen=True, eq=False)
class History:
    scaler: Scaler
    scaled: np.ndarray
    times: np.ndarray  # of day
    dismissed: np.ndarray
    learned: np.ndarray  # per step
    unseen: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, times: np.ndarray, dismissed: np.ndarray) -> History:
        scaler, observed = Scaler.fit(values), ~np.isnan(values)
        # Blocks hold equal numbers of values, so that a long gap cannot empty a half.
        half = _HALF_OF_BLOCK[(np.cumsum(observed) - 1) * len(_HALF_OF_BLOCK) // observed.sum()]
        return cls(
            scaler, scaler.apply(values), times, dismissed & observed, *(observed & (half == at) for at in (0, 1))
        )

    @cached_property
    def normal_range(self) -> np.ndarray:
        return np.nanquantile(self.scaled, NORMAL_RANGE)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """A model sees nothing beyond these, so it cannot follow a series that leaves them."""
        (low, high), dismissed = self.normal_range, self.scaled[self.dismissed]
        return float(dismissed.min(initial=low)), float(dismissed.max(initial=high))

    @cached_property
    def unit(self) -> float:
        """The usual change in one step. The objective adds a squared error to a pure number, so errors need a unit."""
        return max(float(np.diff(self.scaled[~np.isnan(self.scaled)]).std()), _SMALLEST_UNIT)
