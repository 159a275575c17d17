"""A team's simulated history in Prometheus, and the settings that read it."""

import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from cloudrel.prometheus import PrometheusSource
from cloudrel.settings import SourceSettings
from tests.support import DAY, HOUR, MINUTE, STEP

END = pd.Timestamp.now("UTC").floor("D") - 2 * DAY
NIGHT, BEGIN, FAULT = END - DAY, END - 9 * DAY, END - 10 * HOUR
ALWAYS = datetime(1970, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)
SECOND = pd.Timedelta(seconds=1)
TOKEN = "s3cr3t/t0ken+x"
ODD = 'a "b"\\ $labels} é'
DEPTH = {"depth": "queue_depth{$service}"}


def scrapes(start, end, every=MINUTE):
    """Seven seconds into each interval."""
    return np.arange(int(start.timestamp()) + 7, int(end.timestamp()), int(every.total_seconds()))


def history():
    random, found = np.random.default_rng(0), {}
    times = scrapes(BEGIN, END, STEP)
    wave, is_bad = 1 + 0.3 * np.sin(times / 86_400 * 2 * np.pi), abs(times - FAULT.timestamp() - 1800) < 1800
    for instance in ("web-1", "web-2"):
        own = f'job="shop",instance="{instance}"'
        good = random.poisson(6000 * wave)
        failed = random.poisson(np.where(is_bad & (instance == "web-2"), 900, 15))
        found[f'http_requests_total{{{own},code="200"}}'] = times, good.cumsum()
        found[f'http_requests_total{{{own},code="500"}}'] = times, failed.cumsum()
        for bound, share in (("0.1", 0.5), ("0.2", 1), ("+Inf", 1)):
            found[f'http_request_duration_seconds_bucket{{{own},le="{bound}"}}'] = times, (good * share).cumsum()

    # Each value is its own time, so that a misplaced one shows.
    times = scrapes(BEGIN + 3 * HOUR, END - 5 * HOUR)
    found['queue_depth{job="queue",instance="q",topic="mail"}'] = times, times
    times = scrapes(END - 200 * DAY, END - 200 * DAY + HOUR)
    found['queue_depth{job="gone",instance="q"}'] = times, times

    times = scrapes(END - HOUR, END)
    steady = times - times[0]
    found[f"queue_depth{{job={json.dumps(ODD, ensure_ascii=False)}}}"] = times, times
    found['http_server_requests_seconds_count{job="java",instance="j",status="200"}'] = times, 2 * steady
    found['http_server_requests_seconds_bucket{job="java",instance="j",le="1"}'] = times, 0 * steady
    found['http_server_requests_seconds_bucket{job="java",instance="j",le="+Inf"}'] = times, 0 * steady
    for status, rate in (("200", 3), ("503", 1)):
        own = f'job="otel",instance="o",http_response_status_code="{status}"'
        found[f"http_server_request_duration_seconds_count{{{own}}}"] = times, rate * steady
    for image, size in (("app", 1), ("sidecar", 1), ("", 2)):
        own = f'{{job="kubelet",namespace="prod",pod="api-1",image="{image}"}}'
        found["container_memory_working_set_bytes" + own] = times, 0 * steady + 100 * size
        for name, rate in {
            "cpu_usage_seconds": 0.25,
            "cpu_cfs_periods": 10,
            "cpu_cfs_throttled_periods": 1,
            "network_receive_bytes": 30,
            "network_transmit_bytes": 40,
        }.items():
            found[f"container_{name}_total{own}"] = times, rate * size * steady
    return found


def source(url, **settings):
    settings = settings if "preset" in settings else {"queries": DEPTH} | settings
    return PrometheusSource("team", SourceSettings.model_validate({"prometheus": url} | settings))


def last_values(found):
    return {str(key): pytest.approx(samples.values[-1]) for key, samples in found.items()}


def shop(url, **more):
    return {"prometheus": url, "preset": "requests", "interval": "5min", "selector": 'job="shop"'} | more
