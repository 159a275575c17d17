"""What each method saw during a window's incidents, and what came close to being one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from cloudrel.detectors import Scores
from cloudrel.series import Panel
from cloudrel.series.panel import runs
from cloudrel.verdict import Line, Verdict
from cloudrel.warehouse.windows import FUSED, Finding, NearMiss

_MOST_SERIES = 3
_CLOSE = 0.75  # of the way from the usual score to the threshold
_APART_STEPS = 15  # nearer than this to an incident, a high score is just its edge


def most_blamed(blame: np.ndarray) -> list[int]:
    """The few series, of steps by series, with at least half of the largest share."""
    total = blame.sum(axis=0)
    order = np.argsort(-total, kind="stable")[:_MOST_SERIES]
    return [int(column) for place, column in enumerate(order) if place == 0 or total[column] > total[order[0]] / 2]


def findings(window: Panel, verdict: Verdict, scores: Mapping[str, Scores]) -> Iterator[tuple[Finding, int]]:
    """Each spell's leading series, and each method's flagged runs in it with their commonest pattern, or -1."""
    spells = [spell for spell in verdict.spells if spell.kind == "anomaly"]
    for spell in spells:
        span = spell.started_at, spell.ended_at
        inside, weights = window.mask([span]), np.array([list(spell.series.values())])
        for place in most_blamed(weights):
            peak = float(verdict.fused.score[inside].max())
            yield Finding(FUSED, *list(spell.series)[place], *span, peak, None, spell.began_at), -1
        others = {
            key for other in spells if other.started_at < span[1] and other.ended_at > span[0] for key in other.series
        }
        own = np.array([key in spell.series or key not in others for key in window.keys])
        for method, found in scores.items():
            line = verdict.methods[method]
            for start, stop in runs(line.flagged & inside):
                period, peak = (window.time_at(start), window.time_at(stop)), float(line.score[start:stop].max())
                for column in most_blamed(found.by_series[start:stop] * own):
                    matched = np.empty(0, int) if found.patterns is None else found.patterns[start:stop, column]
                    numbers, counts = np.unique(matched[matched >= 0], return_counts=True)
                    number = int(numbers[counts.argmax()]) if len(numbers) else -1
                    yield Finding(method, *window.keys[column], *period, peak, None, spell.began_at), number


def near_misses(window: Panel, fused: Line, blame: np.ndarray) -> list[NearMiss]:
    """The one stretch that came closest to the threshold without becoming an incident."""
    usual = np.median(fused.score)
    closeness = (fused.score - usual) / np.where(fused.threshold > usual, fused.threshold - usual, np.inf)
    for start, stop in runs(fused.flagged):
        closeness[max(start - _APART_STEPS, 0) : stop + _APART_STEPS] = 0
    closeness[fused.score >= fused.threshold] = 0  # It was high enough, and accounted for.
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
