"""Ranks the causes of an incident, or of any window that a person names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cloudrel.causes import MOVED, by_component, context_steps, measure_changes, rank_causes
from cloudrel.detectors import Cause, Detector
from cloudrel.detectors.adamas.clustering import signature
from cloudrel.detectors.registry import RANKING
from cloudrel.errors import InputError
from cloudrel.jobs.incidents.excerpts import excerpt
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.scoring.judging import LOOKAHEAD_STEPS
from cloudrel.jobs.service import INTERRUPTIONS, ServiceJob, reason_for
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.panel import runs
from cloudrel.settings.service import matches
from cloudrel.verdict import severity
from cloudrel.warehouse.incidents import Incident
from cloudrel.warehouse.windows import FUSED
from cloudrel.wording import duration, period, suggestion

_STORED_CAUSES = 10
_PLOTTED_CAUSES = 3
_SIGNATURE_CAUSES = 5
_LONG_SILENCE = pd.Timedelta(hours=4)
_MAINTENANCE_SLACK_STEPS = 10  # Scores are smoothed, so an incident's edges reach a little beyond its cause.


class Diagnosis:
    """What it says depends only on the period, the data, and the models trained before the period."""

    def __init__(self, job: ServiceJob, layout: Layout, methods: Sequence[str]) -> None:
        self._job, self._layout, self._methods = job, layout, methods
        self.problems: list[str] = []

    def describe(
        self, kind: str, start: pd.Timestamp, end: pd.Timestamp, score: np.ndarray, threshold: np.ndarray
    ) -> Incident:
        incident = Incident(self._job.name, kind, start, end, "low", "The fused score passed its threshold")
        incident.in_maintenance = self._in_maintenance(start, end)
        if kind == "silence":
            incident.severity = "high" if end - start >= _LONG_SILENCE else "medium"
            incident.summary = f"No series reported for {duration(end - start)}"
            return incident
        incident.peak_score = float(score.max())
        try:
            self._explain(incident, score, threshold)
        except INTERRUPTIONS:
            raise
        except Exception as error:  # An incident without causes is still an incident.
            self.problems.append(reason_for(error))
        return incident

    def _explain(self, incident: Incident, score: np.ndarray, threshold: np.ndarray) -> None:
        step = self._layout.step
        wider = self.read(incident.started_at, incident.ended_at + LOOKAHEAD_STEPS * step)
        start, stop = wider.index_of(incident.started_at), wider.index_of(incident.ended_at)
        panel = wider.rows(0, stop)
        changes = measure_changes(panel, start, stop)
        breadth = sum(abs(change.size) >= MOVED for change in changes.values()) / max(len(changes), 1)
        incident.severity = severity(score, threshold, breadth, step)
        incident.causes = self.rank(panel, start, self.named_alarm(panel), _STORED_CAUSES)
        fused = incident.causes[FUSED]
        keys = [SeriesKey(cause.component, cause.metric) for cause in fused]
        incident.summary = fused[0].explanation
        incident.components = by_component(fused) if any(panel.components) else []
        incident.signature = signature(wider, start, stop, keys[:_SIGNATURE_CAUSES]).to_json()
        incident.excerpts = [excerpt(wider, start, stop, key) for key in keys[:_PLOTTED_CAUSES]]

    def read(self, start: pd.Timestamp, end: pd.Timestamp) -> Panel:
        step = self._layout.step
        return self._job.data.panel(self._layout, start - context_steps(step) * step, end)

    def named_alarm(self, panel: Panel) -> SeriesKey | None:
        return next((key for key in panel.keys if self._job.own.alarm and matches(key, [self._job.own.alarm])), None)

    def rank(self, panel: Panel, start: int, alarm: SeriesKey | None, top: int | None) -> dict[str, list[Cause]]:
        """The window is the panel's rows from `start` on."""
        learned = {}
        for method, model in self._job.models_at(panel.time_at(start), self._layout).items():
            if method in self._methods and method in RANKING:
                try:
                    detector: Detector = self._job.restore(model)[0]
                    learned[method] = detector.culprits(panel, start, len(panel))
                except INTERRUPTIONS:
                    raise
                except Exception as error:
                    self.problems.append(f"{method} could not rank causes: {reason_for(error)}")
        return rank_causes(panel, start, len(panel), alarm, learned, top)

    def _in_maintenance(self, start: pd.Timestamp, end: pd.Timestamp) -> bool:
        """Whether maintenance covers it. One that goes on well after the maintenance is real."""
        step = self._layout.step
        slack = _MAINTENANCE_SLACK_STEPS * step
        clock = Panel("", start - slack, step, (), np.empty(((end - start + 2 * slack) // step, 0)))
        planned = clock.mask(self._job.own.maintenance_between(clock.start, clock.end))
        return any(
            clock.time_at(first) - slack <= start < clock.time_at(last)
            and clock.time_at(first) < end <= clock.time_at(last) + slack
            for first, last in runs(planned)
        )


def diagnose_window(
    job: ServiceJob, start: pd.Timestamp, end: pd.Timestamp, component: str | None, metric: str | None, top: int | None
) -> dict[str, list[Cause]]:
    """The rankings for any window, with or without trained models. Nothing is stored."""
    layout = job.layout_at(start, end) if job.data.extent(start, end) else None
    if layout is None:
        raise InputError(f"service {job.name!r} has no data from {period(start, end)}")
    start, end = start.floor(layout.step), end.ceil(layout.step)
    diagnosis = Diagnosis(job, layout, job.methods(None))
    panel = diagnosis.read(start, end)
    first = panel.index_of(start)
    alarm = _alarm(panel, first, component, metric) if component or metric else diagnosis.named_alarm(panel)
    rankings = diagnosis.rank(panel, first, alarm, top)
    job.outcome.notes += diagnosis.problems
    return rankings


def _alarm(panel: Panel, start: int, component: str | None, metric: str | None) -> SeriesKey:
    """The series named. Where the name fits several, the one that moved most."""
    fitting = [key for key in panel.keys if component in (None, key.component) and metric in (None, key.metric)]
    if not fitting:
        name = "/".join(filter(None, (component, metric)))
        known = {*map(str, panel.keys), *(part for key in panel.keys for part in key)}
        raise InputError(f"service {panel.service!r} has no series {name!r}{suggestion(name, known)}")
    changes = measure_changes(panel.select(fitting), start, len(panel)) if len(fitting) > 1 else {}
    return max(fitting, key=lambda key: abs(changes[key].size) if key in changes else -1)
