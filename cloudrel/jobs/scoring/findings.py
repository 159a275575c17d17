"""What each method saw during a window's incidents, and what came close to being one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cloudrel.series import Panel
from cloudrel.series.panel import runs
from cloudrel.verdict import Line
from cloudrel.warehouse.windows import Finding, NearMiss

_MOST_SERIES = 3
_CLOSE = 0.75  # of the way from the usual score to the threshold
_APART_STEPS = 15  # nearer than this to an incident, a high score is just its edge


def most_blamed(blame: np.ndarray) -> list[int]:
    """The few series, of steps by series, with at least half of the largest share."""
    total = blame.sum(axis=0)
    order = np.argsort(-total, kind="stable")[:_MOST_SERIES]
    return [int(column) for place, column in enumerate(order) if place == 0 or total[column] > total[order[0]] / 2]


def findings(
    window: Panel, method: str, line: Line, blame: np.ndarray, incidents: np.ndarray, patterns: np.ndarray | None = None
) -> Iterator[tuple[Finding, int]]:
    """The method's flagged runs within incidents, each with its most frequent pattern's number, or -1."""
    for start, stop in runs(line.flagged & incidents):
        period, peak = (window.time_at(start), window.time_at(stop)), float(line.score[start:stop].max())
        for column in most_blamed(blame[start:stop]):
            matched = np.empty(0, int) if patterns is None else patterns[start:stop, column]
            numbers, counts = np.unique(matched[matched >= 0], return_counts=True)
            number = int(numbers[counts.argmax()]) if len(numbers) else -1
            yield Finding(method, *window.keys[column], *period, peak, None), number


def near_misses(window: Panel, fused: Line, blame: np.ndarray) -> list[NearMiss]:
    """The one stretch that came closest to the threshold without becoming an incident."""
    usual = np.median(fused.score)
    closeness = (fused.score - usual) / np.where(fused.threshold > usual, fused.threshold - usual, np.inf)
    for start, stop in runs(fused.flagged):
        closeness[max(start - _APART_STEPS, 0) : stop + _APART_STEPS] = 0
    peak = int(closeness.argmax())
    return [
        NearMiss(
            window.time_at(start),
            window.time_at(stop),
            *window.keys[most_blamed(blame[start:stop])[0]],
            float(closeness[peak]),
        )
        for start, stop in runs(closeness >= _CLOSE)
        if start <= peak < stop
    ]
