"""How a service's samples become series: the step, and which metrics are counters."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cloudrel.series.cleaning import is_counter, named_like_counter
from cloudrel.series.grid import Grid
from cloudrel.settings import ServiceSettings
from cloudrel.settings.service import matches


@dataclass(frozen=True)
class Layout:
    """Stored with each model and kept from one to the next, so that scoring reads data as training did."""

    step: pd.Timedelta
    counters: frozenset[str] = frozenset()
    gauges: frozenset[str] = frozenset()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Layout:
        return cls(
            pd.Timedelta(seconds=stored["step_seconds"]), frozenset(stored["counters"]), frozenset(stored["gauges"])
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "step_seconds": self.step.total_seconds(),
            "counters": sorted(self.counters),
            "gauges": sorted(self.gauges),
        }

    def as_declared(self, settings: ServiceSettings) -> Layout:
        """The settings win over what was inferred earlier."""
        counters = {name for name in self.counters | self.gauges if _declared(name, settings, name in self.counters)}
        step = pd.Timedelta(settings.step) if settings.step else self.step
        return Layout(step, frozenset(counters), (self.counters | self.gauges) - counters)

    def covering(self, grid: Grid, settings: ServiceSettings, afresh: bool = False) -> Layout:
        """With a decision on each metric that is new. With `afresh`, the data may overturn earlier ones too."""
        undecided = defaultdict(list)
        for column, (_, metric) in enumerate(grid.keys):
            if afresh or (metric not in self.counters and metric not in self.gauges):
                undecided[metric].append(grid.values[:, column])
        counters = set(self.counters - undecided.keys())
        for metric, series in undecided.items():
            named = named_like_counter(metric)
            so_far = metric in self.counters or (named and metric not in self.gauges)
            if _declared(metric, settings, is_counter(series, named, otherwise=so_far)):
                counters.add(metric)
        return Layout(self.step, frozenset(counters), (self.gauges | set(undecided)) - counters)

    def agrees_with(self, other: Layout) -> bool:
        return self.step == other.step and not (self.counters & other.gauges or self.gauges & other.counters)


def _declared(metric: str, settings: ServiceSettings, otherwise: bool) -> bool:
    key = ("", metric)
    return not matches(key, settings.gauges) and (otherwise or matches(key, settings.counters))
