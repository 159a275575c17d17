"""The routes of the review pages."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated
from urllib.parse import parse_qsl, urlencode

from fastapi import FastAPI, Form, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, RedirectResponse
from pydantic import AfterValidator, BeforeValidator

from cloudrel.airflow.connection import airflow_settings
from cloudrel.airflow.plugin_access import guard, problem
from cloudrel.errors import CloudrelError, InputError
from cloudrel.jobs.incidents.diagnosis import diagnose_window
from cloudrel.jobs.incidents.explanation import explain_period
from cloudrel.jobs.running.planning import in_utc
from cloudrel.jobs.service import ServiceJob
from cloudrel.report import review
from cloudrel.report.links import Links
from cloudrel.settings import load_settings
from cloudrel.warehouse import feedback, views
from cloudrel.warehouse.database import Session, Unreachable
from cloudrel.warehouse.opening import open_database

_PAGES = ("/", "/incident", "/queue", "/explain", "/models")
_MOST_CAUSES = 10
_NOTICES = ("answered", "reported")


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("text cannot hold a NUL character")
    return text


Text = Annotated[str, AfterValidator(_storable)]
Time = Annotated[datetime, AfterValidator(lambda moment: moment.replace(tzinfo=moment.tzinfo or UTC))]
OptionalTime = Annotated[Time | None, BeforeValidator(lambda text: text or None)]
Note = Annotated[str, Form(max_length=review.LONGEST_NOTE), AfterValidator(_storable)]
Label = Annotated[str, Form(max_length=review.LONGEST_LABEL), AfterValidator(_storable)]

app = FastAPI(openapi_url=None, default_response_class=HTMLResponse)
app.middleware("http")(guard)


@app.get("/")
def report(
    request: Request,
    start: Annotated[OptionalTime, Query(alias="from")] = None,
    end: Annotated[OptionalTime, Query(alias="to")] = None,
    severity: str = "low",
) -> str:
    with _session(read_only=True) as session:
        return review.report_page(session, _visit(request), start, end, severity)


@app.get("/incident")
def incident(request: Request, incident_id: Annotated[Text, Query(alias="id")]) -> str:
    with _session(read_only=True) as session:
        return review.incident_page(session, _visit(request), incident_id)


@app.get("/queue")
def queue(request: Request) -> str:
    with _session(read_only=True) as session:
        return review.queue_page(session, _visit(request))


@app.get("/explain")
def explain(
    request: Request,
    start: Annotated[OptionalTime, Query(alias="from")] = None,
    end: Annotated[OptionalTime, Query(alias="to")] = None,
    series: Text = "",
    rank: bool = False,
) -> str:
    visit, settings, found, causes = _visit(request), airflow_settings(), None, None
    with open_database(settings) as database, database.session() as session:
        period = views.find_period(session, start, end, visit.services)
        if visit.service:
            job = ServiceJob(settings, database, session, visit.service)
            span = in_utc(period.start), in_utc(period.end)
            found = explain_period(job, *span, series.strip() or None)
            if rank:  # Without the learned rankers, which would load torch into the web server.
                ranked = diagnose_window(job, *span, None, None, _MOST_CAUSES, methods=())["fused"]
                causes = [cause for cause in ranked if cause.moved]
        return review.explain_page(session, visit, period, series, found, causes)


@app.get("/models")
def models(request: Request) -> str:
    with _session(read_only=True) as session:
        return review.models_page(session, _visit(request))


@app.post("/verdicts")
def give_verdict(
    request: Request,
    incident_id: Annotated[Text, Form()],
    verdict: Annotated[str, Form()],
    note: Note = "",
    label: Label = "",
    back: Annotated[str, Form()] = "/",
) -> Response:
    words = () if verdict == "undone" else (note.strip(), label.strip())
    with _session() as session:
        answered = feedback.give_verdict(session, incident_id, verdict, request.state.reviewer, *words)
    return _go_back(request, back, answered=answered)


@app.post("/missed-events")
def report_missed(
    request: Request,
    service: Annotated[Text, Form()],
    start: Annotated[Time, Form()],
    end: Annotated[Time, Form()],
    note: Note = "",
    label: Label = "",
    back: Annotated[str, Form()] = "/queue",
) -> Response:
    with _session() as session:
        event = views.find_period(session, start, end, [service])
        words = note.strip() or None, label.strip() or None
        feedback.report_missed(session, service, event.start, event.end, request.state.reviewer, *words)
    return _go_back(request, back, reported="1")


@app.exception_handler(CloudrelError)
def explain_failure(request: Request, error: CloudrelError) -> Response:
    is_theirs = isinstance(error, InputError) and not isinstance(error, Unreachable)
    return problem(request, 400 if is_theirs else 503, str(error))


@app.exception_handler(RequestValidationError)
def explain_bad_value(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    return problem(request, 400, f"{first['loc'][-1]}: {first['msg']}")


@contextmanager
def _session(read_only: bool = False) -> Iterator[Session]:
    with open_database(airflow_settings()) as database, database.session() as session, session.transaction(read_only):
        yield session


def _visit(request: Request) -> review.Visit:
    given = request.query_params
    if any("\0" in value for value in given.values()):
        raise InputError("text cannot hold a NUL character")
    filters = urlencode({name: value for name, value in given.items() if name not in _NOTICES})
    return review.Visit(
        root=request.scope["root_path"],
        here=f"{request.scope['route'].path}?{filters}",
        may_write=request.state.may_write,
        service=given.get("service", ""),
        answered=given.get("answered", ""),
        reported="reported" in given,
        links=Links(load_settings()),
    )


def _go_back(request: Request, back: str, **notice: str) -> Response:
    """To the page that the form was on, and never to anywhere but these pages."""
    page, _, filters = back.partition("?")
    query = urlencode(dict(parse_qsl(filters)) | notice)
    return RedirectResponse(f"{request.scope['root_path']}{page if page in _PAGES else '/'}?{query}", 303)
