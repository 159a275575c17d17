"""A night, a week's training and a forecast for a simulated fleet at one-minute steps, with every method.

One service is trained, and the others get copies of its models and data with faults of their own: training a
hundred would take an hour, and change nothing about the cost of scoring them.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from benchmarks.harness import CLOUDREL, Cost, best_seconds, cost_of, scratch_fleet, show
from cloudrel.airflow.environment import run_dag_once
from cloudrel.demo.fleet import fault, simulate_service
from cloudrel.jobs.reading.ingestion import ingest_panels
from cloudrel.jobs.running.fleet import Fleet
from cloudrel.series import Panel

NIGHT = pd.Timestamp("2026-02-04", tz="UTC")
MINUTE, HOUR, DAY = pd.Timedelta(minutes=1), pd.Timedelta(hours=1), pd.Timedelta(days=1)
KINDS = ("spike", "cascade", "noisy_neighbour")
RESULTS = "scores, windows, memories, findings, near_misses, incidents"


def service(name: str, history_days: int, days: int, number: int = 0) -> Panel:
    """Every other service has a fault each night."""
    faults = [fault("model", KINDS[number % 3], NIGHT + day * DAY + (2 + number % 20) * HOUR) for day in range(days)]
    panel = simulate_service("model", NIGHT - 21 * DAY, 21 + days, MINUTE, faults=faults if number % 2 else [])
    return replace(panel.between(NIGHT - history_days * DAY, panel.end), service=name)


def weekly_training(fleet: Fleet) -> None:
    ingest_panels(fleet.database, [service("model", 21, 0)])
    first = cost_of([CLOUDREL, "train", "--to", (NIGHT - 7 * DAY).isoformat()], fleet)
    weekly = cost_of([CLOUDREL, "train", "--to", NIGHT.isoformat()], fleet)
    show("First training, 20 series x 14 days", f"{first.cpu_seconds:.0f} CPU-s")
    show("Weekly training", f"{weekly.cpu_seconds:.0f} CPU-s, {weekly.peak_megabytes:.0f} MB", "120 CPU-s")
    show_stages(fleet, f"stage = 'train' and window_end = '{NIGHT}'")


def add_copies(fleet: Fleet, names: Sequence[str], days: int) -> None:
    ingest_panels(fleet.database, (service(name, 8, days, number) for number, name in enumerate(names)))
    with fleet.database.session() as session:
        session.execute(
            """insert into cloudrel_data.models
               select (jsonb_populate_record(m, jsonb_build_object('service', name))).*
               from cloudrel_data.models m, unnest(%(names)s) as name where m.service = 'model'""",
            {"names": list(names)},
        )
        session.execute("vacuum analyze")


def forget_results(fleet: Fleet) -> None:
    with fleet.database.session() as session:
        session.execute(f"truncate {', '.join(f'cloudrel_data.{table}' for table in RESULTS.split(', '))} cascade")
        session.execute("checkpoint")


def naming(names: Sequence[str]) -> list[str]:
    return [part for name in names for part in ("--service", name)]


def night(fleet: Fleet, names: Sequence[str], days: int = 1) -> Cost:
    forget_results(fleet)
    window = ["--from", NIGHT.isoformat(), "--to", (NIGHT + days * DAY).isoformat()]
    return cost_of([CLOUDREL, "run", *window, *naming(names)], fleet)


def show_stages(fleet: Fleet, condition: str) -> None:
    with fleet.database.session() as session:
        query = f"select stage, method, avg(seconds) as seconds from cloudrel.runs where {condition} group by 1, 2"
        for row in sorted(session.execute(query)):
            show(f"  {row.stage} {row.method}", f"{row.seconds:.2f} s per service")


def show_growth(what: str, small: Cost, large: Cost) -> None:
    memory = f"{large.peak_megabytes / small.peak_megabytes:.2f}x the memory, {large.peak_megabytes:.0f} MB"
    show(f"Ten times the {what}", f"{large.seconds / small.seconds:.1f}x the time, {memory}", "12x, 1.5x, 2,000 MB")


def night_under_airflow(fleet: Fleet, names: Sequence[str], alone: Cost) -> None:
    def seconds(at: pd.Timestamp) -> float:
        conf = {"services": list(names), "workers": None}  # Without a scheduler, tasks run one after another.
        return best_seconds(lambda: run_dag_once(fleet.settings, fleet.database.url, "cloudrel_nightly", at, conf), 1)

    seconds(NIGHT - 400 * DAY)  # creates Airflow's own database
    start_up = seconds(NIGHT - 399 * DAY)  # a night without data
    forget_results(fleet)
    ratio = (seconds(NIGHT + DAY) - start_up) / alone.seconds
    show("The same night under Airflow", f"{ratio:.2f}x, plus {start_up:.0f} s of start-up", "1.3x")


def pyod_night(fleet: Fleet, names: Sequence[str], services: int) -> None:
    """What a team would write by hand: one detector per series over five-step windows, fed by read_sql."""
    from numpy.lib.stride_tricks import sliding_window_view
    from pyod.models.knn import KNN
    from pyod.models.pca import PCA

    query = """select ts, component, metric, value
               from cloudrel_data.samples join cloudrel_data.series using (series_id)
               where service = %(name)s and ts >= %(start)s and ts < %(end)s"""
    for method in (PCA, KNN):
        scoring = 0.0
        for name in names:
            frames = []
            for start, end in ((NIGHT - 7 * DAY, NIGHT), (NIGHT, NIGHT + DAY)):
                began = time.perf_counter()
                rows = pd.read_sql(query, fleet.database.engine, params={"name": name, "start": start, "end": end})
                frames.append(rows.pivot(index="ts", columns=["component", "metric"], values="value"))
            scoring += time.perf_counter() - began  # Only the night's read counts; the models are trained.
            for key in frames[0]:
                history, tonight = (sliding_window_view(frame[key].to_numpy(), 5) for frame in frames)
                detector = method().fit(history)
                scoring += best_seconds(partial(detector.decision_function, tonight), 1)
        estimate = scoring / len(names) * services / 2
        show(
            f"PyOD's {method.__name__} per series: read and score, store nothing",
            f"{estimate:.0f} s on two cores, from {len(names)} services",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--services", type=int, default=100)
    size = parser.parse_args().services
    names, long_names = [f"service-{number:03}" for number in range(size)], [f"long-{number}" for number in range(4)]
    with scratch_fleet() as fleet:
        weekly_training(fleet)
        add_copies(fleet, names, days=1)
        whole = night(fleet, names)
        show(f"A night for {size} services", f"{whole.seconds:.0f} s", "180 s for 100")
        show_stages(fleet, "stage in ('score', 'diagnose')")
        forecasts = cost_of([CLOUDREL, "anticipate", "--at", (NIGHT + 12 * HOUR).isoformat(), *naming(names)], fleet)
        show(f"Anticipating for {size} services", f"{forecasts.seconds:.0f} s", "60 s for 100")
        show_growth("services", night(fleet, names[: size // 10]), whole)
        night_under_airflow(fleet, names, whole)
        pyod_night(fleet, names[:2], size)
        add_copies(fleet, long_names, days=10)
        show_growth("days", night(fleet, long_names), night(fleet, long_names, days=10))


if __name__ == "__main__":
    main()
