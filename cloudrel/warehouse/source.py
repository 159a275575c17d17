"""Reads a team's own table or query in place: read-only, one service at a time, averaged in the database."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import pandas as pd
from psycopg2.errors import QueryCanceled
from psycopg2.sql import SQL, Composable, Literal

from cloudrel.errors import CloudrelError, InputError
from cloudrel.prometheus import PrometheusSource
from cloudrel.series import SeriesKey
from cloudrel.series.grid import Samples
from cloudrel.series.resample import LARGEST_VALUE
from cloudrel.settings import Settings, SourceSettings
from cloudrel.settings.section import reveal
from cloudrel.warehouse.database import Database, Row, Session
from cloudrel.warehouse.mapping import Mapping, subquery
from cloudrel.warehouse.queries import query
from cloudrel.warehouse.remote import RemoteSource
from cloudrel.warehouse.samples import IngestedSource, Triple


class TableSource:
    def __init__(self, name: str, settings: SourceSettings, results: Database) -> None:
        self.name = f"source {name!r}"
        self._settings, self._results = settings, results

    def services(self, start: datetime, end: datetime) -> set[str]:
        if name := self._settings.service:
            return {name} if self.extent(name, start, end) else set()
        return {row.service for row in self._select("source.services", None, start, end)}

    def extent(self, service: str | None, start: datetime, end: datetime) -> tuple[datetime, datetime] | None:
        if not self._may_hold(service):
            return None
        return next(((row.first, row.last) for row in self._select("source.extent", service, start, end)), None)

    def read(
        self, service: str, start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta
    ) -> dict[SeriesKey, Samples]:
        if not self._may_hold(service):
            return {}
        parts = {
            "step_seconds": Literal(step.total_seconds()),
            "largest": Literal(LARGEST_VALUE),
            "unambiguous": self._mapping.time.unambiguous(start, end),
        }
        return {
            SeriesKey(row.component, row.metric): Samples(
                *np.frombuffer(row.packed, ">f8").astype(float).reshape(-1, 3).T
            )
            for row in self._select("source.read", service, start, end, **parts)
        }

    def unreadable(self, service: str, start: datetime, end: datetime) -> list[tuple[datetime, datetime]]:
        """Periods in which the service has rows that `read` leaves out, because the clock showed their times twice."""
        spans = self._mapping.time.repeated(start, end) if self._may_hold(service) else []
        return [span for span in spans if self.extent(service, *span)]

    def calls(self) -> list[Triple]:
        if not self._settings.topology_query:
            return []
        with self._reading(InputError, "topology_query: ") as session:
            rows = session.execute(SQL(query("source.calls")).format(query=subquery(self._settings.topology_query)))
        return [(row.service, row.source, row.target) for row in rows]

    def change_events(self, since: datetime | None) -> list[Row]:
        if not self._settings.change_events_query:
            return []
        given = subquery(self._settings.change_events_query)
        with self._reading(InputError, "change_events_query: ") as session:
            return session.execute(SQL(query("change_events.from_query")).format(query=given, since=Literal(since)))

    def warnings(self, last: datetime) -> list[str]:
        """What is amiss in the hour up to the source's last row, short of an error."""
        start, end, mapping = last - timedelta(hours=1), last + timedelta(seconds=1), self._mapping
        found = []
        plan = "\n".join(row[0] for row in self._select("source.plan", None, start, end))
        # A compressed chunk is always scanned, by its batches' first and last times.
        if re.search(r"Seq Scan.*\n(?:.*Disabled.*\n)?\s*Filter: (?!.*_ts_meta).* >= ", plan):
            found.append("no index serves the time column, so every read scans a whole table")
        unambiguous = mapping.time.unambiguous(start, end)
        if self._select("source.mixed_rows", None, start, end, unambiguous=unambiguous)[0].found:
            unused = f" (not mapped: {', '.join(mapping.unused)})" if mapping.unused else ""
            found.append(f"different values share a series and a time, and are averaged{unused}")
        return found

    def _may_hold(self, service: str | None) -> bool:
        return service is None or self._settings.service in (None, service)

    @cached_property
    def _database(self) -> Database:
        return Database(reveal(self._settings.url)) if self._settings.url else self._results

    @cached_property
    def _mapping(self) -> Mapping:
        with self._reading(InputError) as session:
            return Mapping(session, self._settings)

    def _select(self, name: str, service: str | None, start: datetime, end: datetime, **parts: Composable) -> list[Row]:
        mapping = self._mapping
        statement = SQL(query(name)).format(
            relation=mapping.relation,
            service=mapping.service,
            component=mapping.component,
            cells=mapping.cells,
            time=mapping.time.instant,
            stored_time=mapping.time.stored,
            start=Literal(start),
            within=mapping.time.within(start, end),
            of_service=SQL("{} = {}" if service else "{} <> {}").format(mapping.service, Literal(service or "")),
            **parts,
        )
        with self._reading(CloudrelError) as session:
            return session.execute(statement)

    @contextmanager
    def _reading(self, refusal: type[CloudrelError], subject: str = "") -> Iterator[Session]:
        """A read-only transaction with a time limit. Errors name the source; the database's become `refusal`."""
        limit = self._settings.statement_timeout
        try:
            with self._database.session() as session, session.transaction(read_only=True):
                milliseconds = math.ceil(limit.total_seconds() * 1000)
                session.run("source.prepare", milliseconds=milliseconds, zone=self._settings.timezone)
                yield session
        except CloudrelError as error:
            if isinstance(error.__cause__, QueryCanceled):
                hint = "index the time column, or raise 'statement_timeout'"
                raise CloudrelError(f"{self.name}: {subject}{error}; {hint}") from None
            kind = refusal if type(error) is CloudrelError else type(error)
            raise kind(f"{self.name}: {subject}{error}") from None


Source = IngestedSource | TableSource | RemoteSource


class Sources:
    """What was ingested and every source in the settings, as one. A service may have series in several."""

    def __init__(self, settings: Settings, results: Database, session: Session) -> None:
        named = settings.sources.items()
        self.tables = [TableSource(name, source, results) for name, source in named if not source.prometheus]
        self.prometheus = [PrometheusSource(name, source) for name, source in named if source.prometheus]
        self.each: list[Source] = [IngestedSource(session), *self.tables]
        self.each += [RemoteSource(source, session, self.each) for source in self.prometheus]

    def services(self, start: datetime, end: datetime) -> set[str]:
        return set().union(*(source.services(start, end) for source in self.each))

    def extent(self, service: str | None, start: datetime, end: datetime) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """The times of the first and last sample in a period, of one service or of any."""
        times = [time for source in self.each for time in source.extent(service, start, end) or ()]
        return (
            (pd.Timestamp(min(times)).tz_convert("UTC"), pd.Timestamp(max(times)).tz_convert("UTC")) if times else None
        )

    def read(
        self, service: str, start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta
    ) -> dict[SeriesKey, Samples]:
        found: dict[SeriesKey, Samples] = {}
        for source in self.each:
            for key, samples in source.read(service, start, end, step).items():
                found[key] = Samples(*map(np.append, found[key], samples)) if key in found else samples
        return found

    def unreadable(self, service: str, start: datetime, end: datetime) -> list[tuple[datetime, datetime]]:
        return [span for source in self.tables for span in source.unreadable(service, start, end)]

    def calls(self) -> list[Triple]:
        return [call for source in self.tables for call in source.calls()]
