"""Which period a DAG run is for."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

DAY = timedelta(days=1)


def given_time(context: Mapping[str, Any], name: str) -> datetime | None:
    """A time among the run's parameters, in UTC unless it has an offset."""
    if not (text := context["params"].get(name)):
        return None
    time = datetime.fromisoformat(text)
    return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)


def run_moment(context: Mapping[str, Any]) -> datetime:
    """A run that was triggered by hand without a date, or by an asset, has no logical date and no interval."""
    return _plain(context.get("logical_date") or context["dag_run"].run_after)


def night_window(context: Mapping[str, Any], lateness: timedelta) -> tuple[datetime, datetime]:
    """The parameters `from` and `to`; else the run's data interval; else the last day whose late data is in."""
    start, end = given_time(context, "from"), given_time(context, "to")
    if start:
        return start, end or start + DAY
    if end:
        return end - DAY, end
    start, end = context.get("data_interval_start"), context.get("data_interval_end")
    run = context["dag_run"]
    # `airflow dags trigger --logical-date` gives the interval of the moment at which it was called, not of that date.
    if (
        run.run_type == "manual"
        and context.get("logical_date")
        and end
        and _plain(end) == _midnight(_plain(run.run_after))
        and start == end - DAY
    ):
        end = _midnight(run_moment(context))
        return end - DAY, end
    if start and end and start < end:
        return _plain(start), _plain(end)
    end = _midnight(run_moment(context) - lateness)
    return end - DAY, end


def history_end(context: Mapping[str, Any]) -> datetime:
    """A midnight, so that the next nightly window starts where the new models' history ends."""
    return given_time(context, "to") or _midnight(run_moment(context))


def _plain(time: datetime) -> datetime:
    """Airflow gives pendulum's times, which lose a standard-library zone when a duration is added to them."""
    return datetime.fromtimestamp(time.timestamp(), UTC)


def _midnight(time: datetime) -> datetime:
    return time.replace(hour=0, minute=0, second=0, microsecond=0)
