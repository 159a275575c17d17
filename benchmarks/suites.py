"""Reads labelled suites: folders of metrics.parquet with labels.csv, cases.csv and topology.csv beside it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cloudrel.series import Panel
from cloudrel.series.resample import panel_from_frame

SPLIT = pd.Timestamp("2026-02-01", tz="UTC")  # Every suite's history ends here.
DETECTION = ["asd", "smd", "services", "kpi", "aiops18", "joint", "telemetry", "boutique"]
HISTORY_DAYS, HISTORY_STEPS = 28, 20_160  # The product's default history.


@dataclass(frozen=True, eq=False)
class Labelled:
    panel: Panel  # history, then the evaluated period
    split: int
    truth: np.ndarray  # per step from the split on
    cases: pd.DataFrame

    @property
    def history(self) -> Panel:
        return self.panel.rows(self.split - min(HISTORY_DAYS * self.panel.steps_per_day, HISTORY_STEPS), self.split)

    def days(self) -> list[tuple[int, int]]:
        """The rows of each nightly window."""
        size = self.panel.steps_per_day
        return [(start, min(start + size, len(self.panel))) for start in range(self.split, len(self.panel), size)]


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds the labelled suites")


def read_suite(folder: Path) -> Iterator[Labelled]:
    labels, cases, topology = (_table(folder / f"{name}.csv") for name in ("labels", "cases", "topology"))
    for service, rows in pd.read_parquet(folder / "metrics.parquet").groupby("service", observed=True):
        edges = [(row.source, row.target) for row in topology[topology.service == service].itertuples()]
        panel = panel_from_frame(rows, str(service), edges=edges)
        split = panel.index_of(SPLIT)
        truth = panel.mask((row.start, row.end) for row in labels[labels.service == service].itertuples())
        yield Labelled(panel, split, truth[split:], cases[cases.service == service])


def _table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, keep_default_na=False) if path.exists() else pd.DataFrame({"service": []})
    return table.assign(**{name: pd.to_datetime(table[name], utc=True) for name in ("start", "end") if name in table})
