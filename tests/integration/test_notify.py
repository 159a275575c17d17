"""Notifications, against a receiver on 127.0.0.1."""

import logging
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from benchmarks.results import DAY, MINUTE, NIGHT, add_calls, add_incident, add_warning
from cloudrel.jobs.publishing.notify import notify_incidents, notify_warnings
from cloudrel.jobs.running.checking import check_setup
from cloudrel.settings import Settings
from cloudrel.warehouse.feedback import give_verdict

SECRET = "s3cr3t-t0ken"


@pytest.fixture
def session(database):
    with database.session() as session:
        yield session


def routes(*given):
    return Settings(home="unused", notify=[{"url": route} if isinstance(route, str) else route for route in given])


def night(settings, database, day=0):
    return notify_incidents(settings, database, NIGHT + day * DAY, NIGHT + (day + 1) * DAY)


def told(receiver):
    """Each message's path, and the incidents that it names."""
    return [
        (message["path"], [line[9:] for line in message["message"].splitlines() if line.startswith("Incident ")])
        for message in receiver.received
    ]


def test_one_digest_tells_an_outage_as_one_story_and_the_worst_first(database, session, receiver):
    add_calls(session, "", [("shop", "payments")])
    add_incident(session, "minor", "mail", NIGHT, severity="low")
    add_incident(session, "felt", "shop", severity="critical", story_id="felt")
    add_incident(session, "origin", "payments", story_id="felt")
    assert night(routes(receiver.url), database) == []
    (message,) = receiver.received
    assert (message["title"], message["type"]) == ("cloudrel: 3 incidents in 3 services, worst critical", "failure")
    assert message["message"].splitlines()[:4] == [
        "CRITICAL: payments, Tue 10 Mar, 03:00–03:30 UTC",
        "db/cpu rose from 40 to 90",
        "Also felt in shop",
        "Incident origin",
    ]
    assert told(receiver) == [("/", ["origin", "minor"])]


def test_only_open_and_confirmed_incidents_of_the_run_are_sent(database, session, receiver):
    add_incident(session, "dismissed", "a")
    add_incident(session, "maintained", "b", in_maintenance=True)
    add_incident(session, "superseded", "c", state="superseded")
    add_incident(session, "ended-at-the-start", "d", NIGHT - 30 * MINUTE)
    add_incident(session, "began-at-the-end", "e", NIGHT + DAY)
    give_verdict(session, "dismissed", "dismissed", "test")
    night(routes(receiver.url), database)
    assert receiver.received == []
    give_verdict(session, "dismissed", "confirmed", "test")
    night(routes(receiver.url), database)
    assert told(receiver) == [("/", ["dismissed"])]


def test_a_rerun_a_backfill_and_growth_send_nothing_twice(database, session, receiver):
    settings = routes(receiver.url)
    add_incident(session, "late", "shop", NIGHT + DAY - 30 * MINUTE, severity="low")
    night(settings, database)
    night(settings, database)
    session.execute("update cloudrel_data.incidents set ended_at = ended_at + '5 hours', severity = 'critical'")
    night(settings, database, day=1)
    notify_incidents(settings, database, NIGHT - 7 * DAY, NIGHT + 7 * DAY)
    assert told(receiver) == [("/", ["late"])]


def test_an_incident_found_again_under_another_id_is_not_sent_again(database, session, receiver):
    add_incident(session, "first", "shop")
    night(routes(receiver.url), database)
    session.execute("update cloudrel_data.incidents set state = 'superseded'")
    add_incident(session, "same", "shop", NIGHT + 170 * MINUTE)
    add_incident(session, "next", "shop", NIGHT + 210 * MINUTE)
    night(routes(receiver.url), database)
    assert told(receiver) == [("/", ["first"]), ("/", ["next"])]


def test_routes_choose_by_service_and_severity(database, session, receiver):
    settings = routes(
        {"url": f"{receiver.url}/team", "services": ["pay*", "db[1]"]},
        {"url": f"{receiver.url}/pager", "min_severity": "high"},
    )
    add_incident(session, "small", "payments", severity="medium")
    add_incident(session, "exact", "db[1]", severity="low")
    add_incident(session, "large", "mail")
    night(settings, database)
    assert told(receiver) == [("/team", ["small", "exact"]), ("/pager", ["large"])]
    session.execute("update cloudrel_data.incidents set severity = 'high' where incident_id = 'small'")
    night(settings, database)
    assert told(receiver)[2:] == [("/pager", ["small"])]


def test_routes_with_one_url_share_one_digest(database, session, receiver):
    add_incident(session, "both", "shop")
    add_incident(session, "one", "shop", NIGHT, severity="low")
    add_incident(session, "neither", "mail", severity="low")
    night(routes({"url": receiver.url, "services": ["shop"]}, {"url": receiver.url, "min_severity": "high"}), database)
    assert told(receiver) == [("/", ["both", "one"])]


