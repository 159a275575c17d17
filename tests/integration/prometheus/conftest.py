"""Debian's Prometheus with the team's history, which no test changes."""

import pytest

from tests.integration.prometheus.servers import StandIn, prometheus
from tests.integration.prometheus.team import TOKEN, history


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    with prometheus(tmp_path_factory.mktemp("prometheus"), history()) as url:
        yield url


@pytest.fixture
def stand_in(url, monkeypatch):
    monkeypatch.setattr("cloudrel.prometheus.client.PAUSES", (0.0, 0.0))
    monkeypatch.setenv("TOKEN", TOKEN + "\n")
    with StandIn(url) as server:
        yield server
