"""`cloudrel up`, started once, and the review pages inside its Airflow. The last test stops it."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import httpx
import psutil
import pytest
from playwright.sync_api import expect

from benchmarks.browser import find_chromium, open_chromium
from benchmarks.results import MINUTE, NIGHT, add_calls, add_incident, add_scored_day, insert
from cloudrel.demo.fleet import fault, simulate_service
from cloudrel.jobs.reading.ingestion import ingest_panels
from cloudrel.report.links import Links
from cloudrel.settings import Settings
from cloudrel.warehouse.embedded import EmbeddedServer
from cloudrel.warehouse.opening import open_database
from tests.support import DAY, HOUR

CLOUDREL = Path(sys.executable).with_name("cloudrel")
MARKUP = """=1+1 "'><u data-injected>&amp;"""
PAGES = ("/", "/queue", "/models", "/incident?id=mail-1", "/explain", "/explain?service=mail")
DISMISSAL = {"incident_id": "mail-1", "verdict": "dismissed"}
WRITES = {"/verdicts": DISMISSAL, "/missed-events": {"service": "mail", "start": "2026-03-10", "end": "2026-03-11"}}

SPIKE = fault("mail", "spike", NIGHT + 20 * HOUR)
SETTINGS = """
[defaults.links]
dashboard = "https://grafana.example/d/x?var-service={service}&from={from_ms}"
"""
expect.set_options(timeout=30_000)