def test_a_failed_delivery_goes_with_the_next_run_and_holds_up_no_other(database, session, receiver):
    settings = routes(f"{receiver.url}/down", f"{receiver.url}/up")
    add_incident(session, "owed", "shop")
    add_incident(session, "since-dismissed", "mail", severity="low")
    receiver.broken = {"/down"}
    (failure,) = night(settings, database)
    assert failure.startswith("notify route 1 (json): the digest was not sent: the receiver answered with status 500")
    receiver.broken = set()
    give_verdict(session, "since-dismissed", "dismissed", "test")
    add_incident(session, "new", "shop", NIGHT + DAY)
    assert night(settings, database, day=1) == []
    assert told(receiver) == [("/up", ["owed", "since-dismissed"]), ("/down", ["owed", "new"]), ("/up", ["new"])]


def test_a_run_that_dies_while_sending_loses_nothing(database, session, receiver, monkeypatch):
    def die(*arguments):
        raise SystemExit

    add_incident(session, "owed", "shop")
    with monkeypatch.context() as patch:
        patch.setattr("apprise.Apprise.notify", die)
        with pytest.raises(SystemExit):
            night(routes(receiver.url), database)
    night(routes(receiver.url), database, day=5)
    assert told(receiver) == [("/", ["owed"])]


@pytest.mark.parametrize("kind", ["incident", "warning"])
def test_two_runs_at_once_send_once(database, session, receiver, kind, caplog):
    add_incident(session, "once", "shop")
    add_warning(session, "shop", datetime.now(UTC))
    send = night if kind == "incident" else notify_warnings

    def until_the_other_waits_or_sends():
        arrived.append(True)
        while len(arrived) < 2 and "for the turn on notify route" not in caplog.text:
            time.sleep(0.01)

    arrived = []
    receiver.while_receiving = until_the_other_waits_or_sends
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(send, [routes(f"{receiver.url}?rto=60")] * 2, [database] * 2)) == [[], []]
    assert len(receiver.received) == 1


def test_no_failure_shows_a_secret(database, session, receiver, caplog, capfd):
    add_incident(session, "owed", "shop")
    receiver.broken = {f"/{SECRET}"}
    with socket.socket() as unanswered, caplog.at_level(logging.DEBUG):
        unanswered.bind(("127.0.0.1", 0))
        urls = {
            f"{receiver.url}/{SECRET}": "status 500",
            f"json://me:{SECRET}@127.0.0.1:{unanswered.getsockname()[1]}/{SECRET}": "could not be reached",
            f"nonesuch://{SECRET}": "does not understand",
            SECRET: "does not understand",
            f"{receiver.url}/${{CLOUDREL_TEST_UNSET}}": "CLOUDREL_TEST_UNSET, which is not set",
        }
        failures = night(routes(*urls), database)
    for failure, reason in zip(failures, urls.values(), strict=True):
        assert reason in failure
    stored = session.execute("select * from cloudrel_data.deliveries")
    assert len(stored) == len(urls)
    assert SECRET not in f"{failures} {caplog.text} {capfd.readouterr()} {stored}"


def test_a_new_token_is_not_a_new_address(database, session, receiver, monkeypatch):
    add_incident(session, "once", "shop")
    for token in ("old", "new"):
        monkeypatch.setenv("TOKEN", token)
        night(routes(f"{receiver.url}/${{TOKEN}}"), database)
    assert told(receiver) == [("/old", ["once"])]


def test_markup_in_a_name_is_escaped_for_a_receiver_of_html(database, session, receiver):
    add_incident(session, "marked", "<b>shop</b>")
    night(routes(f"{receiver.url}/text", f"{receiver.url}/html?format=html"), database)
    text, html = (message["message"] for message in receiver.received)
    assert "<b>shop</b>" in text
    assert "&lt;b&gt;shop&lt;/b&gt;" in html


def test_warnings_are_sent_once_while_they_stand(database, session, receiver):
    settings = routes(
        {"url": f"{receiver.url}/team", "services": ["shop", "old"]}, {"url": receiver.url, "warnings": False}
    )
    now = datetime.now(UTC)
    add_warning(session, "shop", now, "100% of the disk will be used")
    add_warning(session, "mail", now)
    add_warning(session, "old", now - 31 * MINUTE)
    receiver.broken = {"/team"}
    assert len(notify_warnings(settings, database)) == 1
    receiver.broken = set()
    assert notify_warnings(settings, database) == notify_warnings(settings, database) == []
    (message,) = receiver.received
    assert (message["path"], message["title"]) == ("/team", "cloudrel: 1 early warning")
    assert message["message"].startswith("shop: expected ")
    assert message["message"].endswith("100% of the disk will be used")


