"""Spells: the unbroken stretches in which some series are in trouble. A series is in one spell at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cloudrel.series import Panel, SeriesKey

_LULL, _LULL_STEPS = pd.Timedelta(hours=3), 3  # A series that is calm for this long leaves its spell.
_YOUNG_STEPS = 100  # An older spell takes in no more series.
ONSET_STEPS, _CALL_STEPS = 3, 10  # Series that begin this close together, or along a call, share a fault.
_MOST_SERIES = 20
_KNEE = 4.0


class Spell(NamedTuple):
    """One window's part of it."""

    kind: str  # anomaly; or gap or pause, while series do not report or do not move
    began_at: pd.Timestamp  # which may be in an earlier window
    started_at: pd.Timestamp
    ended_at: pd.Timestamp
    series: dict[SeriesKey, float]  # how much of it is in each series that raised it
    peak: float  # in thresholds


class Signs(NamedTuple):
    """The window's steps by series."""

    raised: np.ndarray  # The detectors are alarmed and it bears them out, or its change is certain.
    evident: np.ndarray  # It is so far off that it is a fault of its own, whatever else goes on.
    far: np.ndarray
    surprise: np.ndarray
    strength: np.ndarray  # in thresholds


@dataclass
class Open:
    """Who is in which spell. Times are steps from the epoch."""

    began: np.ndarray  # by series: when its spell began, or -1
    seen: np.ndarray  # when it was last in trouble

    @classmethod
    def of(cls, keys: Sequence[SeriesKey], remembered: Sequence[Sequence[Any]]) -> Open:
        times = {SeriesKey(*entry[:2]): entry[2:] for entry in remembered}
        return cls(*np.array([times.get(key, (-1, 0)) for key in keys], int).reshape(-1, 2).T)

    def release(self, now: int, step: pd.Timedelta) -> None:
        self.began[now - self.seen > np.clip(_LULL // step, 1, _LULL_STEPS)] = -1

    def to_json(self, keys: Sequence[SeriesKey]) -> list[list[Any]]:
        times = np.column_stack([self.began, self.seen]).tolist()
        return [[*key, *entry] for key, entry in zip(keys, times, strict=True) if entry[0] >= 0]


@dataclass
class _Part:
    first: int
    weights: np.ndarray
    last: int = 0
    peak: float = 0.0


def find_spells(signs: Signs, window: Panel, members: Open) -> tuple[list[Spell], np.ndarray]:
    """The window's spells, and the strength at each step at which a series joined one. Moves `members` on."""
    parts: dict[int, _Part] = {}
    openings, first = np.zeros(len(window)), window.first_step
    for row in np.flatnonzero((signs.raised | signs.far).any(axis=1)).tolist():
        now = first + row
        members.release(now, window.step)
        new = signs.raised[row] & (members.began < 0)
        if new.any():
            members.began[new] = _spell_for(new, signs.evident[row], now, window, members)
            openings[row] = signs.strength[row, new].max()
        going = (members.began >= 0) & (signs.raised[row] | signs.far[row])
        members.seen[going] = now
        for began in np.unique(members.began[going]).tolist():
            part, own = parts.setdefault(began, _Part(row, np.zeros(len(new)))), going & (members.began == began)
            part.last, part.peak = row, max(part.peak, float(signs.strength[row, own].max()))
            part.weights[own] += np.arcsinh(signs.surprise[row, own] / _KNEE) ** 2 + 1e-6
    members.release(first + len(window), window.step)
    spells = []
    for began, part in parts.items():
        order = np.argsort(-part.weights, kind="stable")[: min(np.count_nonzero(part.weights), _MOST_SERIES)]
        times = (window.time_at(row) for row in (began - first, part.first, part.last + 1))
        series = {window.keys[column]: round(float(part.weights[column]), 6) for column in order}
        spells.append(Spell("anomaly", *times, series, part.peak))  # type: ignore[call-arg]
    return spells, openings


def _spell_for(new: np.ndarray, evident: np.ndarray, now: int, window: Panel, members: Open) -> int:
    """They join the youngest spell, unless they are plainly a fault of their own."""
    youngest = int(members.began.max())
    if youngest < 0 or now - youngest > _YOUNG_STEPS:
        return now
    if now - youngest <= ONSET_STEPS or not (new & evident).any():
        return youngest
    own = members.began == youngest
    ours, theirs = ({window.keys[at].component for at in np.flatnonzero(chosen)} for chosen in (new, own))
    linked = ours & theirs or any(ours & {*edge} and theirs & {*edge} for edge in window.edges)
    return youngest if linked and now - youngest <= _CALL_STEPS else now
