"""Stage one: a bank's situation as numbers, for the bank as a whole and for each row that may fail next."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cloudrel.hardware.log import CE, DAY, UEO, Errors, Situation
from cloudrel.hardware.patterns import REACH, two_clusters

_NONE = -1.0  # where there is nothing to measure; every real value is at least 0
_FAR = 2**31  # the distance to a row that does not exist
_LATEST = 64  # failed rows that are compared pair by pair
_ECHO = 16  # rows looked at on each side of a sibling's failed row, or of a failed row's twin


def bank_features(situation: Situation) -> np.ndarray:
    own = situation.own
    failed, warned = own.failed_rows, own.warned_rows
    steps, pauses = np.abs(np.diff(failed)), np.diff(own.failed_times) / DAY
    spatial = [
        len(failed),
        np.ptp(failed),
        *_least_mean_most(steps),
        *np.divide(two_clusters(failed), len(failed)),
        _commonest_column(own),
        len(warned),
        np.mean(_distance(warned, failed) <= REACH) if len(warned) else _NONE,
    ]
    temporal = [
        np.sum(own.types == CE),
        np.sum(own.types == UEO),
        np.sum(own.times >= situation.at - DAY),
        (situation.at - own.failed_times[-1]) / DAY,
        (own.failed_times[0] - own.times[0]) / DAY,
        *_least_mean_most(pauses),
    ]
    return np.array([*spatial, *temporal, *_group_features(situation)], np.float32)


def _group_features(situation: Situation) -> list[float]:
    failing = [sibling for sibling in situation.siblings if len(sibling.failed_rows)]
    if not failing:
        return [0, 0, *[_NONE] * 4]
    rows = situation.siblings_failed_rows
    together = np.union1d(rows, situation.own.failed_rows)
    return [
        len(failing),
        len(rows),
        _distance(situation.own.failed_rows, rows).min(),
        *np.divide(two_clusters(together), len(together)),
        max(map(_commonest_column, failing)),
    ]


def far_intervals(failed_rows: np.ndarray) -> np.ndarray:
    """The distance between each two failed rows that cannot be of one cluster."""
    gaps = np.subtract.outer(failed_rows[-_LATEST:], failed_rows[-_LATEST:])
    return gaps[gaps > 2 * REACH]


def candidate_rows(situation: Situation, intervals: Sequence[int], rows_per_bank: int) -> np.ndarray:
    """Those near a failed row, its twin in a second cluster or a sibling's failed row, and those that erred."""
    failed = situation.own.failed_rows
    echoes = np.concatenate([*_twins(failed, intervals), situation.siblings_failed_rows])
    near = (np.add.outer(rows, np.arange(-reach, reach + 1)) for rows, reach in ((failed, REACH), (echoes, _ECHO)))
    rows = np.setdiff1d(np.concatenate([situation.own.warned_rows, *(each.ravel() for each in near)]), failed)
    return rows[(rows >= 0) & (rows < rows_per_bank)]


def row_features(situation: Situation, rows: np.ndarray, intervals: Sequence[int]) -> np.ndarray:
    """(rows, features). Only distances count, never an address, so that what one bank shows holds for another."""
    own = situation.own
    failed, siblings = own.failed_rows[-_LATEST:], situation.siblings_failed_rows
    of_fleet, of_bank = _twins(failed, intervals)
    around = np.searchsorted(own.warned_rows, [rows - _ECHO, rows + _ECHO + 1])
    columns = [
        *_place_in_cluster(rows, failed),
        np.abs(rows - failed[-1]),
        _distance(rows, of_fleet),
        _distance(rows, of_bank),
        _distance(rows, own.warned_rows),
        around[1] - around[0],
        _distance(rows, siblings),
        *_place_in_cluster(rows, np.append(siblings[np.argsort(_distance(siblings, failed))[:_LATEST]], failed)),
    ]
    return np.column_stack(columns).astype(np.float32)


def _place_in_cluster(rows: np.ndarray, failed: np.ndarray) -> list[np.ndarray]:
    """Where each row stands among the failed rows within its reach."""
    offsets = failed - rows[:, None]
    to_nearest = offsets[np.arange(len(rows)), np.abs(offsets).argmin(axis=1)]
    distance, near = np.abs(to_nearest), np.abs(offsets) <= REACH
    members = near.sum(axis=1)
    centre = (offsets * near).sum(axis=1) / members.clip(1)
    spread = np.sqrt(((offsets - centre[:, None]) ** 2 * near).sum(axis=1) / members.clip(1))
    # Rows that share a driver fail at a regular stride.
    stride = np.gcd.reduce((offsets - to_nearest[:, None]) * near, axis=1)
    return [
        distance,
        members,
        np.where(members > 0, np.abs(centre), _FAR),
        np.where(spread > 0, np.abs(centre) / spread.clip(1e-9), _NONE),
        spread,
        distance & -distance,  # the largest power of two that divides it
        np.where(stride > 0, np.gcd(stride, distance) / stride.clip(1), _NONE),
        np.where(stride > 0, distance / np.gcd(stride, distance).clip(1), _NONE),
    ]


def _twins(failed: np.ndarray, intervals: Sequence[int]) -> list[np.ndarray]:
    """Where the failed rows would repeat: at the fleet's usual intervals, and at the bank's own commonest."""
    gaps, counts = np.unique(far_intervals(failed), return_counts=True)
    own = gaps[np.argsort(-counts, kind="stable")[:1]]
    both_ways = (np.outer(np.array(each, np.int64), [-1, 1]) for each in (intervals, own))
    return [np.setdiff1d(np.add.outer(failed, shifts), failed) for shifts in both_ways]


def _distance(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each row to the nearest of the others."""
    fenced = np.concatenate([[-2 * _FAR], np.sort(others), [2 * _FAR]])
    above = np.searchsorted(fenced, rows)
    return np.minimum(fenced[above] - rows, rows - fenced[above - 1]).clip(max=_FAR)


def _commonest_column(errors: Errors) -> float:
    """Its share of the errors after the first."""
    most = np.unique(errors.columns, return_counts=True)[1].max()
    return (most - 1) / (len(errors) - 1) if len(errors) > 1 else _NONE


def _least_mean_most(values: np.ndarray) -> list[float]:
    return [values.min(), values.mean(), values.max()] if len(values) else [_NONE] * 3
