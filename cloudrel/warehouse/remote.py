"""Keeps the failure of a Prometheus to its own services.

Every job asks every source about its service. While a Prometheus is down it cannot say which are its own, so that is
told from what was kept of them and from the other sources.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

import pandas as pd

from cloudrel.errors import CloudrelError
from cloudrel.prometheus import PrometheusSource
from cloudrel.series import SeriesKey
from cloudrel.series.grid import Samples
from cloudrel.warehouse import kept, windows
from cloudrel.warehouse.database import Session

if TYPE_CHECKING:
    from cloudrel.warehouse.source import Source

_RECENT = timedelta(days=28)
_EVER = datetime(1970, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)
_REST_SECONDS = 300.0

# When each address last failed in this process, so that a thousand other services do not each wait for it.
_failed_at: dict[object, float] = {}


class RemoteSource:
    def __init__(self, prometheus: PrometheusSource, session: Session, everyone: Sequence[Source]) -> None:
        self.name, self.prometheus, self._session, self._everyone = prometheus.name, prometheus, session, everyone
        self._address = prometheus.settings.prometheus
        self._failure: CloudrelError | None = None
        self._strangers: set[str] = set()

    def services(self, start: datetime, end: datetime) -> set[str]:
        """If they cannot be listed, the source stands in as a service: its job fails, and so the run says why."""
        try:
            return {self.name} if self._failure else self.prometheus.services(start, end)
        except CloudrelError:
            return {self.name}

    def extent(self, service: str | None, start: datetime, end: datetime) -> tuple[datetime, datetime] | None:
        if service:
            return self.prometheus.extent(service, start, end) if self._may_have(service, start, end) else None
        if not self._failure:
            try:
                return self.prometheus.extent(None, start, end)
            except CloudrelError as error:
                self._failure = error
        if not self._others_have(None, start - _RECENT, end):
            raise self._failure
        return None

    def read(
        self, service: str, start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta
    ) -> dict[SeriesKey, Samples]:
        return self.prometheus.read(service, start, end, step) if self._may_have(service, start, end) else {}

    @property
    def is_resting(self) -> bool:
        """Whether it failed a moment ago."""
        return time.monotonic() < _failed_at.get(self._address, -_REST_SECONDS) + _REST_SECONDS

    def _may_have(self, service: str, start: datetime, end: datetime) -> bool:
        if self.is_resting and self._is_stranger(service):
            return False
        try:
            found = self.prometheus.may_have(service, start, end)
        except CloudrelError:
            _failed_at[self._address] = time.monotonic()
            if self._is_stranger(service):
                return False
            raise
        if found:
            _failed_at.pop(self._address, None)
        return found

    def _is_stranger(self, service: str) -> bool:
        """Whether another source has the service, and nothing lately kept of it is named as this one's metrics are."""
        if service not in self._strangers:
            until = windows.scored_until(self._session, service) or datetime.now(UTC)
            lately = kept.hours(self._session, service, until - _RECENT, _EVER[1])
            metrics = {key.metric for part in lately for key in part.keys}
            if any(map(self.prometheus.queries.give, metrics)) or not self._others_have(service, *_EVER):
                return False
            self._strangers.add(service)
        return True

    def _others_have(self, service: str | None, start: datetime, end: datetime) -> bool:
        for source in self._everyone:
            try:
                other = source.prometheus if isinstance(source, RemoteSource) else source
                is_same_server = isinstance(source, RemoteSource) and source._address == self._address
                if not is_same_server and other.extent(service, start, end):
                    return True
            except CloudrelError:
                continue  # That source reports its own failure.
        return False
