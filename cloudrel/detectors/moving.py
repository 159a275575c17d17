"""Which series are worth a model of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cloudrel.series import Panel, SeriesKey

_AFFORDABLE = 40  # series


def moving(history: Panel, keys: Sequence[SeriesKey]) -> list[SeriesKey]:
    """Those of the keys that varied in history, and as many constant ones as leave the service small.

    Most of a host's series are sizes, limits and errors that never occur. There is nothing to learn about them, and
    `profile` and the expectation notice when one moves.
    """
    low, high = np.fmin.reduce(history.values, initial=np.inf), np.fmax.reduce(history.values, initial=-np.inf)
    varied = {key for key, varies in zip(history.keys, low < high, strict=True) if varies}
    constant = [key for key in keys if key not in varied]
    left_out = set(constant[max(_AFFORDABLE - (len(keys) - len(constant)), 0) :])
    return [key for key in keys if key not in left_out]
