"""The change events around a service's trouble, the rollouts that its pods' names show among them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from cloudrel.causes.events import ROLLOUT, Event, reach
from cloudrel.jobs.incidents.comparison import Comparison
from cloudrel.jobs.reading.layout import Layout
from cloudrel.jobs.service import ServiceJob
from cloudrel.series.resample import DAY, floor
from cloudrel.series.workloads import generation
from cloudrel.warehouse import change_events


def note_rollouts(job: ServiceJob, layout: Layout, start: pd.Timestamp, end: pd.Timestamp) -> None:
    """A generation of pods that first reports in the window, in a workload that was there before it."""
    if not layout.folds:
        return
    grid = job.data.grid(layout.step, floor(start - DAY, layout.step), end)
    firsts: dict[str, dict[str, int]] = defaultdict(dict)
    for key, row in zip(grid.keys, (~np.isnan(grid.values)).argmax(axis=0).tolist(), strict=True):
        if name := generation(key.component):
            own = firsts[layout.workload_of(key.component)]
            own[name] = min(own.get(name, row), row)
    rows = [
        (job.name, workload, time, ROLLOUT, name, None)
        for workload, own in firsts.items()
        for name, row in own.items()
        if row > min(own.values()) and (time := grid.start + row * layout.step) >= start
    ]
    change_events.replace_rollouts(job.session, job.name, start, end, rows)


def events_around(job: ServiceJob, seen: Comparison) -> list[Event]:
    """A workload's event stands once for each of its pods."""
    panel = seen.panel
    pods = defaultdict(set)
    for key, origin in zip(panel.keys, seen.origins, strict=True):
        pods[origin.component].add(key.component)
    start, end = panel.time_at(seen.start), panel.time_at(seen.stop + 1)
    found = change_events.between(job.session, job.name, start - reach(panel.step) - (end - start), end)
    # In a service without components, whatever an event calls its part is all that there is.
    whole = not any(panel.components)
    return [
        event._replace(component="" if whole else name)
        for event in found
        for name in sorted(pods.get(event.component, ()) if event.component else ()) or [event.component]
    ]
