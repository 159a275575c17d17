"""Stages two and three: one forest tells a bank's pattern, and another each row's chance of failing."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cloudrel.hardware.features import bank_features, candidate_rows, far_intervals, row_features
from cloudrel.hardware.forest import Forest
from cloudrel.hardware.log import DAY, Errors, Log, Situation, midnights_after
from cloudrel.hardware.neighbours import neighbours
from cloudrel.hardware.patterns import PATTERNS, REACH, SCATTERED, pattern_of
from cloudrel.series.state import State, prefixed

HORIZON = 30 * DAY  # A probability is that of failing within this time.
FEWEST_BANKS = 30  # labelled ones, to learn from

_MOST_BANKS, _MOST_DAYS = 2000, 12  # the latest banks, and each one's first days with a failure, bound the work
_QUIET = (7 * DAY, 30 * DAY)  # A bank is looked at again after so long without a failure, to learn how risk fades.
_SOUND_SHARE = 0.06  # of the rows that did not fail, which outnumber the others by hundreds
_FOLDS = 3
_INTERVALS, _FEWEST_VOTES = 2, 3
_PATTERN_TREES = {"n_estimators": 40, "min_samples_leaf": 3, "max_features": 0.33}
_ROW_TREES = {"n_estimators": 30, "min_samples_leaf": 5, "max_features": 0.25, "max_samples": 0.5}


@dataclass(frozen=True, eq=False)
class Model:
    """What a fleet's past has shown. With too few labelled banks it has no forests, and the rule stands in."""

    labelled_banks: int
    neighbour_rate: float  # how often a row that the rule spares has failed within the horizon
    intervals: tuple[int, ...] = ()  # the commonest between two clusters
    patterns: Forest | None = None
    rows: Forest | None = None

    @property
    def has_learned(self) -> bool:
        return self.rows is not None

    def predict(self, situation: Situation, rows_per_bank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probability of each of PATTERNS, the rows that may fail, and the probability of each."""
        assert self.patterns is not None
        assert self.rows is not None
        bank = bank_features(situation)
        patterns = self.patterns.predict(bank[None])[0]
        rows = candidate_rows(situation, self.intervals, rows_per_bank)
        among_sampled = self.rows.predict(_row_inputs(situation, rows, self.intervals, bank, patterns))[:, 0]
        return patterns, rows, among_sampled / (among_sampled + (1 - among_sampled) / _SOUND_SHARE)

    def to_state(self) -> State:
        meta = {name: getattr(self, name) for name in ("labelled_banks", "neighbour_rate", "intervals")}
        arrays: dict[str, np.ndarray] = {}
        for name, forest in (("patterns", self.patterns), ("rows", self.rows)):
            arrays |= prefixed(name, forest._asdict() if forest else {})
        return State(meta, arrays)

    @classmethod
    def from_state(cls, state: State) -> Model:
        forests = (Forest(**arrays) if arrays else None for arrays in map(state.part, ("patterns", "rows")))
        meta = state.meta
        return cls(meta["labelled_banks"], meta["neighbour_rate"], tuple(meta["intervals"]), *forests)


@dataclass(frozen=True, eq=False)
class _Lesson:
    """A past situation, and what came of it."""

    bank_number: int
    situation: Situation
    pattern: str
    next_rows: np.ndarray | None  # that failed within the horizon; None until it has passed

    @property
    def follows_failure(self) -> bool:
        return self.situation.own.failed_times[-1] >= self.situation.at - DAY


def learn(log: Log, until: int) -> Model:
    """From the errors before `until` alone."""
    log = log.before(until)
    lessons, rows_per_bank = _lessons(log, until), log.rows_per_bank
    # A bank counts once its first horizon has passed: until then it teaches nothing about rows.
    labelled = {each.bank_number for each in lessons if each.pattern in PATTERNS and each.next_rows is not None}
    model = Model(len(labelled), _neighbour_rate(lessons, rows_per_bank))
    if len(labelled) < FEWEST_BANKS:
        return model
    banks = np.array([bank_features(lesson.situation) for lesson in lessons])
    patterns, held_out = _learn_patterns(lessons, banks)
    intervals = _usual_intervals(log)
    random = np.random.default_rng(0)
    inputs, outcomes = [], []
    for lesson, bank, guess in zip(lessons, banks, held_out, strict=True):
        if lesson.next_rows is not None:
            rows = candidate_rows(lesson.situation, intervals, rows_per_bank)
            failed = np.isin(rows, lesson.next_rows)
            sampled = failed | (random.random(len(rows)) < _SOUND_SHARE)
            inputs.append(_row_inputs(lesson.situation, rows[sampled], intervals, bank, guess))
            outcomes.append(failed[sampled])
    forest = Forest.grow(np.concatenate(inputs), np.concatenate(outcomes), **_ROW_TREES)
    return replace(model, intervals=intervals, patterns=patterns, rows=forest)


def _lessons(log: Log, until: int) -> list[_Lesson]:
    latest = sorted(log.failed, key=lambda bank: log.failed[bank].failed_times[0])[-_MOST_BANKS:]
    lessons = []
    for number, bank in enumerate(latest):
        errors = log.failed[bank]
        pattern = pattern_of(errors.failed_rows)
        for at in _moments(errors, until):
            following = errors.failed_rows[(errors.failed_times >= at) & (errors.failed_times < at + HORIZON)]
            next_rows = following if at + HORIZON <= until else None
            lessons.append(_Lesson(number, log.situation(bank, at), pattern, next_rows))
    return lessons


def _moments(errors: Errors, until: int) -> list[int]:
    days = midnights_after(errors.failed_times)
    spans = list(zip(days, [*days[1:], until + 1], strict=True))[:_MOST_DAYS]
    return [day + wait for day, following in spans for wait in (0, *_QUIET) if day + wait < following]


def _neighbour_rate(lessons: list[_Lesson], rows_per_bank: int) -> float:
    """By Laplace's rule of succession, so that it is never 0."""
    spared = failed = 0
    for lesson in lessons:
        if lesson.follows_failure and lesson.next_rows is not None:
            own = lesson.situation.own
            earlier = neighbours(own.before(lesson.situation.at - DAY).failed_rows, rows_per_bank)
            rows = np.setdiff1d(neighbours(own.failed_rows, rows_per_bank), earlier)
            spared, failed = spared + len(rows), failed + int(np.isin(rows, lesson.next_rows).sum())
    return (failed + 1) / (spared + 2)


def _learn_patterns(lessons: list[_Lesson], banks: np.ndarray) -> tuple[Forest, np.ndarray]:
    """The forest, and each lesson's probabilities by one that never saw its bank, as will be so in use."""
    targets = np.array([[lesson.pattern == name for name in PATTERNS] for lesson in lessons], float)
    usable = np.array([lesson.pattern in PATTERNS and lesson.follows_failure for lesson in lessons])
    numbers = np.array([lesson.bank_number for lesson in lessons])
    folds = np.searchsorted(np.unique(numbers[usable]), numbers) % _FOLDS  # The labelled banks go round in turn.
    held_out = np.zeros_like(targets)
    for fold in range(_FOLDS):
        others = usable & (folds != fold)
        forest = Forest.grow(banks[others], targets[others], **_PATTERN_TREES)
        held_out[folds == fold] = forest.predict(banks[folds == fold])
    return Forest.grow(banks[usable], targets[usable], **_PATTERN_TREES), held_out


def _usual_intervals(log: Log) -> tuple[int, ...]:
    """Such as half a bank. Each bank has one vote for each of its intervals."""
    votes: Counter[int] = Counter()
    for errors in log.failed.values():
        if pattern_of(errors.failed_rows) != SCATTERED:
            votes.update(np.unique(far_intervals(errors.failed_rows)).tolist())
    usual: list[int] = []
    for interval, banks in votes.most_common():
        # Two clusters at one interval also give many distances near it, which would blur the exact one.
        if banks >= _FEWEST_VOTES and all(abs(interval - other) > 2 * REACH for other in usual):
            usual.append(interval)
    return tuple(usual[:_INTERVALS])


def _row_inputs(
    situation: Situation, rows: np.ndarray, intervals: tuple[int, ...], bank: np.ndarray, patterns: np.ndarray
) -> np.ndarray:
    shared = np.tile(np.append(bank, patterns).astype(np.float32), (len(rows), 1))
    return np.hstack([row_features(situation, rows, intervals), shared])
