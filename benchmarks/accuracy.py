"""The accuracy of every method on labelled suites, through the real jobs and a real database, with default settings.

    python -m benchmarks.accuracy --data DIR [SUITE...]

Labels only measure. A service or case that a method skipped counts as zero.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import scratch_fleet
from benchmarks.suites import SPLIT, Labelled, add_data_argument, read_suite
from cloudrel.evaluation.measures import hit_at, measure_detection, recall_at
from cloudrel.files import read_topology
from cloudrel.jobs.incidents.diagnosis import diagnose_window
from cloudrel.jobs.reading.ingestion import ingest_calls, ingest_files
from cloudrel.jobs.running.fleet import Fleet
from cloudrel.jobs.service import ServiceJob
from cloudrel.series.panel import runs
from cloudrel.warehouse.database import Session

SCORES = "select method, ts, score, is_anomaly from cloudrel.scores where service = %(service)s"
INCIDENTS = "select * from cloudrel.incidents where status = 'open' order by priority desc"


def detection(session: Session, service: Labelled) -> Iterator[dict[str, object]]:
    rows = pd.DataFrame(session.execute(SCORES, {"service": service.panel.service}))
    for method, scored in rows.groupby("method"):
        steps = scored.set_index("ts").reindex(service.panel.times[service.split :])
        score, flagged = np.nan_to_num(steps.score.to_numpy(float)), steps.is_anomaly.eq(True).to_numpy()
        found = asdict(measure_detection(service.truth, score, flagged, service.panel.steps_per_day))
        yield {"method": method} | {name: found[name] for name in ("ap", "event_f1", "false_per_day")}


def morning(session: Session, services: list[Labelled]) -> dict[str, float]:
    """The list that a person reads, most urgent first. In `list_ap`, only an event's first incident earns credit."""
    events = [
        (each.panel.service, *(each.panel.time_at(each.split + row) for row in rows))
        for each in services
        for rows in runs(each.truth)
    ]
    touches = np.array(
        [
            [row.service == service and row.started_at < end and row.ended_at > start for service, start, end in events]
            for row in session.execute(INCIDENTS)
        ]
    ).reshape(-1, len(events))
    news = (touches & (touches.cumsum(axis=0) == 1)).any(axis=1)
    list_ap = (news.cumsum() / np.arange(1, len(news) + 1))[news].sum() / len(events)
    return {"precision": touches.any(axis=1).mean(), "recall": touches.any(axis=0).mean(), "list_ap": list_ap}


def causes(fleet: Fleet, session: Session, service: Labelled) -> Iterator[dict[str, object]]:
    job = ServiceJob(fleet.settings, fleet.database, session, service.panel.service)
    for case in service.cases.itertuples():
        alarm, true = (case.alarm_component or None, case.alarm_metric or None), set(case.causes.split("|"))
        for method, ranking in diagnose_window(job, case.start, case.end, *alarm, top=None).items():
            names = [f"{c.component}/{c.metric}" if case.level == "series" else getattr(c, case.level) for c in ranking]
            hits = {"hit1": hit_at(names, true, 1), "hit3": hit_at(names, true, 3)}
            recalls = {"r_precision": recall_at(names, true, len(true)), "recall10": recall_at(names, true, 10)}
            yield {"method": method} | hits | recalls


def measure(folder: Path) -> None:
    services = list(read_suite(folder))
    with_events = [service for service in services if service.truth.any()]
    with scratch_fleet() as fleet, fleet.database.session() as session:
        ingest_files(fleet.database, [folder / "metrics.parquet"])
        if (folder / "topology.csv").exists():
            ingest_calls(fleet.database, read_topology(folder / "topology.csv"))
        if with_events and (failures := [run for done in fleet.run(fleet.plan(SPLIT)) for run in done.failures]):
            raise SystemExit(f"{folder.name}: {failures[0]}")
        detected = [row for service in with_events for row in detection(session, service)]
        if with_events:
            print(f"\n{folder.name}, the morning list: {pd.Series(morning(session, services)).round(3).to_dict()}")
        ranked = [row for service in services for row in causes(fleet, session, service)]
    for rows, expected in ((detected, len(with_events)), (ranked, sum(len(service.cases) for service in services))):
        if rows:
            print(f"\n{folder.name}\n{(pd.DataFrame(rows).groupby('method').sum() / expected).round(3)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_argument(parser)
    parser.add_argument("suites", nargs="*")
    args = parser.parse_args()
    for name in args.suites or sorted(path.parent.name for path in args.data.glob("*/metrics.parquet")):
        measure(args.data / name)


if __name__ == "__main__":
    main()
