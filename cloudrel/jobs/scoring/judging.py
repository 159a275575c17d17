"""From a window's data and fitted models to a verdict. The nightly job and the backtest share it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cloudrel import verdict
from cloudrel.detectors import Detector, Scores, State, protocol
from cloudrel.errors import CloudrelError
from cloudrel.expectation import Expectation, Level
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.service import ServiceJob
from cloudrel.series import Panel
from cloudrel.series.cleaning import MAX_GAP_STEPS
from cloudrel.verdict import EXPECTATION, Evidence, Verdict
from cloudrel.verdict.stalls import find_stalls

# The verdict looks ahead at scores, which look ahead at values, which may be filled in from later samples.
LOOKAHEAD_STEPS = verdict.LOOKAHEAD_STEPS + protocol.LOOKAHEAD_STEPS + MAX_GAP_STEPS


@dataclass(frozen=True, eq=False)
class Scene:
    """A window, as the rows [start, stop) of a panel that also holds its context and look-ahead."""

    job: ServiceJob
    layout: Layout
    expectation: Expectation
    panel: Panel
    start: int
    stop: int

    @classmethod
    def read(
        cls,
        job: ServiceJob,
        layout: Layout,
        window: tuple[pd.Timestamp, pd.Timestamp],
        expectation: Expectation,
        detectors: Iterable[Detector],
    ) -> Scene:
        (start, end), step = window, layout.step
        context = max([expectation.context_steps(step), *(detector.context_steps() for detector in detectors)])
        panel = job.data.panel(layout, start - context * step, end + LOOKAHEAD_STEPS * step)
        stop, reported = panel.index_of(end), panel.reported
        # Steps before the data began are no context, and steps that have not arrived are no look-ahead.
        first = min(int(reported.argmax()), context)
        ahead = min(np.flatnonzero(reported[stop:]).max(initial=-1) + 1, LOOKAHEAD_STEPS - MAX_GAP_STEPS)
        return cls(job, layout, expectation, panel.rows(first, stop + ahead), context - first, stop - first)

    @property
    def window(self) -> Panel:
        return self.panel.rows(self.start, self.stop)

    def evidence(self, detector: Detector, calibration: State) -> Evidence:
        context = min(detector.context_steps(), self.start)
        return self._evidence(
            detector.score(self.panel.rows(self.start - context), context), calibration, detector.threshold()
        )

    def _evidence(self, scores: Scores, calibration: State, threshold: float | None) -> Evidence:
        steps = self.stop - self.start + verdict.LOOKAHEAD_STEPS
        scores = Scores(*(None if part is None else part[:steps] for part in vars(scores).values()))  # type: ignore[arg-type]
        if not (np.isfinite(scores.total).all() and np.isfinite(scores.by_series).all()):
            raise CloudrelError("the method gave a score that is not a finite number")
        reference_end = pd.Timestamp(calibration.meta["reference_end"])
        return Evidence(scores, calibration.arrays["reference"], reference_end, threshold)

    def teach(self, detector: Detector) -> None:
        context = min(detector.context_steps(), self.start)
        detector.adapt(self.panel.rows(self.start - context, self.stop), context)

    def judge(
        self, evidence: Mapping[str, Evidence], calibration: State, level: Level | None, memory: State | None
    ) -> tuple[Verdict, Level]:
        """`calibration` is the expectation's. `level` and `memory` are what the window before left, or None."""
        own, step = self.job.own, self.layout.step
        start = min(self.expectation.context_steps(step), self.start)
        panel, stop = self.panel.rows(self.start - start), start + self.stop - self.start
        expected, level = self.expectation.expect(
            panel, self.job.terms(self.expectation.keys, self.layout), level, stop
        )
        scores = Scores(expected.score[start:], expected.surprise[start:])
        evidence = {**evidence, EXPECTATION: self._evidence(scores, calibration, None)}
        ways = np.array([own.way_of(key) for key in panel.keys])
        expected = expected.ignoring((panel.values - expected.centre) * ways < 0)
        found = verdict.judge(evidence, expected, panel, start, stop, memory, own.sensitivity)
        stalls = find_stalls(
            panel, start, stop, self.expectation, self.job.data.silence_steps(step), self.job.data.memory.is_wanted
        )
        return replace(found, spells=found.spells + stalls), level
