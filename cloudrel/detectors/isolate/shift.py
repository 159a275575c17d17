"""Ranks a group's series by how their relations changed in a span of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cloudrel.detectors.isolate.model import Model
from cloudrel.detectors.protocol import Cause
from cloudrel.series import SeriesKey

_LEVEL_SHARE = 0.1  # An error smaller than this share of the level is no cause, however steady the series.


@dataclass(frozen=True, eq=False)
class Shift:
    """What the network says about the series that have values in the span."""

    keys: tuple[SeriesKey, ...]
    usual: np.ndarray  # attention in history, series by series
    during: np.ndarray  # attention in the span
    errors: np.ndarray  # each series' mean squared error in the span

    @classmethod
    def measure(
        cls, model: Model, keys: tuple[SeriesKey, ...], values: np.ndarray, steps: np.ndarray, levels: np.ndarray
    ) -> Shift:
        """`levels` is each series' distance from zero, in spreads."""
        present = np.flatnonzero(~np.isnan(values[steps]).all(axis=0))
        pairs, unit = np.ix_(present, present), np.maximum(model.usual_error, _LEVEL_SHARE * levels[:, None])
        errors = np.square(np.nan_to_num(model.residuals(values, steps)) / unit).mean(axis=(0, 2))
        usual, during = model.usual_attention[pairs], model.attention(values, steps)[pairs]
        return cls(tuple(keys[index] for index in present), usual, during, errors[present])

    def change(self) -> np.ndarray:
        """The terms of equation 6, which sums each row."""
        return np.abs(self.during - self.usual) * ~np.eye(len(self.keys), dtype=bool)

    def causes(self) -> list[Cause]:
        if len(self.keys) < 2:
            return []
        # A broken relation changes the attention at both ends. The error says which of them moved.
        scores = self.change().sum(axis=1) * self.errors
        return [Cause(*key, float(scores[index]), self._explain(index)) for index, key in enumerate(self.keys)]

    def _explain(self, index: int) -> str:
        lost = self.usual[index] - self.during[index]
        lost[index] = -np.inf
        partner = int(lost.argmax())
        before, after = self.usual[index, partner], self.during[index, partner]
        verb = "broke" if after < before / 2 else "weakened" if after < 0.9 * before else "held"
        return (
            f"the relation between {self.keys[index]} and {self.keys[partner]} {verb}: "
            f"attention went from {before:.1%} to {after:.1%}"
        )
