"""Which series get a model when the settings name none."""

from __future__ import annotations

import re

import numpy as np

from cloudrel.detectors.moving import moving
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.scaling import Scaler, carry_forward

FEWEST_VALUES = 40

_FELT_BY_USERS = re.compile("latency|duration|response|error|fail|success|availab|request|throughput|[qr]ps", re.I)
_SAMPLED_STEPS = 2000
_LARGEST_POOL = 500


def learnable(history: Panel) -> list[SeriesKey]:
    counts = np.count_nonzero(~np.isnan(history.values), axis=0)
    return [key for key, count in zip(history.keys, counts, strict=True) if count >= FEWEST_VALUES]


def choose_key_series(history: Panel, count: int) -> list[SeriesKey]:
    """The few series that between them move most like all the others.

    One counts for more if it is seldom missing, still reported, and named like something that users feel.
    """
    keys = moving(history, learnable(history))
    rows = np.linspace(0, len(history) - 1, min(len(history), _SAMPLED_STEPS)).round().astype(int)
    values = history.with_values(history.values[rows]).select(keys).values
    reported = ~np.isnan(values)
    weight = reported.mean(axis=0) * np.where(reported[len(rows) * 9 // 10 :].any(axis=0), 1, 0.01)
    weight *= [2 if _FELT_BY_USERS.search(key.metric) else 1 for key in keys]
    scaled = carry_forward(Scaler.fit(values).apply(values)).clip(-5, 5)
    scaled -= scaled.mean(axis=0)
    length = np.linalg.norm(scaled, axis=0)
    pool = np.argsort(-weight * (length > 0), kind="stable")[:_LARGEST_POOL]
    directions = scaled[:, pool] / np.maximum(length[pool], 1e-9)
    likeness = (directions.T @ directions) ** 2
    explained = np.zeros(len(pool))
    chosen: list[int] = []
    for _ in range(min(count, len(pool))):
        # Rounded, so that ties fall the same way whatever the units.
        gain = (weight[pool] * np.maximum(likeness - explained, 0).sum(axis=1)).round(6)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        explained = np.maximum(explained, likeness[chosen[-1]])
    return [keys[pool[index]] for index in chosen]
