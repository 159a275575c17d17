"""Which series are worth a model of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cloudrel.series import Panel, SeriesKey

AFFORDABLE = 40  # series, for a method that gives each a small model of its own


def moving(history: Panel, keys: Sequence[SeriesKey], fewest: int = 1) -> list[SeriesKey]:
    """Those of the keys that varied in history, and as many constant ones as it takes to have the `fewest`.

    Most of a host's series are sizes, limits and errors that never occur. There is nothing to learn about them, and
    `profile` and the expectation notice when one moves.
    """
    low, high = np.fmin.reduce(history.values, initial=np.inf), np.fmax.reduce(history.values, initial=-np.inf)
    varied = {key for key, varies in zip(history.keys, low < high, strict=True) if varies}
    constant = [key for key in keys if key not in varied]
    left_out = set(constant[max(fewest - (len(keys) - len(constant)), 0) :])
    return [key for key in keys if key not in left_out]
