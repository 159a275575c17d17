"""The history that a service's models learn from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cloudrel.detectors import Detector, Hints
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.service import ServiceJob
from cloudrel.series import Panel
from cloudrel.series.grid import digest_of
from cloudrel.settings.service import matches
from cloudrel.warehouse.feedback import judged_spans
from cloudrel.wording import moment

_GONE_AFTER_DAYS = 2  # A series that ended this long before the others, such as a replaced pod's, is left out.


@dataclass(frozen=True, eq=False)
class History:
    start: pd.Timestamp  # the period asked for; the panel has only the part with data
    end: pd.Timestamp
    layout: Layout
    panel: Panel  # without maintenance windows and confirmed incidents
    hints: Hints

    def why_not(self, detector: Detector) -> str | None:
        return detector.why_not(self.panel) if self.panel.keys else f"there is no data before {moment(self.end)} UTC"

    def first(self, steps: int) -> History:
        hints = self.hints
        if hints.unblanked and hints.dismissed is not None and hints.confirmed is not None:
            masks = {"dismissed": hints.dismissed[:steps], "confirmed": hints.confirmed[:steps]}
            hints = replace(hints, unblanked=hints.unblanked.rows(0, steps), **masks)  # type: ignore[arg-type]
        return replace(self, panel=self.panel.rows(0, steps), hints=hints)

    def after(self, previous: Detector) -> History:
        return replace(self, hints=replace(self.hints, previous=previous))

    def digest(self) -> str:
        panel, hints = self.panel, self.hints
        place = (self.end.value, panel.start.value, panel.timezone, sorted(panel.holidays), self.layout.to_json())
        return digest_of(
            place, panel.keys, panel.edges, panel.values, hints.key_series, hints.dismissed, hints.confirmed
        )


def read_history(job: ServiceJob, layout: Layout, end: pd.Timestamp, afresh: bool = False) -> History:
    """With `afresh`, which metrics are counters is decided again, and earlier models may no longer fit."""
    start = end - job.own.history_for(layout.step)
    layout = layout.covering(job.data.grid(layout.step, start, end), job.own, afresh)
    panel = job.data.panel(layout, start, end)
    maintenance = panel.mask(job.own.maintenance_between(start, end))
    panel = _trimmed(_blanked(panel, maintenance))
    named = [*job.own.key_series, *filter(None, [job.own.alarm])]
    hints = Hints(key_series=tuple(key for key in panel.keys if matches(key, named)))
    confirmed, dismissed = map(panel.mask, judged_spans(job.session, job.name, start, end))
    if confirmed.any() or dismissed.any():
        hints = replace(hints, dismissed=dismissed & ~confirmed, confirmed=confirmed, unblanked=panel)
    return History(start, end, layout, _blanked(panel, confirmed), hints)


def _blanked(panel: Panel, steps: np.ndarray) -> Panel:
    return panel.with_values(np.where(steps[:, None], np.nan, panel.values)) if steps.any() else panel


def _trimmed(panel: Panel) -> Panel:
    reported = np.flatnonzero(panel.reported)
    if not len(reported):
        return panel.rows(0, 0).select([])
    panel = panel.rows(int(reported[0]), int(reported[-1]) + 1)
    alive = ~np.isnan(panel.values[-_GONE_AFTER_DAYS * panel.steps_per_day :]).all(axis=0)
    return panel.select([key for key, keep in zip(panel.keys, alive, strict=True) if keep])
