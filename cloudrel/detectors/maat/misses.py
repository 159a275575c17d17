"""How far each value was from its forecast. The forest says that a window is unusual, and this says which step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cloudrel.series import Panel
from cloudrel.series.arrays import moving_mean, quantile
from cloudrel.series.scaling import NORMAL_RANGE

if TYPE_CHECKING:
    from cloudrel.detectors.maat.forecaster import Forecaster

REACH = 2  # steps on each side
_USUAL_QUANTILE, _SMALLEST_USUAL = 0.997, 0.4  # the second in spreads
_WEIGHT = 2.0
_HEAD_START = 0.3  # A miss counts a little even in a window that the forest finds typical.


@dataclass(frozen=True, eq=False)
class Misses:
    bounds: np.ndarray  # low and high, by series. A forecast that saw beyond them would follow an outage.
    usual: np.ndarray  # per series: a large miss in history

    @classmethod
    def fit(cls, forecaster: Forecaster, history: Panel, first: int) -> tuple[Misses, np.ndarray]:
        """With the history's misses from that row on."""
        bounds = np.array([quantile(history.values, share) for share in NORMAL_RANGE])
        misses = forecaster.misses(history, np.arange(first, len(history)), bounds)
        return cls(bounds, np.fmax(quantile(misses, _USUAL_QUANTILE), _SMALLEST_USUAL)), misses

    def sharpened(self, scores: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The forest's scores of the last steps of `misses`, raised where the forecast was far off."""
        sizes = np.log1p(misses / self.usual)
        sizes = np.nan_to_num((sizes + moving_mean(sizes, REACH)) / 2)[len(misses) - len(scores) :]
        return scores + (scores + _HEAD_START) * _WEIGHT * sizes
