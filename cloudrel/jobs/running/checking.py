"""Says what a run would find, and what it would skip, without changing anything."""

from __future__ import annotations

import fnmatch
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cloudrel.detectors import create
from cloudrel.jobs.reading.data import LOOKBACK
from cloudrel.jobs.running.planning import EmptyWindow, Planner
from cloudrel.jobs.service import ServiceJob
from cloudrel.jobs.training.history import read_history
from cloudrel.series import Panel
from cloudrel.settings import ServiceSettings, Settings
from cloudrel.settings.loading import settings_file
from cloudrel.settings.service import matches
from cloudrel.warehouse.database import Database
from cloudrel.warehouse.schema import describe_server
from cloudrel.wording import count, duration, moment


def check_setup(settings: Settings, database: Database) -> list[tuple[str, str, str]]:
    """Rows of a subject, a status and what was found. A source that cannot be read raises its error."""
    rows = [("settings", "ok", str(settings_file() or "no file; using the defaults"))]
    with database.session() as session:
        server = describe_server(session)
        timescale = f"TimescaleDB {server.timescaledb}" if server.timescaledb else "no TimescaleDB"
        rows.append(("database", "ok", f"{database}: Postgres {server.version}, {timescale}"))
        planner = Planner(settings, database, session)
        try:
            end = planner.end_of_data()
        except EmptyWindow:
            return rows
        services: set[str] = set()
        for source in planner.sources.each:
            services |= (found := source.services(end - LOOKBACK, end))
            if found:
                rows.append((source.name, "ok", count(len(found), "service")))
        for table in planner.sources.tables:
            extent = table.extent(None, end - LOOKBACK, end)
            empty = f"no row in the four weeks before {moment(end)} UTC has both a service and a time"
            rows += [(table.name, "warning", text) for text in (table.warnings(extent[1]) if extent else [empty])]
    unused = [
        pattern for pattern in settings.services if pattern not in services and not fnmatch.filter(services, pattern)
    ]
    rows += [("settings", "warning", f"[services.{pattern!r}] matches no service") for pattern in unused]
    off = sorted(name for name in services if not settings.for_service(name).enabled)
    return rows + [("settings", "skipped", f"{name} is not enabled") for name in off]


def check_service(job: ServiceJob, end: pd.Timestamp) -> list[tuple[str, str, str]]:
    layout = job.layout_at(end, end)
    history = layout and read_history(job, layout, end.ceil(layout.step))
    if not layout or not history or not history.panel.keys:
        return [("data", "skipped", f"there is no recent data before {moment(end)} UTC")]
    panel, grid = history.panel, job.data.grid(layout.step, history.start, history.end)
    filled = np.count_nonzero(~np.isnan(panel.values)) / panel.values.size
    size = f"{count(len(panel.keys), 'series')} every {duration(layout.step)}"
    rows = [("data", "ok", f"{size}, {duration(panel.end - panel.start)} of history, {filled:.0%} complete")]
    if history.end - panel.end > job.settings.lateness:
        rows.append(("data", "warning", f"nothing was reported after {moment(panel.end)} UTC"))
    if unusable := int(grid.unusable.sum()):
        rows.append(("data", "warning", f"{count(unusable, 'NULL, NaN or infinite value')} will count as missing"))
    if history.layout.counters:
        rows.append(("counters", "ok", f"turned into rates: {', '.join(sorted(history.layout.counters))}"))
    if panel.edges and not any({*edge} <= {*panel.components} for edge in panel.edges):
        rows.append(("topology", "warning", "no call joins two components that have data"))
    rows += [(setting, "warning", f"{pattern!r} matches no series") for setting, pattern in _unmatched(job.own, panel)]
    known = job.models_at(history.end, layout)
    for method in job.methods(None):
        reason = history.why_not(create(method, job.options(method)))
        if method in known:
            rows.append(
                (method, "ok", f"version {known[method].version}, trained to {moment(known[method].trained_to)}")
            )
        else:
            rows.append((method, "skipped", reason) if reason else (method, "ok", "a run would train it"))
    return rows


def _unmatched(own: ServiceSettings, panel: Panel) -> Iterator[tuple[str, str]]:
    metrics = [("", key.metric) for key in panel.keys]  # A metric is a counter in all components or in none.
    for setting, patterns, keys in (
        ("alarm", [own.alarm] if own.alarm else [], panel.keys),
        ("key_series", own.key_series, panel.keys),
        ("direction", [] if isinstance(own.direction, str) else list(own.direction), panel.keys),
        ("counters", own.counters, metrics),
        ("gauges", own.gauges, metrics),
    ):
        yield from ((setting, pattern) for pattern in patterns if not any(matches(key, [pattern]) for key in keys))
