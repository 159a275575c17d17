"""Groups a service's stored verdicts into incidents that keep their ids."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from cloudrel.jobs.incidents.diagnosis import Diagnosis
from cloudrel.jobs.incidents.recurrence import recluster
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.service import ServiceJob
from cloudrel.series.panel import runs
from cloudrel.verdict import LOOKAHEAD_STEPS
from cloudrel.warehouse import incidents, windows
from cloudrel.warehouse.database import Row
from cloudrel.warehouse.feedback import give_verdict
from cloudrel.warehouse.incidents import Incident
from cloudrel.warehouse.runs import Run
from cloudrel.warehouse.windows import FUSED, ScoredWindow, Timeline


class Span(NamedTuple):
    kind: str
    started_at: pd.Timestamp
    ended_at: pd.Timestamp

    def overlaps(self, other: Row) -> bool:
        return self.kind == other.kind and self.started_at < other.ended_at and other.started_at < self.ended_at


def regroup(job: ServiceJob, layout: Layout, window: ScoredWindow, is_correction: bool) -> Run:
    """Bring the incidents that touch a window in line with its new scores, inside the window's transaction.

    They are read off the stored steps on both sides too, so the order in which windows are scored does not matter.
    """
    began, session, step = time.monotonic(), job.session, window.step
    old = incidents.touching(session, job.name, window.start, window.end)
    silent_steps = job.data.silence_steps(step)
    waited_steps = max(-(-job.settings.lateness // step), silent_steps)
    start = min([window.start, *(pd.Timestamp(row.started_at) for row in old)]).floor(step) - waited_steps * step
    end = max([window.end, *(pd.Timestamp(row.ended_at) for row in old)]).ceil(step) + waited_steps * step
    timeline = windows.timeline(session, job.name, start, end, step)

    found = [
        (span, slice(first, last))
        for kind, first, last in find_spans(timeline, silent_steps, waited_steps)
        if (span := Span(kind, start + first * step, start + last * step)).started_at <= window.end
        and span.ended_at >= window.start
    ]
    spans = [span for span, _ in found]
    ids = [kept or _new_id(job, span) for span, kept in zip(spans, inherited_ids(spans, old), strict=True)]
    diagnosis = Diagnosis(job, layout, window.methods)
    for incident_id, (span, rows) in zip(ids, found, strict=True):
        incident = diagnosis.describe(*span, timeline.score[rows], timeline.threshold[rows])
        incidents.store(session, incident_id, incident)
        if any(row.incident_id == incident_id and _outgrew_dismissal(incident, row, step) for row in old):
            give_verdict(session, incident_id, "undone", "cloudrel", "It grew far beyond what was dismissed.")
    for row in old:
        if row.incident_id not in ids:
            heir = next((name for name, span in zip(ids, spans, strict=True) if span.overlaps(row)), None)
            incidents.retire(session, row.incident_id, row.is_pinned or (is_correction and heir is None), heir)
    incidents.link_scores(session, job.name, start, end)
    if found or old:
        recluster(session, job.name, set(ids))
    run = Run("diagnose", FUSED, window.start, window.end, "ok", seconds=time.monotonic() - began)
    return run._replace(status="failed", reason=diagnosis.problems[0]) if diagnosis.problems else run


def find_spans(timeline: Timeline, silent_steps: int, waited_steps: int) -> list[tuple[str, int, int]]:
    """Each incident's kind and rows. A gap that reaches the last scored step may be late data, and gets longer."""
    spans = [("anomaly", first, last) for first, last in runs(timeline.flagged)]
    for first, last in runs(timeline.scored & ~timeline.reported):
        has_ended = last < len(timeline.scored) and timeline.scored[last]
        if last - first >= (silent_steps if has_ended else waited_steps):
            spans.append(("silence", first, last))
    return sorted(spans, key=lambda span: span[1:])


def inherited_ids(spans: Sequence[Span], old: Sequence[Row]) -> list[str | None]:
    """An incident that a person judged or was told of keeps its id even if it moves. Others go by their start."""
    pairs = [(span, row) for span in spans for row in old if row.is_pinned and span.overlaps(row)]
    # A verdict has the first pick; then what did not move, so that a neighbour cannot take its id.
    pairs.sort(key=lambda pair: (pair[1].verdict is None, pair[0].started_at != pair[1].started_at))
    taken: dict[Span, Row] = {}
    for span, row in pairs:
        if span not in taken and row not in taken.values():
            taken[span] = row
    return [taken[span].incident_id if span in taken else None for span in spans]


def _outgrew_dismissal(incident: Incident, old: Row, step: pd.Timedelta) -> bool:
    """A blip that was dismissed at midnight must not hide the outage that it turns into."""
    if (old.verdict, old.kind) != ("dismissed", "anomaly") or incident.ended_at <= old.ended_at:
        return False
    is_longer = incident.ended_at - incident.started_at > 2 * (old.ended_at - old.started_at) + LOOKAHEAD_STEPS * step
    return is_longer or incident.peak_score > 3 * old.peak_score


def _new_id(job: ServiceJob, span: Span) -> str:
    name = f"{job.name}\n{span.kind}\n{span.started_at.value}"
    while True:
        name = "inc-" + hashlib.sha256(name.encode()).hexdigest()[:14]
        if not incidents.id_moved_away(job.session, name, span.started_at):
            return name
