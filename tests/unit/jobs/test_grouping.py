from itertools import groupby, pairwise
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cloudrel.jobs.incidents.grouping import Span, find_spans, inherited_ids
from cloudrel.warehouse.windows import Timeline

# Per step: not scored, quiet, flagged, or without data.
STEPS = st.text("_.AS", max_size=60)


def timeline(steps):
    marks = np.array(list(steps), str)
    return Timeline(marks != "_", np.zeros(len(marks)), np.ones(len(marks)), marks == "A", np.isin(marks, [".", "A"]))


def spans_of(steps):
    return [Span(*span) for span in find_spans(timeline(steps), 2, 4)]


@given(STEPS)
def test_spans_equal_a_plain_walk_over_the_steps(steps):
    expected, start = [], 0
    for mark, run in groupby(steps):
        stop = start + len(list(run))
        may_be_late = steps[stop : stop + 1] in ("", "_")
        if mark == "A" or (mark == "S" and stop - start >= (4 if may_be_late else 2)):
            expected.append(("anomaly" if mark == "A" else "silence", start, stop))
        start = stop
    assert spans_of(steps) == expected
    assert all(one.ended_at <= other.started_at for one, other in pairwise(spans_of(steps)))


@given(STEPS, STEPS, st.randoms(use_true_random=False))
def test_pinned_ids_go_to_overlapping_incidents_once_and_stay_where_nothing_moved(before, after, chance):
    old = [
        SimpleNamespace(
            incident_id=f"old-{span.started_at}", is_pinned=chance.random() < 0.7, verdict=None, **span._asdict()
        )
        for span in spans_of(before)
    ]
    spans = spans_of(after)
    heirs = {kept: span for kept, span in zip(inherited_ids(spans, old), spans, strict=True) if kept}
    assert len(heirs) == len(list(filter(None, inherited_ids(spans, old))))
    for row in old:
        if row.incident_id in heirs:
            assert row.is_pinned
            assert heirs[row.incident_id].overlaps(row)
        unmoved = [span for span in spans if (span.kind, span.started_at) == (row.kind, row.started_at)]
        if row.is_pinned and unmoved:
            assert heirs[row.incident_id] == unmoved[0]
