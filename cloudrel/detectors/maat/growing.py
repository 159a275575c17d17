"""Grows a service's forests, and scores its history with trees that did not see it."""

from __future__ import annotations

import numpy as np

from cloudrel.detectors.maat.judge import Forests, Judge, Table, rescale
from cloudrel.detectors.maat.selection import select
from cloudrel.detectors.maat.windows import Cut, Layout

_FOLDS = 4
_FORECAST_QUANTILE = 0.97  # The few forecast windows cannot give a 99th percentile that one incident would not set.
_NARROWEST = 0.3  # floor of a series' score scale, or one that hardly moves would drown out the rest


class Grower:
    """Grows the forests in the paper's two rounds: on observed windows, then on observed-plus-forecast ones.

    Beside each series' forests it grows one per fold of the history, without that fold, for the held-out scores.
    """

    def __init__(self, layout: Layout, steps: int, trees: int, seed: int) -> None:
        self._layout, self._steps, self._trees = layout, steps, trees
        self._random = np.random.default_rng(seed)
        self._forests: list[Forests] = []
        self._without_fold: list[dict[int, Forests]] = []
        self._spans: list[tuple[int, int]] = []  # the steps that each series' folds divide
        self._scales = np.zeros((len(layout.keys), 4))

    def learn_observed(self, cut: Cut, ends: np.ndarray, importance: np.ndarray | None) -> np.ndarray:
        """Returns held-out scores, like `Judge.score`."""
        scores = np.full((len(ends), len(self._layout.keys)), np.nan)
        for series in range(len(self._layout.keys)):
            table = Table.of(cut, series)
            weights = select(table.names, table.sample(table.usable), importance)
            self._forests.append(Forests.grow(table, table.usable, weights, self._trees, self._random))
            self._without_fold.append({})
            first, last = (int(end) for end in ends[table.usable][[0, -1]]) if table.usable.any() else (0, 0)
            # A short-lived series would lie in one fold of the history, and leave nothing to hold out.
            self._spans.append((first, last + 1) if 2 * (last - first) < self._steps else (0, self._steps))
            for fold in range(_FOLDS):
                inside, apart = self._split(ends, series, fold)
                if (apart & table.usable).any():
                    forests = Forests.grow(table, apart, weights, self._trees, self._random)
                    scores[inside, series] = forests.score(table, inside)[inside]
                    self._without_fold[series][fold] = forests
            known = scores[:, series]
            if np.isnan(known).all():  # All its values lie in one fold.
                known = self._forests[-1].score(table, table.usable)
            known = known[np.isfinite(known)]
            # By parts, so that one long incident in the history does not make the series look dull for ever.
            parts = np.array_split(known, min(_FOLDS, len(known)))
            median, high = np.median(known), np.median([np.quantile(part, 0.99) for part in parts])
            self._scales[series] = np.repeat([median, max(high - median, _NARROWEST)], 2)
        return rescale(scores, self._scales[:, 0], self._scales[:, 2])

    def learn_forecasts(self, cut: Cut, ends: np.ndarray) -> None:
        """Doubles the trees, and gives forecast windows their own scale: those of a stepwise series often look odd."""
        for series, without_fold in enumerate(self._without_fold):
            table, scores = Table.of(cut, series), np.full(len(ends), np.nan)
            self._forests[series] = self._forests[series].extended(table, table.usable, self._random)
            for fold, forests in without_fold.items():
                inside, apart = self._split(ends, series, fold)
                scores[inside] = forests.extended(table, apart, self._random).score(table, inside)[inside]
            if np.isfinite(scores).any():
                median, high = np.nanquantile(scores, [0.5, _FORECAST_QUANTILE])
                self._scales[series, [1, 3]] = median, max(high - median, self._scales[series, 2])

    def judge(self) -> Judge:
        return Judge(self._layout, self._forests, self._scales)

    def _split(self, ends: np.ndarray, series: int, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """The windows that end in a fold, and those that share no step with them."""
        (first, last), window = self._spans[series], self._layout.window
        start, stop = (first + edge * (last - first) / _FOLDS for edge in (fold, fold + 1))
        return (ends >= start) & (ends < stop), (ends <= start - window) | (ends >= stop + window - 1)
