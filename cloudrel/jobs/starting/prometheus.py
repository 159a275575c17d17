"""Finds the presets that fit a Prometheus, and drafts queries for its other metrics."""

from __future__ import annotations

import re
from collections.abc import Collection
from datetime import datetime, timedelta

from cloudrel.errors import InputError
from cloudrel.jobs.starting.draft import Draft
from cloudrel.prometheus import PRESETS, PrometheusSource
from cloudrel.prometheus.presets import gauge, quantile, rate
from cloudrel.settings import SourceSettings
from cloudrel.wording import count, names

# What the presets stand for, and what every client library or Prometheus itself adds.
_COMMONPLACE = re.compile(
    r"(node|container|machine|cadvisor|kube\w*|apiserver|go|process|python|promhttp|prometheus|scrape|net_conntrack)_.*"
    r"|http_(server_)?request.*|.*_(created|info|sum)|up|ALERTS.*"
)
_EVERYTHING = {"any": "{$service}"}
_MOST_QUERIES = 20
_MINUTES = (1, 2, 3, 5, 10, 15, 30, 60)


def draft_prometheus(url: str, written_url: str, token: str | None) -> Draft:
    draft = Draft()

    def source(**what: object) -> PrometheusSource:
        return PrometheusSource("prometheus", SourceSettings.model_validate({"prometheus": url, "token": token} | what))

    def begin(name: str, found: PrometheusSource, last: datetime, subject: str) -> str:
        services = sorted(found.services(last - timedelta(days=1), last + timedelta(minutes=1)))
        section = draft.source(name, f"{subject} {names(services, 6)}.")
        draft.set("prometheus", written_url)
        if token:
            draft.set("token", token, "It comes from the environment.")
        draft.set(
            "labels",
            {"service": found.queries.service_label, "component": found.queries.component_labels},
            "A service gets models and incidents of its own; its components are its hosts or pods.",
        )
        draft.set("interval", f"{_interval(found, last)}min", "The step. It must be at least the scrape interval.")
        draft.set("selector", 'env="prod"', "Read only the series that match.", is_on=False)
        return section

    for name, preset in PRESETS.items():
        if last := (found := source(preset=name)).last_scrape():
            begin(name, found, last, f"The preset {name!r} fits")
            draft.set("preset", name)
            draft.metrics += preset.queries
    has_preset = bool(draft.found)

    everything = source(queries=_EVERYTHING)
    metrics = everything.metric_names()
    own = _own_queries(metrics)
    queries = dict(list(own.items())[:_MOST_QUERIES])
    if queries and has_preset:
        draft.found.append(f"Left out, with example queries in the file: {names(list(own), 6)}.")
        draft.lines.append("")
        draft.remark("No preset reads these. Add those that matter to a source, as [sources.NAME.queries]:")
    elif queries and (last := (found := source(queries=queries)).last_scrape()):
        section = begin("prometheus", found, last, f"No preset fits, so it reads {count(len(queries), 'metric')} of")
        draft.lines += [
            "",
            "# $service picks one service's series, and $labels are the labels above.",
            f"[{section}.queries]",
        ]
        draft.metrics += queries
    elif not has_preset:
        raise InputError(
            f"{everything.client.address} has nothing to watch: no series with a label 'job' fits a preset "
            "or is your own"
        )
    for name, query in queries.items():
        draft.set(name, query, is_on=not has_preset)
    if len(own) > len(queries):
        draft.remark(f"There are also {names(list(own)[len(queries) :], 12)}.")
    return draft


def _own_queries(metrics: Collection[str]) -> dict[str, str]:
    queries = {}
    for metric in sorted(metrics):
        stem, _, suffix = metric.rpartition("_")
        if _COMMONPLACE.fullmatch(metric) or not re.fullmatch(r"[a-zA-Z_:][\w:]*", metric, re.ASCII):
            continue
        if suffix == "bucket":
            queries[f"{stem}_p95"] = quantile(0.95, stem)
        elif suffix == "total" or (suffix == "count" and f"{stem}_sum" in metrics):
            queries[f"{stem}_per_second"] = rate(metric)
        else:
            # The quantiles of a summary do not add up.
            queries[metric] = gauge(metric, combine="max" if f"{metric}_sum" in metrics else "sum")
    return queries


def _interval(source: PrometheusSource, last: datetime) -> int:
    """In minutes: the shortest that holds a scrape of the slowest service."""
    seconds = source.slowest_scrape(last)
    return next((minutes for minutes in _MINUTES if 60 * minutes >= 0.9 * seconds), 60)
