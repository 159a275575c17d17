"""Writes simulated results straight into the tables, so that reports can be tested and timed without training."""

from __future__ import annotations

import random
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from math import sin

from cloudrel.report.stories import SEVERITIES
from cloudrel.warehouse.database import Session

DAY = timedelta(days=1)
MINUTE = timedelta(minutes=1)
NIGHT = datetime(2026, 3, 10, tzinfo=UTC)  # where the reported day starts
METHODS = ("profile", "adsketch", "isolate")
CALLS = (("gateway", "api"), ("gateway", "auth"), ("api", "cache"), ("api", "db"))
CAUSES = (("db", "cpu"), ("api", "latency"), ("gateway", "latency"))


def insert(session: Session, table: str, **row: object) -> None:
    values = ", ".join(f"%({column})s" for column in row)
    session.execute(f"insert into cloudrel_data.{table} ({', '.join(row)}) values ({values})", row)


def add_run(
    session: Session,
    service: str,
    start: datetime = NIGHT,
    length: timedelta = DAY,
    stage: str = "score",
    method: str = "fused",
    status: str = "ok",
    reason: str = "",
) -> None:
    window = {"service": service, "window_start": start, "window_end": start + length}
    insert(session, "runs", **window, stage=stage, method=method, status=status, reason=reason, seconds=0.5)


def add_scored_day(session: Session, service: str, start: datetime = NIGHT) -> None:
    for method in ("fused", *METHODS):
        add_run(session, service, start, method=method)
    window = {"service": service, "window_start": start, "window_end": start + DAY, "step": MINUTE}
    hashes = dict.fromkeys(("samples_hash", "lookahead_hash", "memory_hash"), "")
    insert(session, "windows", **window, **hashes, methods=list(METHODS), versions="{}", coverage=1, has_failure=False)


def add_calls(session: Session, service: str, calls: Sequence[tuple[str, str]] = CALLS) -> None:
    for source, target in calls:
        insert(session, "calls", service=service, source=source, target=target)


def add_incident(
    session: Session,
    incident_id: str,
    service: str,
    start: datetime = NIGHT + 180 * MINUTE,
    minutes: int = 30,
    causes: Sequence[tuple[str, str]] = CAUSES,
    **columns: object,
) -> None:
    """With ranked causes and their series. All methods but the last saw it."""
    span = {"started_at": start, "ended_at": start + minutes * MINUTE}
    sentences = [f"{component}/{metric} rose from 40 to 90" for component, metric in causes]
    row = {"kind": "anomaly", "severity": "high", "peak_score": 9, "in_maintenance": False, "cluster_id": incident_id}
    row |= {"summary": sentences[0] if sentences else "no data arrived"} | span | columns
    row = {"ending": "recovered", "urgency": 2 ** SEVERITIES.index(row["severity"])} | row
    insert(session, "incidents", incident_id=incident_id, service=service, **row)

    noise = random.Random(incident_id)
    for rank, ((component, metric), sentence) in enumerate(zip(causes, sentences, strict=True), 1):
        cause = {"incident_id": incident_id, "rank": rank, "component": component, "metric": metric}
        insert(session, "causes", **cause, level="series", method="fused", score=1 / rank, explanation=sentence)
        usual = {step: 40 + 5 * sin(step / 50) for step in range(-180, minutes + 60)}
        values = [level + noise.gauss(0, 2) + 50 * (0 <= step < minutes) for step, level in usual.items()]
        band = {"low": [level - 7 for level in usual.values()], "high": [level + 7 for level in usual.values()]}
        insert(session, "excerpts", **cause, first_ts=start - 180 * MINUTE, step=MINUTE, value=values, **band)
    for component, metric in causes[:1]:
        for method in ("fused", *METHODS[:-1]):
            found = {"service": service, "method": method, "component": component, "metric": metric}
            insert(session, "findings", **found, **span, peak_score=9)


def add_warning(session: Session, service: str, issued_at: datetime, summary: str = "db/cpu will reach 90") -> None:
    series = {"service": service, "issued_at": issued_at, "component": "db", "metric": "cpu"}
    times = {"expected_at": issued_at + 8 * MINUTE, "stands_until": issued_at + 30 * MINUTE}
    insert(session, "warnings", **series, **times, score=3, threshold=2, summary=summary)
    for step in range(15):
        mean = 45 + 3 * step
        insert(
            session, "forecasts", **series, ts=issued_at + step * MINUTE, mean=mean, low=mean - step, high=mean + step
        )
