"""Sends digests and early warnings through Apprise."""

from __future__ import annotations

import hashlib
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from fnmatch import fnmatchcase
from functools import partial
from logging.handlers import BufferingHandler
from typing import Any

from cloudrel.errors import InputError
from cloudrel.jobs.running.lag import Lag
from cloudrel.report.links import Links
from cloudrel.report.messages import ROOM, Message, incident_digest, lag_notice, warning_digest
from cloudrel.report.stories import SEVERITIES, group_stories
from cloudrel.settings import Settings
from cloudrel.settings.section import reveal
from cloudrel.settings.top import Route
from cloudrel.warehouse import deliveries, views
from cloudrel.warehouse.database import Database, Row

_LEAST_ROOM = 80  # characters for the entries; below that, the message's end is cut off instead


def notify_incidents(settings: Settings, database: Database, start: datetime, end: datetime) -> list[str]:
    """Send each address one digest of what it has not been told yet. Returns a line for each delivery that failed."""
    failures = []
    with database.session() as session:
        for address in _addresses(settings):
            # Committed before sending, so that even after a crash the next run finds what is owed.
            with deliveries.turn(session, address.key):
                new = filter(address.wants_incident, deliveries.new_incidents(session, address.key, start, end))
                deliveries.queue(session, address.key, [incident.incident_id for incident in new])
            with deliveries.turn(session, address.key):
                owed = list(filter(address.wants_incident, deliveries.waiting_incidents(session, address.key)))
                taken_back = deliveries.taken_back(session, address.key)
                trends = list(filter(address.wants_incident, deliveries.unsent_trends(session, address.key)))
                if not (owed or taken_back or trends):
                    continue
                stories = group_stories(owed, views.calls_among(session, owed))
                if problem := _send(
                    address, partial(incident_digest, stories, taken_back, trends, links=Links(settings))
                ):
                    failures.append(f"{address}: the digest was not sent: {problem}; the next run tries again")
                else:
                    subjects = [*(incident.incident_id for incident in owed), *(row.subject for row in taken_back)]
                    subjects += [subject for trend in trends for subject in trend.subjects]
                    deliveries.mark_delivered(session, address.key, subjects)
    return failures


def notify_warnings(settings: Settings, database: Database) -> list[str]:
    """Send the early warnings that still stand. Returns a line for each delivery that failed."""
    failures = []
    with database.session() as session:
        for address in _addresses(settings):
            with deliveries.turn(session, address.key):
                owed = list(filter(address.wants_warning, deliveries.unsent_warnings(session, address.key)))
                if not owed:
                    continue
                if problem := _send(address, partial(warning_digest, owed)):
                    failures.append(f"{address}: the early warning was not sent: {problem}; the next run tries again")
                else:
                    deliveries.mark_delivered(session, address.key, [warning.subject for warning in owed])
    return failures


def notify_lags(settings: Settings, database: Database, lags: Sequence[Lag]) -> list[str]:
    """Say that a source is behind: once if it has stopped, and once a day if it trails along."""
    failures = []
    with database.session() as session:
        for address in _addresses(settings):
            if not (wanted := {f"lag {lag.newest:%F} {lag.source}": lag for lag in lags if address.wants_lag(lag)}):
                continue
            with deliveries.turn(session, address.key):
                owed = deliveries.unsent(session, address.key, list(wanted))
                notice = partial(
                    lag_notice, [(str(wanted[subject]), len(wanted[subject].services)) for subject in owed]
                )
                if owed and (problem := _send(address, notice)):
                    failures.append(f"{address}: the notice of a source's lag was not sent: {problem}")
                else:
                    deliveries.mark_delivered(session, address.key, owed)
    return failures


def check_routes(settings: Settings) -> Iterator[tuple[str, str | None]]:
    """Each route, and why nothing could be sent on it. Nothing is sent."""
    for address in _addresses(settings):
        yield str(address), _send(address, None)


