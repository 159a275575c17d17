"""From a window's data and fitted detectors to a verdict. The nightly job and the backtest share it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cloudrel import verdict
from cloudrel.causes import Change, measure_changes
from cloudrel.detectors import Detector, Scores, State, protocol
from cloudrel.errors import CloudrelError
from cloudrel.jobs.reading.data import ServiceData
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.scoring.findings import most_blamed
from cloudrel.series import Panel
from cloudrel.series.cleaning import MAX_GAP_STEPS
from cloudrel.series.panel import runs
from cloudrel.settings import ServiceSettings
from cloudrel.verdict import Evidence, Verdict

# The verdict looks ahead at scores, which look ahead at values, which may be filled in from later samples.
LOOKAHEAD_STEPS = verdict.LOOKAHEAD_STEPS + protocol.LOOKAHEAD_STEPS + MAX_GAP_STEPS


@dataclass(frozen=True, eq=False)
class Scene:
    """A window, as the rows [start, stop) of a panel that also holds its context and look-ahead."""

    panel: Panel
    start: int
    stop: int

    @classmethod
    def read(
        cls, data: ServiceData, layout: Layout, start: pd.Timestamp, end: pd.Timestamp, detectors: Iterable[Detector]
    ) -> Scene:
        step = layout.step
        context = max([LOOKAHEAD_STEPS, *(detector.context_steps() for detector in detectors)])
        panel = data.panel(layout, start - context * step, end + LOOKAHEAD_STEPS * step)
        stop, reported = panel.index_of(end), panel.reported
        # Steps before the data began are no context, and steps that have not arrived are no look-ahead.
        first = min(int(reported.argmax()), context)
        ahead = min(np.flatnonzero(reported[stop:]).max(initial=-1) + 1, LOOKAHEAD_STEPS - MAX_GAP_STEPS)
        return cls(panel.rows(first, stop + ahead), context - first, stop - first)

    def evidence(self, detector: Detector, calibration: State) -> Evidence:
        context = min(detector.context_steps(), self.start)
        scores = detector.score(self.panel.rows(self.start - context), context)
        steps = self.stop - self.start + verdict.LOOKAHEAD_STEPS
        scores = Scores(*(None if part is None else part[:steps] for part in vars(scores).values()))  # type: ignore[arg-type]
        if not (np.isfinite(scores.total).all() and np.isfinite(scores.by_series).all()):
            raise CloudrelError("the method gave a score that is not a finite number")
        reference_end = pd.Timestamp(calibration.meta["reference_end"])
        return Evidence(scores, calibration.arrays["reference"], reference_end, detector.threshold())

    def teach(self, detector: Detector) -> None:
        context = min(detector.context_steps(), self.start)
        detector.adapt(self.panel.rows(self.start - context, self.stop), context)

    def judge(self, evidence: Mapping[str, Evidence], memory: State | None, settings: ServiceSettings) -> Verdict:
        found = verdict.judge(evidence, self.panel, self.start, self.stop, memory, settings.sensitivity)
        flagged = found.fused.flagged & self.panel.reported[self.start : self.stop]
        if settings.direction != "both":
            for first, last in runs(flagged):
                flagged[first:last] = self._matters(found.by_series[first:last], first, last, settings)
        return replace(found, fused=replace(found.fused, flagged=flagged))

    def _matters(self, blame: np.ndarray, first: int, last: int, settings: ServiceSettings) -> bool:
        """Not if every series to blame moved the way that the settings call harmless."""
        changes = measure_changes(self.panel, self.start + first, self.start + last)
        keys = [key for column in most_blamed(blame) if (key := self.panel.keys[column]) in changes]
        return not keys or any(settings.direction_of(key) != _harmless_under(changes[key]) for key in keys)


def _harmless_under(change: Change) -> str | None:
    """The direction setting that excuses a change. None excuses a series that fell silent."""
    return None if np.isnan(change.during) else "down" if change.size > 0 else "up"
