"""Against Debian's Prometheus, with simulated history."""

import json
import subprocess
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests

from cloudrel.airflow.environment import AIRFLOW, local_environment
from cloudrel.errors import CloudrelError, InputError
from cloudrel.jobs.starting.prometheus import draft_prometheus
from cloudrel.prometheus import PRESETS, PrometheusSource
from cloudrel.series import SeriesKey
from cloudrel.settings import SourceSettings
from tests.prometheus import Answer, StandIn, free_address, prometheus, running, wait_until
from tests.support import DAY, HOUR, MINUTE, STEP, simulated

END = pd.Timestamp.now("UTC").floor("D") - 2 * DAY
NIGHT, BEGIN, FAULT = END - DAY, END - 9 * DAY, END - 10 * HOUR
ALWAYS = datetime(1970, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)
SECOND = pd.Timedelta(seconds=1)
TOKEN = "s3cr3t/t0ken+x"
ODD = 'a "b"\\ $labels} é'
DEPTH = {"depth": "queue_depth{$service}"}


def scrapes(start, end, every=MINUTE):
    """Seven seconds into each interval."""
    return np.arange(int(start.timestamp()) + 7, int(end.timestamp()), int(every.total_seconds()))


def history():
    random, found = np.random.default_rng(0), {}
    times = scrapes(BEGIN, END, STEP)
    wave, is_bad = 1 + 0.3 * np.sin(times / 86_400 * 2 * np.pi), abs(times - FAULT.timestamp() - 1800) < 1800
    for instance in ("web-1", "web-2"):
        own = f'job="shop",instance="{instance}"'
        good = random.poisson(6000 * wave)
        failed = random.poisson(np.where(is_bad & (instance == "web-2"), 900, 15))
        found[f'http_requests_total{{{own},code="200"}}'] = times, good.cumsum()
        found[f'http_requests_total{{{own},code="500"}}'] = times, failed.cumsum()
        for bound, share in (("0.1", 0.5), ("0.2", 1), ("+Inf", 1)):
            found[f'http_request_duration_seconds_bucket{{{own},le="{bound}"}}'] = times, (good * share).cumsum()

    # Each value is its own time, so that a misplaced one shows.
    times = scrapes(BEGIN + 3 * HOUR, END - 5 * HOUR)
    found['queue_depth{job="queue",instance="q",topic="mail"}'] = times, times
    times = scrapes(END - 200 * DAY, END - 200 * DAY + HOUR)
    found['queue_depth{job="gone",instance="q"}'] = times, times

    times = scrapes(END - HOUR, END)
    steady = times - times[0]
    found[f"queue_depth{{job={json.dumps(ODD, ensure_ascii=False)}}}"] = times, times
    found['http_server_requests_seconds_count{job="java",instance="j",status="200"}'] = times, 2 * steady
    found['http_server_requests_seconds_bucket{job="java",instance="j",le="1"}'] = times, 0 * steady
    found['http_server_requests_seconds_bucket{job="java",instance="j",le="+Inf"}'] = times, 0 * steady
    for status, rate in (("200", 3), ("503", 1)):
        own = f'job="otel",instance="o",http_response_status_code="{status}"'
        found[f"http_server_request_duration_seconds_count{{{own}}}"] = times, rate * steady
    for image, size in (("app", 1), ("sidecar", 1), ("", 2)):
        own = f'{{job="kubelet",namespace="prod",pod="api-1",image="{image}"}}'
        found["container_memory_working_set_bytes" + own] = times, 0 * steady + 100 * size
        for name, rate in {
            "cpu_usage_seconds": 0.25,
            "cpu_cfs_periods": 10,
            "cpu_cfs_throttled_periods": 1,
            "network_receive_bytes": 30,
            "network_transmit_bytes": 40,
        }.items():
            found[f"container_{name}_total{own}"] = times, rate * size * steady
    return found


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with prometheus(tmp_path_factory.mktemp("prometheus"), history()) as url:
        yield url


@pytest.fixture
def stand_in(url, monkeypatch):
    monkeypatch.setattr("cloudrel.prometheus.client.PAUSES", (0.0, 0.0))
    monkeypatch.setenv("TOKEN", TOKEN + "\n")
    with StandIn(url) as server:
        yield server


def source(url, **settings):
    settings = settings if "preset" in settings else {"queries": DEPTH} | settings
    return PrometheusSource("team", SourceSettings.model_validate({"prometheus": url} | settings))


def last_values(found):
    return {str(key): pytest.approx(samples.values[-1]) for key, samples in found.items()}


