"""Rankings with minutes of history, odd faults and change events. All data here is simulated."""

import numpy as np
import pytest

from cloudrel.causes import rank_causes, rival
from cloudrel.causes.events import ROLLOUT, Event, latest_before, nearest
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.workloads import fold, unfold, without_pod_suffix
from tests.support import MINUTE, T0

START, STOP = 12, 32
CALLS = (("web", "cart"), ("cart", "db"), ("web", "ads"))
USUAL = {"web/latency_ms": 200, "cart/latency_ms": 80, "db/latency_ms": 0.5, "ads/latency_ms": 30}


def service(added, usual=USUAL, edges=CALLS, seed=0):
    keys = tuple(SeriesKey(*name.split("/")) for name in usual)
    values = np.array(list(usual.values())) * (
        1 + 0.03 * np.random.default_rng(seed).standard_normal((STOP, len(keys)))
    )
    for name, amount in added.items():
        values[START:, list(usual).index(name)] += amount
    return Panel("shop", T0 - START * MINUTE, MINUTE, keys, values, edges)


def ranked(panel, *events, method="fused"):
    return rank_causes(panel, START, STOP, events=events)[method]


def change(component, minutes_before, description="v2"):
    return Event(f"chg-{component}", component, T0 - minutes_before * MINUTE, "release", description)


@pytest.mark.parametrize("edges", [CALLS, ()])
def test_a_steady_callee_that_feels_a_little_of_a_network_fault_is_not_its_cause(edges):
    panel = service({"web/latency_ms": 900, "cart/latency_ms": 1000, "db/latency_ms": 100}, edges=edges)
    assert ranked(panel, method="deviation")[0].component == "db"
    assert ranked(panel)[0].component == "cart"


@pytest.mark.parametrize("seed", range(3))
def test_packet_loss_that_strikes_some_steps_is_followed_to_its_source(seed):
    stalls = 400 * (np.random.default_rng(seed).random(STOP - START) < 0.3)
    first = ranked(service(dict.fromkeys(["web/latency_ms", "cart/latency_ms", "db/latency_ms"], stalls), seed=seed))[0]
    assert first.explanation.endswith("; spread db → cart → web")


@pytest.mark.parametrize("name", ["cart/latency_ms_to_db", "db/latency_ms_from_cart", "cart/db_latency_ms"])
def test_the_metric_of_a_call_blames_the_callee_under_either_end(name):
    usual = {"web/latency_ms": 200, "cart/latency_ms": 80, name: 20, "db/cpu": 30}
    assert ranked(service(dict.fromkeys(list(usual)[:3], 300), usual))[0].component == "db"


def test_a_killed_pod_stays_missing_and_a_replaced_one_does_not():
    names = [f"cart-7d9f8b6c5d-{own}/cpu" for own in ("x2x4z", "q7w9k", "m5n6p")]
    pods = service({}, dict.fromkeys(names, 40), ())
    pods.values[START:, 0] = pods.values[:START, 2] = np.nan
    assert not np.isnan(unfold(fold(pods, without_pod_suffix), pods, without_pod_suffix)[0].values).any()
    pods.values[:, 2] = np.nan
    panel = unfold(fold(pods, without_pod_suffix), pods, without_pod_suffix)[0]
    assert ranked(panel)[0].explanation.startswith(f"{names[0]} stopped reporting")


def test_of_several_changes_the_one_that_made_things_worse_comes_first():
    panel = service({"web/latency_ms": 300, "cart/latency_ms": 300})
    found = ranked(panel, change("cart", 4, "cart v2"), change("ads", 1), change("web", 2))
    assert "; began 4 minutes after the release 'cart v2'" in found[0].explanation
    assert [cause.change_event_id for cause in found if cause.component == "ads"] == [None]
    assert ranked(panel, change("cart", 600), change("cart", -10))[0].change_event_id is None


def test_a_change_settles_a_toss_up_but_not_one_for_the_better():
    usual = USUAL | {"ads/latency_ms": 80}
    panel = service({"cart/latency_ms": 300, "ads/latency_ms": 300}, usual)
    assert rival(ranked(panel)) is not None
    assert rival(ranked(service({"cart/latency_ms": 300, "web/latency_ms": 300}))) is None
    for name in ("cart", "ads"):
        found = ranked(panel, change(name, 3))
        assert found[0].component == name
    assert ranked(service({"cart/latency_ms": -60}), change("cart", 3))[0].change_event_id is None


def test_only_what_left_its_variation_has_moved_and_kpiroot_ranks_the_alarm_that_it_chose():
    panel = service({"ads/latency_ms": 300})
    assert [cause.component for cause in ranked(panel) if cause.moved] == ["ads"]
    assert ranked(panel)[0].explanation.startswith("ads/latency_ms rose from 3")
    assert ranked(panel, method="kpiroot")[0].component == "ads"
    alone = service({"ads/latency_ms": 2970}, {"ads/latency_ms": 30}, ())
    assert ranked(alone)[0].explanation.startswith("latency_ms rose from ")
    assert ranked(alone)[0].explanation.endswith(" ms to 3 s")


def test_grangers_test_puts_the_series_that_leads_above_the_one_that_moved_most():
    random = np.random.default_rng(0)
    load = np.append(np.zeros(200), 30 + 6 * random.standard_normal(100))
    values = 50 + np.column_stack([load, 3 * np.roll(load, 1) * (np.arange(300) > 0)]) + random.normal(0, 0.5, (300, 2))
    panel = Panel("host", T0, MINUTE, (SeriesKey("vm", "load"), SeriesKey("host", "load")), values)
    first = rank_causes(panel, 200, 300)["kpiroot"][0]
    assert (first.component, first.explanation.endswith("(Granger p < 0.001)")) == ("vm", True)


def test_an_exact_onset_takes_the_latest_change_before_it_and_a_rough_one_the_nearest():
    before, after = (Event(name, "", T0 + at * MINUTE, "release", "") for name, at in (("before", -30), ("after", 10)))
    assert (latest_before([before, after], T0, MINUTE), nearest([before, after], T0)) == (before, after)


def test_both_prefer_a_recorded_change_to_a_rollout_and_a_components_to_the_services():
    rollout = Event("rollout", "cart", T0, ROLLOUT, "")
    whole = Event("whole", "", T0 - 5 * MINUTE, "flag", "")
    own = Event("own", "cart", T0 - 9 * MINUTE, "release", "")
    for events in ([rollout, whole], [rollout, whole, own]):
        assert latest_before(events, T0, MINUTE) == nearest(events, T0) == events[-1]
