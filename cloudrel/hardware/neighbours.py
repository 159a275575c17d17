"""The rule that industry uses: spare the eight rows beside each row that fails."""

from __future__ import annotations

import numpy as np

NEIGHBOURS = 8


def neighbours(failed_rows: np.ndarray, rows_per_bank: int, each: int = NEIGHBOURS) -> np.ndarray:
    """The rows that have not failed themselves. The nearest come first, and of those the latest failure's."""
    places = np.arange(each)
    offsets = (places // 2 + 1) * (-1) ** places
    rows = (offsets[:, None] + failed_rows[::-1]).ravel()
    rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
    return rows[(rows >= 0) & (rows < rows_per_bank) & ~np.isin(rows, failed_rows)]