def shop(url, **more):
    return {"prometheus": url, "preset": "requests", "interval": "5min", "selector": 'job="shop"'} | more


def test_a_read_beyond_the_limit_of_points_has_each_scrape_once_and_in_its_own_step(url):
    start, end = BEGIN + 3 * HOUR, END - 5 * HOUR
    assert (end - start) // MINUTE > 11_000
    ((key, samples),) = source(url).read("queue", start, end, MINUTE).items()
    assert key == SeriesKey("q", 'depth{topic="mail"}')
    np.testing.assert_array_equal(samples.values, scrapes(start, end))
    np.testing.assert_array_equal(samples.offsets, np.arange((end - start) // MINUTE))


@pytest.mark.parametrize(
    ("service", "period", "extent"),
    [
        ("queue", ALWAYS, (BEGIN + 3 * HOUR, END - 5 * HOUR - MINUTE)),
        ("queue", (NIGHT + SECOND, NIGHT + HOUR), (NIGHT + MINUTE, NIGHT + 59 * MINUTE)),
        ("queue", (END - 5 * HOUR, END), None),
        ("gone", ALWAYS, (END - 200 * DAY, END - 200 * DAY + 59 * MINUTE)),
        ("gone", (END - 199 * DAY, END), None),
        (ODD, ALWAYS, (END - HOUR, END - MINUTE)),
        (None, ALWAYS, (END - 200 * DAY, END - MINUTE)),
        ("unknown", ALWAYS, None),
    ],
    ids=range(8),
)
def test_the_extent_is_exact(url, service, period, extent):
    assert source(url).extent(service, *period) == extent


def test_the_extent_of_400_days_touches_few_samples_and_is_remembered(stand_in):
    team = source(stand_in.url)
    team.extent("queue", END - 400 * DAY, END)
    asked = [float(each.fields["end"][0]) - float(each.fields["start"][0]) for each in stand_in.requests]
    assert len(asked) < 60
    assert sum(span for span, each in zip(asked, stand_in.requests, strict=True) if "query" in each.fields) < 5 * 86_400
    team.extent("queue", END - 400 * DAY, END)
    assert len(stand_in.requests) == len(asked)


def test_labels_give_the_service_and_the_component(url):
    hour = END - 6 * HOUR, END
    assert source(url).services(*ALWAYS) == {"queue", "gone", ODD}
    assert source(url).services(*hour) == {"queue", ODD}
    assert source(url, selector='{topic="mail"}').services(*ALWAYS) == {"queue"}
    assert list(source(url).read(ODD, *hour, MINUTE)) == [("", "depth")]
    by_topic = source(url, labels={"service": "topic", "component": ["job", "instance"]}, metric_prefix="mq_")
    assert list(by_topic.read("mail", *hour, MINUTE)) == [("queue:q", "mq_depth")]
    whole = source(url, service="all", labels={"component": "job"})
    assert whole.services(*hour) == {"all"}
    assert {key.component for key in whole.read("all", *hour, MINUTE)} == {"queue", ODD}
    assert whole.read("queue", *hour, MINUTE) == {}


def test_the_presets_for_requests_and_containers(url):
    def read(name, **settings):
        return last_values(source(url, **settings).read(name, END - HOUR, END, MINUTE))

    # No request has no latency, and no series of errors means none.
    assert read("java", preset="requests") == {"j/http_requests_per_second": 2, "j/http_errors_per_second": 0}
    assert read("otel", preset="requests") == {"o/http_requests_per_second": 4, "o/http_errors_per_second": 1}
    latency = read("shop", preset="requests", interval="5min")
    assert (latency["web-1/http_latency_p50_seconds"], latency["web-1/http_latency_p95_seconds"]) == (0.1, 0.19)
    as_one = read(
        "all", service="all", labels={"component": []}, preset="requests", selector='job="shop"', interval="5min"
    )
    assert as_one["http_latency_p95_seconds"] == 0.19
    assert read("prod", preset="cadvisor") == {
        "api-1/container_cpu_cores": 0.5,
        "api-1/container_throttled_percent": 10,
        "api-1/container_memory_bytes": 200,
        "api-1/container_received_bytes_per_second": 60,
        "api-1/container_sent_bytes_per_second": 80,
    }


def test_a_live_node_exporter_gives_the_preset_and_its_series_end_with_it(tmp_path):
    collectors = [f"--collector.{name}" for name in ("cpu", "loadavg", "meminfo", "filesystem", "diskstats", "netdev")]
    start = pd.Timestamp.now("UTC").floor("s")

    def read(**settings):
        return source(live, interval="1s", **settings).read("node", start, start + HOUR, SECOND)

    with (
        running("prometheus-node-exporter", "--collector.disable-defaults", *collectors, log=tmp_path / "node") as node,
        StandIn(f"http://{node}") as relay,
        prometheus(tmp_path, targets={"node": relay.url.removeprefix("http://")}) as live,
    ):
        wait_until(lambda: any(len(samples.values) > 3 for samples in read(preset="node").values()))
        found = read(preset="node")
        names = requests.get(f"{live}/api/v1/label/__name__/values").json()["data"]
        relay.interfere, stopped = lambda request: Answer(503), pd.Timestamp.now("UTC")
        wait_until(lambda: sum(read(queries={"up": "up{$service}"}).popitem()[1].values == 0) > 4)
        load = read(queries={"load": "node_load1{$service}"}).popitem()[1]
    # A container may have no disk and no network card of its own.
    assert {key.metric for key in found} >= set(list(PRESETS["node"].queries)[:4])
    assert all(0 < samples.values[-1] < 100 for key, samples in found.items() if key.metric == "node_memory_percent")
    assert {"node_network_receive_bytes_total", "node_network_transmit_bytes_total"} <= set(names)
    assert start + load.offsets[-1] * SECOND < stopped + 2 * SECOND  # Without the stale marker it would go on.


def test_a_query_that_is_too_large_for_the_server_is_split(tmp_path):
    times = scrapes(NIGHT, END)
    with prometheus(tmp_path, {'queue_depth{job="queue"}': (times, times)}, flags=["--query.max-samples=200"]) as small:
        np.testing.assert_array_equal(source(small).read("queue", NIGHT, END, MINUTE)["", "depth"].values, times)


@pytest.mark.parametrize(
    ("query", "problem"),
    [
        ("rate(http_request_duration_seconds_bucket{$service}[10m])", "buckets; ask for histogram_quantile"),
        ("rate(http_requests_total{$service}", "answered 400: .*parse error"),
    ],
)
def test_a_bad_query_is_named(url, query, problem):
    with pytest.raises(CloudrelError, match=f"source 'team': query 'mine': .*{problem}"):
        source(url, queries={"mine": query}).read("shop", NIGHT, END, STEP)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"prometheus": "http://x"}, "give a 'preset'"),
        ({"prometheus": "http://x", "queries": {"up": "up"}}, r"put \$service in each selector"),
        ({"prometheus": "http://x", "preset": "node", "table": "t"}, "'table' is for a table"),
        ({"prometheus": "http://x", "preset": "node", "interval": "7min"}, "divides an hour"),
        ({"prometheus": "http://x", "preset": "node", "labels": {"service": "a/b"}}, "not the name of a label"),
        ({"table": "t", "preset": "node"}, "'preset' is for a source with 'prometheus'"),
    ],
)
def test_bad_settings_are_named(settings, problem):
    with pytest.raises(ValueError, match=problem):
        SourceSettings.model_validate(settings)


