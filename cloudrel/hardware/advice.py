"""What to do about one bank: which rows to spare within its budget, or to retire it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cloudrel.hardware.log import Situation
from cloudrel.hardware.model import Model
from cloudrel.hardware.neighbours import neighbours
from cloudrel.hardware.patterns import PATTERNS, SCATTERED, pattern_of

_FEWEST_TO_RETIRE = 3  # failed rows; the thesis tells the pattern from the first three


class Budget(NamedTuple):
    spare_rows: int  # per bank, over its whole life
    min_probability: float | None = None  # None: as likely to fail as the rows that the rule spares


class Spare(NamedTuple):
    row: int
    probability: float  # when it was first advised
    since: int


@dataclass(frozen=True)
class Advice:
    method: str  # cordial or neighbours
    pattern: str
    pattern_probability: float | None  # None where the pattern was read off the failed rows
    evidence: int  # the errors of the bank group that it rests on
    spares: tuple[Spare, ...] = ()
    retire_since: int | None = None

    @property
    def action(self) -> str:
        return "retire_bank" if self.retire_since is not None else "spare_rows" if self.spares else "watch"


def advise(model: Model, situation: Situation, standing: Advice | None, budget: Budget, rows_per_bank: int) -> Advice:
    """A spare row cannot be taken back, so standing advice is only added to, and only on news from the bank group."""
    if standing and (standing.evidence == situation.evidence or standing.retire_since is not None):
        return standing
    failed = situation.own.failed_rows
    if model.has_learned:
        chances, rows, probabilities = model.predict(situation, rows_per_bank)
        method, pattern, certainty = "cordial", PATTERNS[chances.argmax()], float(chances.max())
        rows, probabilities = worth_sparing(rows, probabilities, budget.min_probability or model.neighbour_rate)
    else:
        method, pattern, certainty = "neighbours", pattern_of(failed), None
        rows = neighbours(failed, rows_per_bank)
        probabilities = np.full(len(rows), model.neighbour_rate)
    spares = standing.spares if standing else ()
    if pattern == SCATTERED and len(failed) >= _FEWEST_TO_RETIRE and (certainty is None or certainty > 0.5):
        return Advice(method, pattern, certainty, situation.evidence, spares, retire_since=situation.at)
    new = np.flatnonzero(~np.isin(rows, [spare.row for spare in spares]))[: max(0, budget.spare_rows - len(spares))]
    spares += tuple(Spare(int(rows[each]), float(probabilities[each]), situation.at) for each in new)
    return Advice(method, pattern, certainty, situation.evidence, spares)


def worth_sparing(rows: np.ndarray, probabilities: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest first. No width is fixed: a tight cluster gets a few rows, a wide one many, and a stray none."""
    order = np.argsort(-probabilities, kind="stable")[: np.sum(probabilities >= least)]
    return rows[order], probabilities[order]
