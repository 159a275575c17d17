from datetime import timedelta
from types import SimpleNamespace

import pendulum
import pytest

from cloudrel.airflow.windows import history_end, night_window


def at(day, hour=0, minute=0):
    return pendulum.datetime(2026, 2, day, hour, minute)  # as Airflow gives them


def context(run_after, params=None, run_type="manual", **keys):
    return {"params": params or {}, "dag_run": SimpleNamespace(run_after=run_after, run_type=run_type), **keys}


@pytest.mark.parametrize(
    ("run", "window"),
    [
        (context(at(9), logical_date=at(3), data_interval_start=at(3), data_interval_end=at(4)), (at(3), at(4))),
        (
            context(at(9), logical_date=at(4, 9), data_interval_start=at(4, 9), data_interval_end=at(4, 9)),
            (at(3), at(4)),
        ),
        (
            context(at(9), {}, "scheduled", logical_date=at(8), data_interval_start=at(8), data_interval_end=at(9)),
            (at(8), at(9)),
        ),
        (context(at(9, 15), logical_date=at(4), data_interval_start=at(8), data_interval_end=at(9)), (at(3), at(4))),
        (context(at(9, 15)), (at(8), at(9))),
        (context(at(9, 0, 20)), (at(7), at(8))),
        (context(at(9), {"from": "2026-02-01T02:00+02:00", "to": "2026-02-05"}), (at(1), at(5))),
        (context(at(9), {"from": "2026-02-01"}), (at(1), at(2))),
    ],
    ids=[
        "an interval",
        "zero-width interval",
        "scheduled",
        "a date from the command line",
        "dateless",
        "dateless before late data is in",
        "given",
        "one end",
    ],
)
def test_night_window(run, window):
    start, end = night_window(run, timedelta(hours=1))
    assert (start, end) == window
    assert end + timedelta(hours=1) > start


def test_training_ends_where_the_next_night_begins():
    assert history_end(context(at(9), logical_date=at(8, 4))) == at(8)
    assert history_end(context(at(9, 15))) == at(9)