def test_the_examples_in_the_docs_are_valid_promql(url):
    page = (Path(__file__).parents[2] / "docs/prometheus.md").read_text()
    examples = [tomllib.loads(block.partition("```")[0])["sources"] for block in page.split("```toml\n")[1:]]
    assert examples
    for settings in (settings for example in examples for settings in example.values()):
        team = source(url, **{key: settings[key] for key in settings.keys() - {"prometheus", "token"}})
        for name in team.queries.by_name:
            team.client.evaluate(team.queries.text(name, "shop"), range(0, 60, 60))


EMPTY = {"status": "success", "data": {"resultType": "matrix", "result": []}}
TROUBLE = {
    "answered 429: slow down": Answer(429, "slow down"),
    "answered 500": Answer(500, {"status": "error", "error": f"bad header Bearer {TOKEN}"}),
    "answered 502": Answer(502, "<html>\n\0" + "x" * 280 + TOKEN.replace("/", "%2F")),
    "only part of the data: store 2 is down": Answer(200, EMPTY | {"warnings": ["store 2 is down"]}),
    "only part of the data": Answer(200, EMPTY | {"isPartial": True}),
    "no answer": Answer(200, '{"status": "succ', {"Content-Length": 500}),
}


@pytest.mark.parametrize(("problem", "answer"), TROUBLE.items(), ids=TROUBLE)
def test_passing_trouble_is_waited_out_and_lasting_trouble_is_an_error(stand_in, problem, answer):
    team, answers = source(stand_in.url, token="${TOKEN}"), [answer, answer]
    stand_in.interfere = lambda request: answers.pop() if answers and "query" in request.fields else None
    assert len(team.read("queue", NIGHT, NIGHT + HOUR, MINUTE).popitem()[1].values) == 60
    assert {request.headers["Authorization"] for request in stand_in.requests} == {f"Bearer {TOKEN}"}
    stand_in.interfere = lambda request: answer
    with pytest.raises(CloudrelError, match=problem) as caught:
        team.read("queue", NIGHT, NIGHT + HOUR, MINUTE)
    assert "s3c" not in str(caught.value)
    assert str(caught.value).isprintable()


