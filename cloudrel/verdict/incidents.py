"""How bad an incident is, how it ended, and how soon a person should look at it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cloudrel.expectation import Expected
from cloudrel.series.arrays import median
from cloudrel.verdict.grouping import Problem

SEVERITIES = ("low", "medium", "high", "critical")
RECOVERED, NEW_LEVEL = "recovered", "new_level"

_HOUR = pd.Timedelta(hours=1)
_LONG_SILENCE, _LONG_SILENCE_STEPS = 4 * _HOUR, 3
_FELT_FACTOR = 1.5
_LENGTH_POWER = 0.15
_SILENCE_URGENCY = 3.0


def severity(problem: Problem, breadth: float, step: pd.Timedelta) -> str:
    """Size and length earn up to two points each, and moving a good share of the service's series one.

    Length counts in steps as well as in time, so that one odd daily row is not a long incident.
    """
    length = problem.ended_at - problem.started_at
    if problem.kind == "silence":
        return "high" if length >= max(_LONG_SILENCE, _LONG_SILENCE_STEPS * step) else "medium"
    lasting = (length >= max(_HOUR / 4, 2 * step)) + (length >= max(2 * _HOUR, 4 * step))
    return SEVERITIES[(0, 0, 1, 2, 2, 3)[(problem.peak >= 2) + (problem.peak >= 4) + lasting + int(breadth >= 0.3)]]


def urgency(problem: Problem, felt: bool, importance: float) -> float:
    """The odds behind its priority. They are comparable across services, since a peak is measured in thresholds."""
    hours = (problem.ended_at - problem.started_at) / _HOUR
    if problem.kind == "silence":  # The longer nobody mends it, the likelier that it was switched off on purpose.
        return importance * _SILENCE_URGENCY / (1 + hours / 24)
    weights = list(problem.series.values()) or [1.0]
    size = problem.peak * sum(weights) / max(weights)
    return importance * size * (1 + hours) ** _LENGTH_POWER * (_FELT_FACTOR if felt else 1)


def ending(after: np.ndarray, expected: Expected) -> str:
    """From the leading series' first values after an incident, and what was expected of them before it."""
    centre, low, high = (median(part[:, 0]) for part in (expected.centre, expected.low, expected.high))
    level = median(after - expected.centre[:, 0]) + centre
    return NEW_LEVEL if level < low or level > high else RECOVERED