def fill(session):
    for service in ("shop", "mail", MARKUP):
        add_scored_day(session, service)
    add_calls(session, "shop")
    add_incident(session, "shop-1", "shop", severity="critical")
    add_incident(session, "mail-1", "mail", severity="low")
    add_incident(session, "marked-1", MARKUP, severity="medium")
    near = {"started_at": NIGHT, "ended_at": NIGHT + 5 * MINUTE, "component": "db", "metric": "cpu", "closeness": 0.9}
    insert(session, "near_misses", service=MARKUP, **near)
    for version, status in enumerate(("accepted", "accepted", "rejected"), 1):
        model = {"service": "shop", "method": "isolate", "version": version, "status": status, "reason": MARKUP}
        history = {"trained_from": NIGHT - 600 * MINUTE, "trained_to": NIGHT, "inputs_hash": "", "lineage": 1}
        insert(session, "models", **model, **history, params='{"width": 8}', layout="{}", series="{}")


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    home = tmp_path_factory.mktemp("up home")
    with open_database(Settings(home=home)) as database, database.session() as session:
        fill(session)
        ingest_panels(database, [simulate_service("mail", NIGHT - 3 * DAY, 4, 5 * MINUTE, faults=[SPIKE])])
    (home / "cloudrel.toml").write_text(SETTINGS)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    # With plugins/ as the plugins folder too, beside the installed entry point.
    (home / "airflow").mkdir()
    (home / "airflow/plugins").symlink_to(Path(__file__).parents[2] / "plugins")
    environment = os.environ | {"CLOUDREL_HOME": str(home), "PYTHONUNBUFFERED": ""}
    command = [CLOUDREL, "up", "--port", str(port)]
    with subprocess.Popen(command, env=environment, cwd=home, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed = "".join(process.stdout.readline() for _ in range(4))
            assert f"http://127.0.0.1:{port}/plugin/cloudrel" in printed
            yield SimpleNamespace(
                process=process,
                home=home,
                port=port,
                environment=environment,
                address=f"http://127.0.0.1:{port}",
                logins=dict(re.findall(r"Login: +(\w+) / (\w+)", printed)),
            )
        finally:
            process.terminate()


@pytest.fixture
def ask(up):
    with open_database(Settings(home=up.home)) as database, database.session() as session:
        yield lambda statement: [tuple(row) for row in session.execute(statement)]


@pytest.fixture
def nothing_is_written(ask):
    everything = "select given_at from cloudrel.verdicts union all select given_at from cloudrel.missed_events"
    before = ask(everything)
    yield
    assert ask(everything) == before


def client(up, user=None, by="cookie"):
    headers = {}
    if user:
        login = {"username": user, "password": up.logins[user]}
        token = httpx.post(f"{up.address}/auth/token", json=login, trust_env=False, timeout=60).json()["access_token"]
        headers = {"Cookie": f"_token={token}"} if by == "cookie" else {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=f"{up.address}/cloudrel", headers=headers, trust_env=False, timeout=60)


@pytest.fixture(scope="module")
def page(up):
    """A browser, logged in through Airflow's own form."""
    if not find_chromium():
        pytest.skip("there is no Chromium on PATH")
    with open_chromium(find_chromium()) as browser:
        page = browser.new_page(locale="en-US")
        page.set_default_timeout(60_000)
        page.goto(f"{up.address}/auth/login")
        page.locator("[name=username]").fill("admin")
        page.locator("[name=password]").fill(up.logins["admin"])
        page.locator("[type=submit]").click()
        page.wait_for_url(f"{up.address}/")
        yield page


def family(up):
    return psutil.Process(up.process.pid).children(recursive=True)


def test_it_listens_on_one_local_port_only(up):
    listening = set()
    for process in family(up):
        with suppress(psutil.NoSuchProcess):
            listening |= {tuple(found.laddr) for found in process.net_connections() if found.status == "LISTEN"}
    assert listening == {("127.0.0.1", up.port)}
    assert (up.home / "airflow/passwords.json").stat().st_mode & 0o077 == 0


def test_the_plugin_is_registered_once(up):
    with client(up, "admin", by="bearer") as admin:
        plugins = admin.get(f"{up.address}/api/v2/plugins").json()["plugins"]
        assert [plugin["name"] for plugin in plugins].count("cloudrel") == 1
        assert admin.get(f"{up.address}/api/v2/plugins/importErrors").json()["import_errors"] == []


def test_dismiss_and_undo_inside_airflow(up, page, ask):
    page.get_by_role("link", name="cloudrel", exact=True).click()
    frame = page.frame_locator("iframe")
    expect(frame.locator("h1")).to_have_text("3 incidents in 3 services")
    card = frame.locator("#incident-shop-1")
    card.get_by_label("Note").fill(MARKUP)
    card.get_by_label("Label").fill("load test")
    card.get_by_label("Label").press("Enter")  # which must not confirm
    card.get_by_role("button", name="Dismiss").click()

    expect(frame.locator("h1")).to_have_text("2 incidents in 2 services")
    expect(frame.locator("#set-aside")).to_contain_text(MARKUP)
    state = "select status, note, label from cloudrel.incidents where incident_id = 'shop-1'"
    assert ask(state) == [("dismissed", MARKUP, "load test")]

    frame.get_by_role("status").get_by_role("button", name="Undo").click()
    expect(frame.locator("h1")).to_have_text("3 incidents in 3 services")
    assert ask(state) == [("open", None, None)]
    said = ask("select verdict, given_by from cloudrel.verdicts where incident_id = 'shop-1' order by verdict_id")
    assert said == [("dismissed", "admin"), ("undone", "admin")]


def test_filters_the_queue_and_the_models(up, page, ask):
    problems = []
    page.goto(f"{up.address}/cloudrel/")
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(up.address) or problems.append(request.url))
    page.get_by_label("Severity").select_option("medium")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("h1")).to_have_text("2 incidents in 2 services")
    page.get_by_role("combobox", name="Service").select_option(MARKUP)
    page.get_by_role("button", name="Show").click()
    expect(page.locator("h1")).to_have_text("1 incident in 1 service")

    page.get_by_role("link", name="Review queue").click()
    page.locator(".incident").get_by_label("Note").fill(MARKUP)
    page.get_by_role("button", name="Confirm").click()
    expect(page.get_by_role("status")).to_contain_text("is now confirmed")
    expect(page.locator(".incident")).to_have_count(0)
    page.get_by_label("Label").fill("leak")
    page.get_by_role("button", name="Report as missed").click()
    expect(page.get_by_text("Nothing waits for an answer")).to_be_visible()
    missed = ask("select service, started_at, ended_at, label, given_by from cloudrel.missed_events")
    assert missed == [(MARKUP, NIGHT, NIGHT + 5 * MINUTE, "leak", "admin")]

    page.goto(f"{up.address}/cloudrel/incident?id=marked-1")
    expect(page.get_by_label("Note")).to_have_value(MARKUP)
    page.get_by_role("link", name="Models").click()
    expect(page.locator(".model .tag")).to_have_text(["rejected", "active", "replaced"])
    page.set_viewport_size({"width": 360, "height": 800})
    for path in PAGES:
        page.goto(f"{up.address}/cloudrel{path}")
        assert page.locator("[data-injected]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert problems == []


def test_any_period_can_be_explained_ranked_and_reported_as_missed(up, page, ask):
    page.set_viewport_size({"width": 1200, "height": 800})
    page.goto(f"{up.address}/cloudrel/")
    page.get_by_role("link", name="Explain").click()
    page.get_by_role("combobox", name="Service").select_option("mail")
    page.get_by_label("From (UTC)").fill(f"{SPIKE.start:%Y-%m-%dT%H:%M}")
    page.get_by_label("To", exact=True).fill(f"{SPIKE.end:%Y-%m-%dT%H:%M}")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#values figcaption")).to_contain_text("api/cpu")
    expect(page.locator("#values path.band")).to_be_visible()
    page.get_by_role("button", name="Rank causes").click()
    expect(page.locator(".causes li").first).to_contain_text("api/cpu rose")
    page.get_by_role("button", name="Report as missed").click()
    expect(page.get_by_role("status")).to_contain_text("reported as missed")
    expect(page.locator("#values")).to_be_visible()
    assert ask("select started_at from cloudrel.missed_events where service = 'mail'") == [(SPIKE.start,)]


def test_a_messages_link_goes_through_the_login_and_comes_back(up, page):
    link = Links(Settings(home=up.home, review_url=f"{up.address}/cloudrel")).page("marked-1")
    with page.context.browser.new_context(locale="en-US") as logged_out:
        visitor = logged_out.new_page()
        visitor.goto(link)
        visitor.locator("[name=username]").fill("viewer")
        visitor.locator("[name=password]").fill(up.logins["viewer"])
        visitor.locator("[type=submit]").click()
        visitor.wait_for_url(link)
        expect(visitor.locator(".incident header")).to_contain_text(
            re.compile("confirmed by admin.*marked-1", re.DOTALL)
        )
        dashboard = urlsplit(visitor.get_by_role("link", name="dashboard").get_attribute("href"))
        assert (dashboard.netloc, parse_qs(dashboard.query)["var-service"]) == ("grafana.example", [MARKUP])


@pytest.mark.usefixtures("nothing_is_written")
@pytest.mark.parametrize("credentials", [{}, {"Cookie": "_token=stale"}, {"Authorization": "Bearer stale"}])
def test_without_a_login_nothing_is_shown_or_written(up, credentials):
    with client(up) as anonymous:
        anonymous.headers.update(credentials | {"Origin": up.address})
        answers = [anonymous.get(path) for path in (*PAGES, "/docs", "/openapi.json")]
        answers += [anonymous.post(path, data=form) for path, form in WRITES.items()]
    assert {answer.status_code for answer in answers} <= {401, 403}
    assert not any("mail" in answer.text for answer in answers)


@pytest.mark.usefixtures("nothing_is_written")
def test_a_viewer_reads_but_cannot_write(up):
    with client(up, "viewer") as viewer:
        for path in PAGES:
            answer = viewer.get(path)
            assert (answer.status_code, 'method="post"' in answer.text) == (200, False)
        for path, form in WRITES.items():
            answer = viewer.post(path, data=form, headers={"Origin": up.address})
            assert (answer.status_code, "right to edit" in answer.text) == (403, True)


@pytest.mark.usefixtures("nothing_is_written")
def test_a_form_on_another_site_cannot_write(up, page):
    class OtherSite(BaseHTTPRequestHandler):
        def do_GET(self):
            fields = "".join(f'<input name="{name}" value="{value}">' for name, value in DISMISSAL.items())
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(f'<form method=post action="{up.address}/cloudrel/verdicts">{fields}<button>'.encode())

    # Another port of the same host: the browser does send the login cookie with this form.
    with ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{server.server_port}/")
        page.get_by_role("button").click()
        expect(page.get_by_role("alert")).to_contain_text("did not come from these pages")
        server.shutdown()


@pytest.mark.usefixtures("nothing_is_written")
@pytest.mark.parametrize("headers", [{}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}])
def test_a_cookie_alone_cannot_write(up, headers):
    with client(up, "admin") as admin:
        assert {admin.post(path, data=form, headers=headers).status_code for path, form in WRITES.items()} == {403}