def test_a_remark_on_the_query_is_no_partial_answer_and_retry_after_is_kept(stand_in, monkeypatch):
    pauses, remark = [], Answer(200, EMPTY | {"warnings": ["PromQL info: metric might not be a counter"]})
    answers = [remark, Answer(429, headers={"Retry-After": 17})]
    monkeypatch.setattr("cloudrel.prometheus.client.time.sleep", pauses.append)
    stand_in.interfere = lambda request: answers.pop() if "query" in request.fields else None
    assert source(stand_in.url).read("queue", NIGHT, END, MINUTE) == {}
    assert pauses == [17]


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (Answer(401, f"no such token: {TOKEN}"), "refused the login"),
        (Answer(200, "<html>Log in</html>"), "does not answer as Prometheus does"),
        (Answer(404), "does not answer as Prometheus does"),
        (Answer(200, {"status": "success", "data": {"result": 3}}), "did not answer with"),
        (Answer(429, headers={"Retry-After": 3600}), "answered 429"),
        (None, "did not answer within 0.2 s; raise 'statement_timeout'"),
    ],
)
def test_what_will_not_pass_is_asked_once(stand_in, answer, problem):
    stand_in.interfere = lambda request: answer or time.sleep(1)
    with pytest.raises(CloudrelError, match=problem) as caught:
        source(stand_in.url, token="${TOKEN}", statement_timeout="5s" if answer else "200ms").services(NIGHT, END)
    assert TOKEN not in str(caught.value)
    assert len(stand_in.requests) == 1


def test_no_secret_follows_a_redirect_or_shows_in_an_error(stand_in, url, monkeypatch):
    with StandIn(url) as elsewhere:
        stand_in.interfere = lambda request: Answer(307, headers={"Location": f"{elsewhere.url}/login?t={TOKEN}"})
        with pytest.raises(InputError, match=f"redirects to {elsewhere.url}/login; if"):
            source(stand_in.url, token="${TOKEN}", headers={"X-Key": "${TOKEN}"}).services(NIGHT, END)
    assert (stand_in.requests[0].headers["X-Key"], elsewhere.requests) == (TOKEN, [])
    monkeypatch.setenv("BROKEN", "s3cr3t\nt0ken")
    closed = free_address()
    for address, token, problem in (
        (f"http://me:${{TOKEN}}@{closed}", None, f"no answer from http://{closed}: Connection refused"),
        (f"http://{closed}?key=s3cr3t", None, "Connection refused"),
        (f"http://me:{TOKEN}@{closed}", None, "not of the form"),
        (f"me:s3cr3t@{closed}", None, "not of the form"),
        (stand_in.url, "${BROKEN}", "holds a line break"),
        (stand_in.url, "${UNSET}", "UNSET, which is not set"),
    ):
        with pytest.raises(CloudrelError, match=problem) as caught:
            source(address, token=token).services(NIGHT, END)
        assert "s3cr3t" not in str(caught.value)


def test_a_user_and_password_in_the_address_log_in(stand_in):
    source(stand_in.url.replace("//", "//me:p%40ss@") + "/api/v1/").services(NIGHT, END)
    assert stand_in.requests[0].headers["Authorization"] == "Basic bWU6cEBzcw=="


