"""Which spells are one problem."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from cloudrel.series import SeriesKey
from cloudrel.verdict.spells import ONSET_STEPS, Spell

_FLAPS_WITHIN = pd.Timedelta(hours=1)
_SAME = 0.8  # the cosine of two spells' weights by series
_LULL_STEPS, _RELATED = 5, 0.3
# In a spell this weak and short, noise decides which series it is in, so it goes with any spell just beside it.
_FAINT, _FAINT_STEPS, _FAINT_LULL_STEPS = 2.5, 3, 10
_TWICE = 2  # Two spells alone are no flapping if they are further apart than this many times their length.


@dataclass(frozen=True, eq=False)
class Problem:
    kind: str  # anomaly or silence
    started_at: pd.Timestamp
    ended_at: pd.Timestamp
    series: dict[SeriesKey, float]  # the heaviest first; none if the whole service is silent
    peak: float = 0.0  # in thresholds
    parts: tuple[Spell, ...] = ()
    is_cut_short: bool = False  # It goes on, but has become how things are.

    @property
    def is_frozen(self) -> bool:
        return bool(self.parts) and all(part.kind == "pause" for part in self.parts)

    @classmethod
    def of(cls, kind: str, pieces: Sequence[Problem]) -> Problem:
        weights: dict[SeriesKey, float] = defaultdict(float)
        for key, weight in (item for piece in pieces for item in piece.series.items()):
            weights[key] += weight
        series = dict(sorted(weights.items(), key=lambda item: (-item[1], item[0])))
        start, end = min(piece.started_at for piece in pieces), max(piece.ended_at for piece in pieces)
        parts = tuple(part for piece in pieces for part in piece.parts)
        return cls(kind, start, end, series, max(piece.peak for piece in pieces), parts)


def reach(step: pd.Timedelta) -> pd.Timedelta:
    """Spells further apart than this are never one problem."""
    return max(_FLAPS_WITHIN, (ONSET_STEPS + 1) * step)


def find_problems(spells: Sequence[Spell], step: pd.Timedelta) -> list[Problem]:
    """Spells of the same series are one problem if it flaps. Series that stall at the same time are one, too."""
    by_start = defaultdict(list)
    for spell in (spell for spell in spells if spell.kind == "anomaly"):
        piece = Problem("anomaly", spell.started_at, spell.ended_at, spell.series, spell.peak, (spell,))
        by_start[spell.began_at].append(piece)

    def together(earlier: Problem, later: Problem) -> bool:
        return later.started_at - earlier.started_at <= ONSET_STEPS * step

    anomalies = [Problem.of("anomaly", pieces) for pieces in by_start.values()]
    anomalies += [Problem.of("anomaly", group) for group in _connected(_stalls(spells, "pause"), together)]
    problems = [Problem.of("silence", group) for group in _connected(_stalls(spells, "gap"), together)]
    for group in _connected(anomalies, partial(_belong, step=step, within=_FLAPS_WITHIN)):
        within = min(_TWICE * max(each.ended_at - each.started_at for each in group), _FLAPS_WITHIN)
        is_one = len(group) != 2 or _belong(group[0], group[1], step, within)
        problems += [Problem.of("anomaly", group)] if is_one else group
    return sorted(problems, key=_order)


def _belong(earlier: Problem, later: Problem, step: pd.Timedelta, within: pd.Timedelta) -> bool:
    gap = later.started_at - earlier.ended_at
    if gap >= _FLAPS_WITHIN:
        return False
    if earlier.is_frozen or later.is_frozen:  # A series that falls to zero also stops moving.
        return gap <= ONSET_STEPS * step and not later.series.keys().isdisjoint(earlier.series)
    if pd.Timedelta(0) <= gap < _FAINT_LULL_STEPS * step and min(earlier.peak, later.peak) < _FAINT:
        faint = earlier if earlier.peak < later.peak else later
        if faint.ended_at - faint.started_at <= _FAINT_STEPS * step:
            return True
    alike = _cosine(earlier.series, later.series)
    return (gap < within and alike >= _SAME) or (gap < _LULL_STEPS * step and alike >= _RELATED)


def _order(problem: Problem) -> tuple:
    return problem.started_at, problem.ended_at, problem.kind, list(problem.series)


def _stalls(spells: Sequence[Spell], kind: str) -> Iterator[Problem]:
    """Each series' stalls that are long enough, once their parts in consecutive windows are put together."""
    chains: dict[SeriesKey, list[list[Spell]]] = defaultdict(list)
    for spell in sorted((spell for spell in spells if spell.kind == kind), key=lambda spell: spell.started_at):
        for key in spell.series:
            if chains[key] and chains[key][-1][-1].ended_at == spell.started_at:
                chains[key][-1].append(spell)
            else:
                chains[key].append([spell])
    for key, each in chains.items():
        for chain in each:
            if sum(part.peak for part in chain) >= chain[0].series[key]:
                yield Problem(kind, chain[0].started_at, chain[-1].ended_at, {key: 1.0}, 1.0, tuple(chain))


def _connected(problems: Iterable[Problem], belong: Callable[[Problem, Problem], bool]) -> list[list[Problem]]:
    """The groups that `belong(earlier, later)` joins, directly or through others, each in the order of time."""
    items = sorted(problems, key=_order)
    groups: list[list[int]] = []
    for index, item in enumerate(items):
        joins = [any(belong(items[member], item) for member in reversed(group)) for group in groups]
        merged = sorted(member for group, is_joined in zip(groups, joins, strict=True) if is_joined for member in group)
        groups = [group for group, is_joined in zip(groups, joins, strict=True) if not is_joined] + [[*merged, index]]
    return [[items[member] for member in group] for group in sorted(groups)]


def _cosine(one: dict[SeriesKey, float], other: dict[SeriesKey, float]) -> float:
    shared = sum(weight * other.get(key, 0.0) for key, weight in one.items())
    return shared and shared / (math.hypot(*one.values()) * math.hypot(*other.values()))
