"""What follows once every service of a run is scored: stories, the report, notifications and pruning."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

import pandas as pd

from cloudrel.errors import InputError
from cloudrel.jobs.publishing.notify import notify_incidents
from cloudrel.jobs.reading.data import DAY
from cloudrel.report import write_report
from cloudrel.settings import Settings
from cloudrel.verdict import group_stories
from cloudrel.warehouse import incidents, retention
from cloudrel.warehouse.database import Database, Session


@dataclass
class Published:
    report: Path | None = None
    problems: list[str] = field(default_factory=list)  # None of them loses a result.


def publish(settings: Settings, database: Database, start: pd.Timestamp, end: pd.Timestamp) -> Published:
    published = Published()
    with database.session() as session:
        _link_stories(session, start - settings.recheck, end + DAY)
    # Late data may have raised an incident in the days before. Nothing is sent twice.
    published.problems += notify_incidents(settings, database, start - settings.recheck, end)
    path = (settings.report_folder or settings.home / "reports") / f"{end - timedelta(microseconds=1):%Y-%m-%d}.html"
    try:
        published.report = write_report(database, path, start, end) if start < end else None
    except InputError as error:
        published.problems.append(str(error))
    with database.session() as session:
        retention.prune(session, settings.retention, end)
    return published


def _link_stories(session: Session, start: pd.Timestamp, end: pd.Timestamp) -> None:
    """Incidents of different services that overlap and are linked by calls share a story."""
    with session.transaction():
        session.lock("stories")
        # A story may have begun before the period; a day more shows where.
        found = incidents.of_fleet(session, start - DAY, end)
        spans = [
            (row.incident_id, row.service, pd.Timestamp(row.started_at), pd.Timestamp(row.ended_at)) for row in found
        ]
        stories = group_stories(spans, incidents.calls_between_services(session))
        for row in found:
            if row.ended_at > start and stories[row.incident_id] != row.story_id:
                incidents.set_story(session, row.incident_id, stories[row.incident_id])
