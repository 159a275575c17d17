"""Detectors say that something is unlike history. It counts only as far as some series is not as expected."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from cloudrel.expectation import Expected
from cloudrel.series.arrays import around
from cloudrel.verdict.track import EDGE_STEPS

_LEAST, _OVERRULES = 2.5, 5.5  # the surprise that bears the detectors out at all, and that does so despite an excuse
_RARE_IN_DAYS = 100  # It does so in full if plain noise would reach it only once in this many days.
_LINGERS_STEPS = 15  # for how long detectors go on about what has passed
_ECHO_STEPS, _ECHO_SHARE = 40, 0.15
_SMEAR_STEPS, _SMEAR_SHARE = 2, 0.08  # Jitter spreads a spike this far, and its way back one step further.
_ONGOING_STEPS = 10
_MOST_BLAME = 0.5  # With this share on excused series, the detectors are wholly accounted for.
_LEAD = 0.5  # of the greatest surprise at a step


def support(expected: Expected, start: int, blame: np.ndarray, strictness: np.ndarray, day: int) -> np.ndarray:
    """For the rows from `start` on, how far each series bears the detectors out, from 0 to 1.

    That takes more where their `blame` falls on something that is accounted for, and in the echo of a great surprise.
    """
    rows = slice(start, start + len(blame))
    # What has been far off for a while is no news, and must not hide what is.
    ongoing = np.min(around(expected.far, _ONGOING_STEPS, 0), axis=0)[rows]
    excused = np.max(around(expected.excused, _LINGERS_STEPS, EDGE_STEPS), axis=0)[rows] | ongoing
    accounted_for = (blame * excused).sum(axis=1) / _MOST_BLAME
    echo = _ECHO_SHARE * around(expected.surprise.max(axis=1), _ECHO_STEPS, EDGE_STEPS).max(axis=0)[rows]
    needed = strictness * np.clip(np.maximum(_OVERRULES * accounted_for, echo), _LEAST, _OVERRULES)
    surprise, offsets = expected.surprise[rows], np.abs(expected.offset)
    leads = surprise >= np.maximum(needed, _LEAD * (surprise * ~ongoing).max(axis=1))[:, None]
    is_smear = (offsets < _SMEAR_SHARE * around(offsets, _SMEAR_STEPS + 1, _SMEAR_STEPS).max(axis=0))[rows]
    full = -NormalDist().inv_cdf(1 / (2 * _RARE_IN_DAYS * day * blame.shape[1]))
    return np.minimum(surprise / full, 1) * (leads & ~is_smear)
