"""The pages inside Airflow, as plain functions from a request's values to HTML."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from urllib.parse import urlencode

from cloudrel.detectors import Cause
from cloudrel.errors import InputError
from cloudrel.report.details import load_details
from cloudrel.report.explanation import Explanation
from cloudrel.report.links import Links
from cloudrel.report.memory import load_memory
from cloudrel.report.overview import load_overview
from cloudrel.report.rendering import render
from cloudrel.report.stories import SEVERITIES, Story
from cloudrel.warehouse import feedback, views
from cloudrel.warehouse.database import Session

LONGEST_NOTE, LONGEST_LABEL = 2000, 100
_QUEUE_LENGTH = 20
_MOST_MODELS = 500


@dataclass(frozen=True)
class Visit:
    """Who is looking at what."""

    root: str  # the path under which the pages are served
    here: str  # this page's path and query below the root, to come back to after a write
    may_write: bool
    service: str = ""
    answered: str = ""  # the incident that was just given a verdict
    reported: bool = False  # whether a missed event was just reported
    links: Links = field(default_factory=Links)

    longest_note = LONGEST_NOTE
    longest_label = LONGEST_LABEL

    @property
    def services(self) -> list[str]:
        return [self.service] if self.service else []

    def page_url(self, page: str) -> str:
        return f"{self.root}/{page}" + (f"?{urlencode({'service': self.service})}" if self.service else "")

    def incident_url(self, incident_id: str) -> str:
        return f"{self.root}/incident?{urlencode({'id': incident_id})}"

    def explain_url(self, service: str, start: datetime, end: datetime) -> str:
        return (
            f"{self.root}/explain?{urlencode({'service': service, 'from': start.isoformat(), 'to': end.isoformat()})}"
        )


def report_page(session: Session, visit: Visit, start: datetime | None, end: datetime | None, severity: str) -> str:
    if severity not in SEVERITIES:
        raise InputError(f"unknown severity {severity!r}; choose from {', '.join(SEVERITIES)}")
    overview = load_overview(session, views.find_period(session, start, end, visit.services), severity)
    details = load_details(session, overview.stories, overview.warnings, overview.trends)
    memory = load_memory(session, overview.period)
    return _page(session, visit, "report", overview=overview, details=details, memory=memory)


def incident_page(session: Session, visit: Visit, incident_id: str) -> str:
    if trends := views.trends_by_id(session, [incident_id]):
        return _page(session, visit, "trend", details=load_details(session, [], trends=trends))
    if not (found := views.incidents_by_id(session, [incident_id])):
        raise InputError(f"unknown incident {incident_id!r}")
    story = Story(found, [])
    return _page(session, visit, "incident", story=story, details=load_details(session, [story]))


def queue_page(session: Session, visit: Visit) -> str:
    views.check_services(session, visit.services)
    queue = feedback.review_queue(session, visit.services, _QUEUE_LENGTH)
    incidents = views.incidents_by_id(session, [item.incident_id for item in queue if item.incident_id])
    stories = {incident.incident_id: Story([incident], []) for incident in incidents}
    details = load_details(session, list(stories.values()))
    return _page(session, visit, "queue", queue=queue, stories=stories, details=details, most=_QUEUE_LENGTH)


def models_page(session: Session, visit: Visit) -> str:
    views.check_services(session, visit.services)
    return _page(
        session, visit, "models", models=views.models(session, visit.services, _MOST_MODELS), most=_MOST_MODELS
    )


def explain_page(
    session: Session,
    visit: Visit,
    period: views.Period,
    series: str,
    found: Explanation | None,
    causes: Sequence[Cause] | None,
) -> str:
    return _page(session, visit, "explain", period=period, series=series, found=found, causes=causes)


def error_page(root: str, message: str, log_in: bool = False) -> str:
    return render("error.html", root=root, message=message, log_in=log_in)


def _page(session: Session, visit: Visit, name: str, **values: object) -> str:
    answered = next(iter(views.incidents_by_id(session, [visit.answered])), None)
    values["answered_trend"] = next(iter(views.trends_by_id(session, [visit.answered])), None)
    known = views.known_services(session)
    return render(
        f"{name}.html", review=visit, links=visit.links, page=name, answered=answered, known_services=known, **values
    )