def test_what_was_sent_and_then_taken_back_is_said_once(database, session, receiver):
    add_incident(session, "wrong", "shop")
    add_incident(session, "unsent", "mail", state="superseded")
    night(routes(receiver.url), database)
    session.execute("update cloudrel_data.incidents set state = 'superseded'")
    for day in (1, 2):
        night(routes(receiver.url), database, day)
    assert [message["title"] for message in receiver.received[1:]] == ["cloudrel: 1 incident taken back"]
    assert receiver.received[1]["message"] == "Taken back: shop, Tue 10 Mar, 03:00–03:30 UTC (wrong)"


def test_an_incident_that_is_held_back_goes_once_it_is_released(database, session, receiver):
    add_incident(session, "edge", "shop", held_until="infinity", ending=None)
    night(routes(receiver.url), database)
    assert receiver.received == []
    session.execute("update cloudrel_data.incidents set held_until = now()")
    night(routes(receiver.url), database)
    assert told(receiver) == [("/", ["edge"])]
    assert "UTC, and going on" in receiver.received[0]["message"]


def test_another_fault_during_one_that_was_sent_is_sent_too(database, session, receiver):
    add_incident(session, "outage", "shop", minutes=600, series='[["db", "cpu"]]')
    night(routes(receiver.url), database)
    add_incident(session, "other", "shop", NIGHT + 300 * MINUTE, series='[["api", "queue"]]')
    add_incident(session, "part", "shop", NIGHT + 400 * MINUTE, series='[["db", "cpu"], ["db", "io"]]')
    night(routes(receiver.url), database)
    assert told(receiver) == [("/", ["outage"]), ("/", ["other"])]


def test_a_digest_leads_with_the_ten_most_urgent_stories(database, session, receiver):
    for number in range(14):
        add_incident(session, f"i{number}", f"s{number}", urgency=1 + number)
    night(routes(receiver.url), database)
    assert told(receiver) == [("/", [f"i{number}" for number in range(13, 3, -1)])]
    assert receiver.received[0]["message"].endswith("And 4 more; see the report.")


@pytest.fixture
def a_bad_night(session):
    for number in range(14):
        add_incident(session, f"i{number}", f"s{number}", urgency=1 + number, summary="db/cpu rose from 40 to 90 " * 6)


def test_pagerduty_gets_as_many_stories_as_fit_its_limit(database, receiver, monkeypatch, a_bad_night):
    from apprise.plugins import pagerduty

    for region in pagerduty.PAGERDUTY_API_LOOKUP:
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, region, f"http://127.0.0.1:{receiver.server_port}/")
    assert night(routes("pagerduty://integration@key"), database) == []
    (summary,) = (message["payload"]["summary"] for message in receiver.received)
    assert 700 < len(summary) <= 1024
    assert summary.endswith("Incident i10\n\nAnd 10 more; see the report.")


@pytest.mark.parametrize(("limit", "form"), [(160, "text"), (20, "text"), (1000, "html")])
def test_a_digest_fits_any_limit_as_it_is_sent(database, receiver, monkeypatch, a_bad_night, limit, form):
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.body_maxlen", limit)
    assert night(routes(f"{receiver.url}?format={form}"), database) == []
    (message,) = receiver.received
    assert limit / 2 < len(message["message"]) <= limit
    assert "s13" in message["message"]


def test_nothing_is_sent_inside_a_transaction(database, session, receiver):
    add_incident(session, "once", "shop")
    states, ask = [], "select state from pg_stat_activity where datname = current_database() and state ~ 'transaction'"
    receiver.while_receiving = lambda: states.append(session.execute(ask))
    night(routes(receiver.url), database)
    assert states == [[]]


def test_check_names_a_secret_that_is_unset_or_empty_and_sends_nothing(project, receiver, monkeypatch):
    monkeypatch.setenv("CLOUDREL_TEST_EMPTY", "")
    urls = ["slack://${CLOUDREL_TEST_UNSET}/#ops", "slack://${CLOUDREL_TEST_EMPTY}", f"{receiver.url}/{SECRET}"]
    rows = check_setup(project.configure(notify=[{"url": url} for url in urls]).settings, project.database)
    unset, empty, fine = (row[1:] for row in rows if row[0].startswith("notify route"))
    assert unset == ("warning", "the settings use the environment variable CLOUDREL_TEST_UNSET, which is not set")
    assert empty == (
        "warning",
        "Apprise does not understand its URL; the environment variable CLOUDREL_TEST_EMPTY is empty",
    )
    assert (fine[0], receiver.received, SECRET in str(rows)) == ("ok", [], False)