@dataclass
class _Address:
    """The routes that share one URL, and so one digest."""

    number: int
    routes: list[Route] = field(default_factory=list)

    @property
    def key(self) -> str:
        # Of the URL as written, so that a new token in a ${VARIABLE} does not make it a new address.
        return hashlib.sha256(self.routes[0].url.get_secret_value().encode()).hexdigest()[:32]

    def __str__(self) -> str:
        scheme = re.match(r"[a-z0-9]+(?=://)", self.routes[0].url.get_secret_value())
        return f"notify route {self.number}" + (f" ({scheme[0]})" if scheme else "")

    def wants_incident(self, incident: Row) -> bool:
        level = SEVERITIES.index(incident.severity)
        return any(level >= SEVERITIES.index(route.min_severity) for route in self._routes_for(incident.service))

    def wants_warning(self, warning: Row) -> bool:
        return any(route.warnings for route in self._routes_for(warning.service))

    def wants_lag(self, lag: Lag) -> bool:
        return any(any(self._routes_for(service)) for service in lag.services)

    def _routes_for(self, service: str) -> Iterator[Route]:
        for route in self.routes:
            if any(service == pattern or fnmatchcase(service, pattern) for pattern in route.services):
                yield route


def _addresses(settings: Settings) -> list[_Address]:
    by_url: dict[str, _Address] = {}
    for number, route in enumerate(settings.notify, 1):
        by_url.setdefault(route.url.get_secret_value(), _Address(number)).routes.append(route)
    return list(by_url.values())


def _send(address: _Address, compose: Callable[[int], Message] | None) -> str | None:
    """Why the message was not delivered, in words that cannot hold a part of the URL; None if it was.

    `compose` gives the message for a number of characters. Without it, the URL is only checked.
    """
    import apprise

    with _private_log() as log:
        try:
            sender = apprise.Apprise()
            if not sender.add(reveal(address.routes[0].url)):
                used = re.findall(r"\$\{(\w+)\}", address.routes[0].url.get_secret_value())
                empty = [f"; the environment variable {name} is empty" for name in used if not os.environ[name]]
                return "Apprise does not understand its URL" + "".join(empty)
            if compose is None:
                return None
            message = _fitted(compose, min(sender, key=lambda receiver: receiver.body_maxlen))
            if sender.notify(message.body, message.title, message.kind, apprise.NotifyFormat.TEXT):
                return None
        except InputError as error:
            return str(error)
        except Exception as error:  # Over a hundred services' code runs here, and no result may be lost to it.
            return f"Apprise raised {type(error).__name__}"
        said = " ".join(record.getMessage() for record in log)
    if status := re.search(r"error=(\d{3})\b", said):
        return f"the receiver answered with status {status[1]}"
    return (
        "the receiver could not be reached" if "connection error" in said.lower() else "the receiver did not confirm it"
    )


def _fitted(compose: Callable[[int], Message], receiver: Any) -> Message:
    """The fullest message within the receiver's limit, once Apprise has added its title and escaped it."""
    from apprise import NotifyFormat
    from apprise.conversion import convert_between

    counts_title = receiver.title_maxlen <= 0 or receiver.overflow_amalgamate_title
    # In later versions of Apprise, a receiver may take several formats.
    form = receiver.resolve_format(NotifyFormat.TEXT) if hasattr(receiver, "resolve_format") else receiver.notify_format

    def is_too_long(message: Message) -> bool:
        text = f"{message.title}\r\n{message.body}" if counts_title else message.body
        return len(convert_between(NotifyFormat.TEXT, form, text)) > receiver.body_maxlen

    room = ROOM
    while is_too_long(message := compose(room)) and room > _LEAST_ROOM:
        room -= room // 10
    while is_too_long(message) and len(message.body) > 1:
        message = message._replace(body=message.body[:-2] + "…")
    return message._replace(title=message.title[: receiver.title_maxlen]) if receiver.title_maxlen > 0 else message


@contextmanager
def _private_log() -> Iterator[list[logging.LogRecord]]:
    """Keeps what Apprise and its HTTP client log, which can quote a URL, out of the real log."""
    handler = BufferingHandler(capacity=10_000)
    loggers = {logger: logger.propagate for logger in map(logging.getLogger, ("apprise", "urllib3"))}
    level = logging.getLogger("apprise").level
    logging.getLogger("apprise").setLevel(logging.WARNING)
    for logger in loggers:
        logger.addHandler(handler)
        logger.propagate = False
    try:
        yield handler.buffer
    finally:
        logging.getLogger("apprise").setLevel(level)
        for logger, propagated in loggers.items():
            logger.removeHandler(handler)
            logger.propagate = propagated
