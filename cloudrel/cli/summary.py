"""How a job over many services looks while it runs, and when it has ended."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC
from typing import TYPE_CHECKING

import typer

from cloudrel.cli.output import note, progress_bar, say
from cloudrel.wording import count, duration, moment

if TYPE_CHECKING:
    from cloudrel.jobs.service import Outcome
    from cloudrel.warehouse.database import Row

_MOST_INCIDENTS = 25
_MOST_NAMES = 3
_MOST_NOTES = 20


def follow(outcomes: Iterable[Outcome], verb: str, total: int) -> list[Outcome]:
    """Wait for the outcomes behind a progress bar, then show their notes."""
    done: list[Outcome] = []
    with progress_bar() as progress:
        bar = progress.add_task(f"{verb} {count(total, 'service')}", total=total)
        for outcome in outcomes:
            done.append(outcome)
            progress.update(bar, advance=1, description=f"{verb} {len(done)}/{total}")
            if progress.disable:
                note(f"{verb} {len(done)}/{total}: {outcome.service}")
    done.sort(key=lambda outcome: outcome.service)
    _note_by_text((outcome.service, text) for outcome in done for text in outcome.notes)
    return done


def note_skips(outcomes: Sequence[Outcome]) -> None:
    skips = ((outcome.service, run) for outcome in outcomes for run in outcome.runs if run.status == "skipped")
    _note_by_text((service, f"skipped {run.method}: {run.reason}") for service, run in skips)


def exit_if_failed(outcomes: Sequence[Outcome], problems: Sequence[str] = ()) -> None:
    failures = [(outcome.service, run) for outcome in outcomes for run in outcome.failures]
    _note_by_text((service, f"FAILED to {run.stage} {run.method}: {run.reason}") for service, run in failures)
    for problem in problems:
        note(f"FAILED: {problem}")
    if failures or problems:
        raise typer.Exit(1)


def _note_by_text(remarks: Iterable[tuple[str, str]]) -> None:
    """One line for all the services that have the same thing to say."""
    services: dict[str, dict[str, None]] = defaultdict(dict)
    for service, text in remarks:
        services[text][service] = None
    for text, names in list(services.items())[:_MOST_NOTES]:
        note(f"{', '.join(names) if len(names) <= _MOST_NAMES else count(len(names), 'service')}: {text}")
    if len(services) > _MOST_NOTES:
        note(f"... and {len(services) - _MOST_NOTES:,} more; see the view cloudrel.runs")


def print_incidents(incidents: Sequence[Row]) -> None:
    """The most urgent first, each with its likeliest cause."""
    shown = [row for row in incidents if row.status in ("open", "confirmed")]
    shown.sort(key=lambda row: (-row.priority, row.started_at.astimezone(UTC)))
    quiet = f", and {len(incidents) - len(shown):,} suppressed or dismissed" if len(shown) < len(incidents) else ""
    say(f"{count(len(shown), 'incident') if shown else 'No incidents'}{quiet}.")
    for row in shown[:_MOST_INCIDENTS]:
        when = f"{moment(row.started_at)} UTC for {duration(row.ended_at - row.started_at)}"
        when += "" if row.ending else ", and going on"
        say()
        say(f"{row.severity:<8}  {row.service}  {when}  {row.incident_id}")
        say(f"{'':<8}  {row.summary}{f' [{row.label}]' if row.label else ''}")
    if len(shown) > _MOST_INCIDENTS:
        say()
        say(f"... and {len(shown) - _MOST_INCIDENTS:,} more in the view cloudrel.incidents")


def print_trends(trends: Sequence[Row]) -> None:
    if shown := [row for row in trends if row.status == "open"]:
        say()
        say(f"{count(len(shown), 'trend')}.")
    for row in shown[:_MOST_INCIDENTS]:
        say()
        say(f"{row.kind:<10}  {row.service}  {row.trend_id}")
        say(f"{'':<10}  {row.summary}")
    if len(shown) > _MOST_INCIDENTS:
        say()
        say(f"... and {len(shown) - _MOST_INCIDENTS:,} more in the view cloudrel.trends")
