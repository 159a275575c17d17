import pandas as pd
import pytest

from cloudrel.series import SeriesKey
from cloudrel.verdict import Spell
from cloudrel.verdict.grouping import Problem, find_problems
from cloudrel.verdict.incidents import severity, urgency
from cloudrel.verdict.stories import Told, group_stories
from cloudrel.verdict.tuning import tuned_threshold

NOON, MINUTE, DAY = pd.Timestamp("2026-01-05 12:00", tz="UTC"), pd.Timedelta(minutes=1), pd.Timedelta(days=1)
CPU, ERRORS = SeriesKey("db", "cpu"), SeriesKey("api", "errors")


def incident(name, service, start, end, metric=None, kind="anomaly"):
    return Told(name, service, kind, NOON + start * MINUTE, NOON + end * MINUTE, [metric or name], MINUTE)


def problem(peak=2.0, minutes=10, kind="anomaly", series=(CPU,)):
    return Problem(kind, NOON, NOON + minutes * MINUTE, dict.fromkeys(series, 1.0), peak)


def spell(start, end, key=CPU, began=None, kind="anomaly", weight=1.0, peak=5.0):
    times = (NOON + minutes * MINUTE for minutes in (start if began is None else began, start, end))
    return Spell(kind, *times, {key: weight}, peak)


def spans(*spells):
    found = find_problems(spells, MINUTE)
    return [((each.started_at - NOON) // MINUTE, (each.ended_at - NOON) // MINUTE) for each in found]


@pytest.mark.parametrize(
    ("peak", "minutes", "breadth", "expected"),
    [
        (1.2, 3, 0.05, "low"),
        (1.2, 3, 1.0, "low"),
        (1.2, 300, 0.05, "medium"),
        (5, 3, 0.05, "medium"),
        (5, 30, 0.05, "high"),
        (5, 180, 0.5, "critical"),
    ],
)
def test_severity_follows_size_length_and_breadth(peak, minutes, breadth, expected):
    assert severity(problem(peak, minutes), breadth, MINUTE) == expected


def test_one_daily_row_is_not_a_long_incident():
    assert severity(problem(1.2, 1440), 0.05, DAY) == "low"
    assert [severity(problem(minutes=days * 1440, kind="silence"), 0, DAY) for days in (1, 3)] == ["medium", "high"]


def test_urgency_grows_with_size_length_breadth_symptom_and_importance():
    plain = urgency(problem(), False, 1)
    greater = [problem(peak=3), problem(minutes=600), problem(series=(CPU, ERRORS))]
    assert min(urgency(each, False, 1) for each in greater) > plain
    assert urgency(problem(), True, 1) > plain
    assert urgency(problem(), False, 3) == pytest.approx(3 * plain)


def test_the_parts_of_a_spell_are_one_problem_whatever_their_series():
    assert spans(spell(0, 10), spell(12, 30, ERRORS, began=0)) == [(0, 30)]


def test_faults_in_other_series_are_other_problems_even_if_they_overlap_or_follow_at_once():
    assert spans(spell(0, 60), spell(20, 30, ERRORS)) == [(0, 60), (20, 30)]
    assert spans(spell(0, 10), spell(11, 20, ERRORS)) == [(0, 10), (11, 20)]


def test_a_fault_that_flaps_is_one_problem_but_two_distant_blips_are_two():
    assert spans(*(spell(start, start + 2) for start in (0, 40, 80))) == [(0, 82)]
    assert spans(spell(0, 20), spell(50, 70)) == [(0, 70)]
    assert spans(spell(0, 2), spell(40, 42)) == [(0, 2), (40, 42)]
    assert len(spans(*(spell(start, start + 2) for start in (0, 70, 140)))) == 3


def test_a_gap_counts_once_its_parts_add_up_to_enough():
    first, second = (spell(start, start + 4, kind="gap", weight=6, peak=4) for start in (0, 4))
    assert (spans(first), spans(first, second)) == ([], [(0, 8)])


def test_a_story_follows_calls_and_is_named_after_its_earliest_incident():
    found = [incident("c", "web", 35, 50), incident("a", "db", 0, 10), incident("b", "api", 15, 30)]
    assert group_stories(found, [("web", "api"), ("api", "db")]) == {"a": "a", "b": "a", "c": "a"}


def test_a_later_incident_can_join_two_stories():
    found = [incident("a", "db", 0, 60), incident("b", "cache", 5, 60), incident("c", "api", 20, 30)]
    assert set(group_stories(found, [("api", "db"), ("api", "cache")]).values()) == {"a"}


def test_incidents_apart_in_time_or_without_a_call_are_separate_stories():
    found = [incident("a", "db", 0, 10), incident("b", "api", 60, 70), incident("c", "mail", 0, 70)]
    assert group_stories(found, [("api", "db")]) == {"a": "a", "b": "b", "c": "c"}
    assert group_stories([], []) == {}


def test_a_long_outage_does_not_take_in_whatever_its_callers_do_later():
    found = [incident("a", "db", 0, 3000), incident("b", "api", 900, 910)]
    assert group_stories(found, [("api", "db")]) == {"a": "a", "b": "b"}


@pytest.mark.parametrize(("kind", "metric"), [("anomaly", "latency"), ("silence", None)])
def test_like_incidents_that_begin_together_are_one_story_without_calls(kind, metric):
    storm = [incident(f"s{number}", f"service-{number}", number, 60, metric, kind) for number in range(5)]
    stories = group_stories([*storm, incident("own", "service-9", 2, 60, "cpu")], [])
    assert stories == {each.incident_id: "s0" for each in storm} | {"own": "own"}


def test_in_a_large_fleet_coincidences_are_no_story_and_a_storm_still_is():
    starts = pd.Series(range(-720, 720)).sample(150, replace=True, random_state=0)
    chance = [incident(f"c{number}", f"c{number}", start, start + 30, "cpu") for number, start in enumerate(starts)]
    assert len(set(group_stories(chance, []).values())) == len(chance)
    storm = [incident(f"s{number}", f"s{number}", 100, 130, "cpu") for number in range(24)]
    stories = group_stories(chance + storm, [])
    assert len({stories[each.incident_id] for each in storm}) == 1
    assert len(set(stories.values())) > 0.9 * len(chance)


def test_verdicts_raise_the_threshold_but_never_above_what_was_confirmed():
    assert tuned_threshold([], [1.1, 1.2]) is None
    assert tuned_threshold([], [1.1, 1.2, 1.3]) == pytest.approx(1.43)
    assert 1.3 < tuned_threshold([1.5], [1.1, 1.2, 1.3, 4]) < 1.5
    assert tuned_threshold([1.1], [1.1, 1.2, 1.3]) is None
    assert tuned_threshold([], [1.9, 1.95, 1.99, 30]) == 2