@pytest.mark.parametrize("by", ["cookie", "bearer"])
def test_a_write_leads_back_to_these_pages_only(up, by):
    form = {"incident_id": "mail-1", "verdict": "undone", "back": "//elsewhere.invalid/?service=mail"}
    with client(up, "admin", by) as admin:
        answer = admin.post("/verdicts", data=form, headers={"Origin": up.address} if by == "cookie" else {})
    assert (answer.status_code, answer.headers["location"]) == (303, "/cloudrel/?service=mail&answered=mail-1")


@pytest.mark.usefixtures("nothing_is_written")
@pytest.mark.parametrize(
    ("path", "form", "said"),
    [
        ("/?from=yesterday", None, "from: "),
        ("/?from=2027-01-01T00:00&to=", None, "must start before"),
        ("/?severity=dire", None, "unknown severity"),
        ("/queue?service=mial", None, "did you mean"),
        ("/models?service=%00", None, "NUL"),
        ("/incident?id=<u>", None, "unknown incident &#39;&lt;u&gt;"),
        ("/verdicts", DISMISSAL | {"verdict": "maybe"}, "unknown verdict"),
        ("/verdicts", DISMISSAL | {"incident_id": "none"}, "unknown incident"),
        ("/verdicts", DISMISSAL | {"note": "\0"}, "NUL"),
        ("/verdicts", DISMISSAL | {"label": "x" * 101}, "at most 100"),
        ("/missed-events", WRITES["/missed-events"] | {"end": "2026-03-09"}, "must start before"),
    ],
)
def test_a_wrong_value_is_explained(up, path, form, said):
    with client(up, "admin", by="bearer") as admin:
        answer = admin.post(path, data=form) if form else admin.get(path)
    assert answer.status_code == 400
    assert said in answer.text


def test_a_second_up_says_what_is_in_its_way(up, tmp_path):
    for home, said in ((up.home, "already running"), (tmp_path, "choose another with --port")):
        environment = up.environment | {"CLOUDREL_HOME": str(home)}
        done = subprocess.run([CLOUDREL, "up", "--port", str(up.port)], env=environment, capture_output=True, text=True)
        assert (done.returncode, said in done.stderr) == (2, True)


def test_ctrl_c_stops_everything_even_when_pressed_twice(up):
    started = family(up)
    assert len(started) >= 3
    assert EmbeddedServer(up.home).is_running
    for _ in range(2):
        up.process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            up.process.wait(0.2)
    assert up.process.wait(120) == 0
    _, left = psutil.wait_procs(started, timeout=5)
    assert [process.cmdline() for process in left if process.status() != psutil.STATUS_ZOMBIE] == []
    assert not EmbeddedServer(up.home).is_running
