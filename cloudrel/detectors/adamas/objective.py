"""NFMK: the noise-free mean squared error with kurtosis, equations 5.5 and 5.8 of the thesis."""

from __future__ import annotations

import numpy as np

from cloudrel.detectors.adamas.history import History
from cloudrel.detectors.adamas.model import SeriesModel
from cloudrel.errors import TrainingError

# Removing the noise may leave the kurtosis as it was, or raise it. That earns the largest penalty, not a negative one.
_SMALLEST_DROP = 0.05
_JUDGED_STEPS, _MOST_ROUNDS = 4096, 3  # A short history is judged several times, with other faults.
_SLOT_STEPS = 120  # One fault falls in each, and fills at most half.
_SMALLEST_FAULT, _LARGEST_FAULT = 0.5, 8.0  # in the series' usual changes per step


def objective(model: SeriesModel, history: History, normal_share: float) -> float:
    """NFMK on held-out and dismissed steps, where the model must recover the true values from behind simulated faults.

    Without faults, the best objective goes to the model that copies its input, and so would copy an anomaly.
    """
    steps = len(history.scaled)
    reported = np.flatnonzero(~np.isnan(history.scaled))
    rows = slice(0 if history.dismissed.any() else reported[-_JUDGED_STEPS:][0], reported[-1] + 1)
    truth, dismissed = history.scaled[rows], history.dismissed[rows]
    judged = history.unseen[rows] | dismissed
    residuals, faults = [], []
    for seed in range(np.clip(_JUDGED_STEPS // steps, 1, _MOST_ROUNDS)):
        added = _faults(len(truth), seed) * ~dismissed
        faulty = truth + history.unit * added
        residuals.append((faulty - model.rebuilt(faulty, history.times[rows], judged))[judged] / history.unit)
        faults.append(added[judged])
    if not np.isfinite(residuals).all():
        raise TrainingError("the model's output is not finite")
    return nfmk(np.ravel(residuals), normal_share, np.tile(dismissed[judged], len(faults)), np.ravel(faults))


def nfmk(
    residuals: np.ndarray, normal_share: float, dismissed: np.ndarray | bool = False, faults: np.ndarray | float = 0.0
) -> float:
    """Lower is better. The largest residuals are noise, unless a person dismissed them as false alarms.

    Known `faults` belong in the residuals, so the squared error is that of the rest.
    """

    def normal(values: np.ndarray) -> np.ndarray:
        return values[(np.abs(values) <= np.quantile(np.abs(values), normal_share)) | dismissed]

    drop = _kurtosis(residuals) - _kurtosis(normal(residuals))
    return float(np.mean(normal(residuals - faults) ** 2) + 1 / max(drop, _SMALLEST_DROP))


def _kurtosis(values: np.ndarray) -> float:
    squares = (values - values.mean()) ** 2
    variance = squares.mean()
    return float(np.mean((squares / variance) ** 2)) if variance > 0 else 0.0


def _faults(steps: int, seed: int) -> np.ndarray:
    """Level shifts, and a burst of noise after every three. Every candidate meets the same ones."""
    random, slot, faults = np.random.default_rng(seed), min(_SLOT_STEPS, steps // 4), np.zeros(steps)
    for number, start in enumerate(range(random.integers(slot), steps, slot)):
        during = faults[start : start + round((slot / 2) ** random.random())]
        size = _SMALLEST_FAULT * (_LARGEST_FAULT / _SMALLEST_FAULT) ** random.random() * random.choice([-1, 1])
        during += size * (random.standard_normal(len(during)) if number % 4 == 3 else 1)
    return faults