def test_an_outage_fails_only_its_own_services_and_takes_nothing_back(project, stand_in):
    def local(name):
        panel = simulated(name, components=1)
        return type(panel)(name, BEGIN, panel.step, panel.keys, panel.values)

    def failures(start, end):
        outcomes = project.run(start, end, may_fail=True)
        return {outcome.service: outcome.failures[0].reason for outcome in outcomes if outcome.failures}

    def down(request):
        return Answer(503, f"down for {TOKEN}")

    project.configure(sources={"team": shop(stand_in.url, token="${TOKEN}")}).ingest(local("files"))
    stand_in.interfere = down
    # Before its first answer, nobody knows its services.
    assert failures(NIGHT - DAY, NIGHT) == {
        "source 'team'": f"source 'team': {stand_in.url} answered 503: down for ***"
    }
    stand_in.interfere = lambda request: None
    project.run(NIGHT - DAY, NIGHT)
    project.ingest(local("shop")).run(NIGHT, END - HOUR)  # It now has series in two sources.
    before = project.incidents("service = 'shop'")
    assert before

    stand_in.interfere = down
    assert set(failures(NIGHT, END)) == {"shop", "source 'team'"}
    assert project.value("select max(ts) from cloudrel.scores where service = 'files'") == END - STEP
    assert project.incidents("service = 'shop'") == before
    assert "s3cr3t" not in repr(project.rows("select * from cloudrel.runs"))
    asked = len(stand_in.requests)
    list(project.fleet.run(project.fleet.plan(NIGHT, END, ["files"])))
    assert len(stand_in.requests) - asked <= 3  # The plan asks once, with its further tries. The job does not wait.


def test_a_run_says_so_when_its_only_source_is_down(project, stand_in):
    stand_in.interfere = lambda request: Answer(503)
    with pytest.raises(CloudrelError, match=r"source 'team': .* answered 503"):
        project.configure(sources={"team": shop(stand_in.url)}).run(NIGHT, END)


def test_init_finds_the_presets_and_the_interval_and_check_accepts_them(project, stand_in):
    done = project.command("init", stand_in.url, "--token-from", "TOKEN", "--force")
    assert done.returncode == 0, done.stderr
    text = (project.home / "cloudrel.toml").read_text()
    found = {name: (each["preset"], each["interval"]) for name, each in tomllib.loads(text)["sources"].items()}
    assert found == {"cadvisor": ("cadvisor", "1min"), "requests": ("requests", "5min")}
    assert '# queue_depth = "sum by ($labels) (queue_depth{$service})"' in text
    assert "s3cr3t" not in text + done.stdout
    checked = project.command("check", "--format=json", "--service=shop", toml=text + 'methods = ["profile"]')
    assert checked.returncode == 0, checked.stderr
    assert "8 series every 5 minutes" in checked.stdout
    assert {request.headers["Authorization"] for request in stand_in.requests} == {f"Bearer {TOKEN}"}


def test_without_a_preset_init_writes_a_query_for_each_kind_of_metric(tmp_path):
    times = scrapes(END - HOUR, END, 15 * SECOND)
    steady = times - times[0]
    series = {"depth{}": 0 * steady + 5, "jobs_total{}": 2 * steady, "go_threads{}": steady, "wait_sum{}": steady}
    series |= {'wait_bucket{,le="1"}': steady, 'wait_bucket{,le="+Inf"}': steady, "wait_count{}": steady}
    with prometheus(tmp_path, {name.replace("{", '{job="a"'): (times, series[name]) for name in series}) as own:
        written = tomllib.loads(draft_prometheus(own, own, None).text())["sources"]["prometheus"]
        found = last_values(source(own, **written).read("a", END - HOUR, END, MINUTE))
    assert written["interval"] == "1min"
    assert found == {"depth": 5, "jobs_per_second": 2, "wait_p95": 0.95, "wait_per_second": 1}


def test_check_is_told_of_queries_that_give_nothing(url):
    found = source(url, **shop(url, interval="1min", queries={"typo": "nothing{$service}"})).warnings()
    assert "query 'http_requests_per_second' gives no value; a rate needs an 'interval'" in found[0]
    assert "query 'typo' selects no series" in found[-1]
    assert source(url, **shop(url)).warnings() == []


def test_the_nightly_dag_runs_from_prometheus(project, url, monkeypatch):
    toml = f"""
        defaults.methods = ["profile"]
        sources.team = {{ prometheus = "{url}", preset = "requests", interval = "5min", selector = 'job="shop"' }}
    """
    environment = project.environment(toml)
    monkeypatch.setenv("CLOUDREL_HOME", environment["CLOUDREL_HOME"])
    airflow(project, END)
    (incident,) = project.incidents()
    assert abs(incident.started_at - FAULT) <= STEP
    cause = project.rows("select component, metric from cloudrel.root_causes where method = 'fused' and rank = 1")
    assert cause == [("web-2", "http_errors_per_second")]
    first = project.results()
    project.configure(**tomllib.loads(toml)).run(NIGHT, END)
    assert project.results() == first


def airflow(project, at):
    environment = local_environment(project.settings, project.database.url) | {"CLOUDREL_RETRIES": "0"}
    for arguments in (["db", "migrate"], ["dags", "test", "cloudrel_nightly", at.isoformat()]):
        done = subprocess.run([*AIRFLOW, *arguments], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
