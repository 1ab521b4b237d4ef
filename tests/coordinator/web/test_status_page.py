import asyncio
import logging
import socket
import sqlite3
import subprocess
import sys
import threading
from base64 import b64encode
from contextlib import AsyncExitStack, asynccontextmanager

import aiohttp
import pytest
from playwright.async_api import expect
from prometheus_client.parser import text_string_to_metric_families

from browser import browser_page, needs_chromium, scrolls_sideways
from federation import HELD, HELD_ROUND, QUICK, federated
from served import on_a_loop, until
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.web.pages.rendering import render
from splitfit_coordinator.web.pages.summary import summarise
from splitfit_coordinator.web.status import metrics, views
from splitfit_coordinator.web.status.access import Access
from splitfit_coordinator.web.status.views import Overview, SiteView, Views
from splitfit_coordinator.web.status.web import serving_status
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.status import JobStatus
from splitfit_core.results.clearing import ClearingReport, ClearingResult
from splitfit_core.results.solution import SolutionReport, SolutionResult
from splitfit_core.results.summary import Summary, SummaryReport
from splitfit_state.database import Database

TOKEN = "correct-horse-battery-staple"
MARKUP = "<img src=x onerror=alert(1)>"


@asynccontextmanager
async def watched(token=None):
    """A federation, its page's address, and a client of that page."""
    async with federated() as federation:
        seen = Views(federation.roster, federation.served.hub, federation.jobs)
        async with serving_status(seen, Access("127.0.0.1", 0, token), ["hub.test"]) as port:
            address = f"http://127.0.0.1:{port}"
            async with aiohttp.ClientSession(address) as client:
                yield federation, address, client


async def get(client, path, **headers):
    async with client.get(path, headers=headers) as response:
        await response.read()
    return response


def samples(text):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


@needs_chromium
@on_a_loop
async def test_a_browser_follows_a_real_job_to_its_coefficients(monkeypatch):
    monkeypatch.setattr(views, "SLOW_SECONDS", 0)
    expect.set_options(timeout=30_000)
    async with (
        browser_page(http_credentials={"username": "", "password": TOKEN}) as (page, faults),
        AsyncExitStack() as running,
    ):
        federation, address, _ = await running.enter_async_context(watched(TOKEN))
        for file in map(federation.file, ("north", "south")):
            file.write_text(file.read_text().replace("u,", f"{MARKUP},", 1))
        await running.enter_async_context(federation.attending("north", "south"))
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        await page.goto(address)
        await expect(page.locator("#jobs")).to_contain_text("No job")

        job = await federation.submit(HELD, "north", "south")
        await federation.reaches(job, round=HELD_ROUND, waiting_for=("north", "south"))
        await expect(page.locator("#sites .slow")).to_have_count(2)
        await page.get_by_role("link", name="logistic fit of y").click()
        await expect(page.locator("#waiting li")).to_have_text(["north", "south"])
        points = page.locator("#convergence circle")
        await expect(points.first).to_be_visible()
        so_far = await points.count()

        federation.release.set()
        model = await federation.model(job)
        await expect(page.locator("#estimates .name")).to_have_text(["(intercept)", MARKUP, "v"])
        shown = await page.locator("#estimates td.number").all_text_contents()
        expected = [model.intercept, *model.coefficients.values()]
        assert list(map(float, shown)) == pytest.approx(expected, rel=1e-4)
        assert await points.count() > so_far
        assert await page.locator("img, #waiting").count() == 0
        await page.set_viewport_size({"width": 360, "height": 700})
        assert not await scrolls_sideways(page)
        assert faults == []
        assert all(url.startswith(address) for url in asked)

        await page.goto(address)
        await running.aclose()
        await expect(page.get_by_role("alert")).to_contain_text("not answering")


@on_a_loop
async def test_json_and_metrics_tell_who_is_absent_and_who_is_slow(monkeypatch):
    async with watched() as (federation, _, client):

        async def sites():
            overview = await (await get(client, "/status.json")).json()
            return {site["name"]: site for site in overview["sites"]}

        federation.served.authority.invite("guest", "agent")
        async with federation.attending("gone"):
            assert federation.served.hub.sites == ["gone"]
        await until(lambda: not federation.served.hub.sites)
        async with federation.attending("idle", "north"):
            stuck = await federation.submit(QUICK, "gone")
            job = await federation.submit(HELD, "north")
            await federation.reaches(job, round=HELD_ROUND, waiting_for=("north",))
            monkeypatch.setattr(views, "SLOW_SECONDS", 3600)
            assert not any(site["slow"] for site in (await sites()).values())
            monkeypatch.setattr(views, "SLOW_SECONDS", 0)
            seen = await sites()
            assert [name for name in seen if seen[name]["slow"]] == ["north"]
            assert [name for name in seen if seen[name]["connected"]] == ["idle", "north"]
            assert seen["guest"]["last_seen"] is None
            assert seen["gone"]["last_seen"] < seen["north"]["last_seen"]
            waiting = await (await get(client, f"/jobs/{stuck}.json")).json()
            assert (waiting["status"]["absent"], waiting["result"]) == (["gone"], None)

            last = (await (await get(client, f"/jobs/{job}.json")).json())["history"][-1]
            measured = samples(await (await get(client, "/metrics")).text())
            assert measured["splitfit_job_primal_residual", job] == last["primal_residual"]
            assert measured["splitfit_job_round", job] == HELD_ROUND
            assert measured["splitfit_open_jobs", "waiting"] == 1
            assert measured["splitfit_site_connected", "gone"] == 0
            assert measured["splitfit_site_slow", "north"] == 1

            federation.release.set()
            model = await federation.model(job)
            result = (await (await get(client, f"/jobs/{job}.json")).json())["result"]
            assert {e["name"]: e["value"] for e in result["estimates"][1:]} == model.coefficients
            assert job not in await (await get(client, "/metrics")).text()


@on_a_loop
async def test_every_ending_has_a_page_and_none_reads_sqlite_on_the_loop(monkeypatch):
    async with watched() as (federation, _, client), federation.attending("north"):
        pages = {"/": "north", "/metrics": "north", "/status.json": "north"}
        for spec, stage, text in (
            (FitSpec(target="", method="covariance", l1=0.01), "done", "Partial correlation"),
            (QUICK, "done", "95% interval"),
            (FitSpec(target=f"{MARKUP}\x1b"), "failed", r"&lt;img src=x onerror=alert(1)&gt;\x1b"),
        ):
            job = await federation.submit(spec, "north")
            await federation.reaches(job, stage=stage)
            pages[f"/jobs/{job}"] = text
        threads, transaction = set(), Database.transaction

        def noted(*arguments, **options):
            threads.add(threading.current_thread())
            return transaction(*arguments, **options)

        monkeypatch.setattr(Database, "transaction", noted)
        for path, text in pages.items():
            page = await (await get(client, path)).text()
            assert text in page
            assert "\x1b" not in page
            assert path.endswith(".json") or "<img" not in page
        assert threads
        assert threading.current_thread() not in threads


@on_a_loop
async def test_a_result_too_large_to_show_says_how_to_fetch_it(monkeypatch):
    monkeypatch.setattr(views, "MOST_RESULT_BYTES", 10)
    async with watched() as (federation, _, client), federation.attending("north"):
        job = await federation.submit(QUICK, "north")
        await federation.reaches(job, stage="done")
        assert f"splitfit result {job}" in await (await get(client, f"/jobs/{job}")).text()


def test_prices_and_long_solutions_are_shown_too():
    fit = ClearingReport(status="converged", rounds=3, sites=1, tol=1e-6, site_names=("a",))
    prices = ClearingResult(market="power", fit=fit, prices=(12.5,), imbalance=(0.0,))
    solution = SolutionResult(z=tuple(range(1000)), fit=SolutionReport("converged", 3, ("a",)))
    job = JobStatus(id="j", analyst="ann", title="t", stage="done", submitted=0, round=3, sites=1)
    for result, texts in (prices, ["Prices", "12.5"]), (solution, [">999<", "800 more"]):
        page = render("job.html", job=job, curve=None, charts=[], summary=summarise(result))
        assert [text for text in texts if text not in page] == []
    columns = Summary(columns=(), fit=SummaryReport(rows=9, rounds=2, site_names=("a",)))
    page = render("job.html", job=job, curve=None, charts=[], summary=summarise(columns))
    assert "Coefficients" not in page


def test_a_name_cannot_forge_a_metric_or_markup():
    name = f'{MARKUP}"}} 1\nforged 1\x1b\u202e'
    site = SiteView(name=name, standing="enrolled", connected=True, last_seen=None, slow=False)
    measured = samples(metrics.exposition(Overview([site], [])).decode())
    assert measured["splitfit_site_connected", MARKUP + r'"} 1\nforged 1\x1b\u202e'] == 1
    assert all(metric.startswith("splitfit_") for metric, *_ in measured)
    page = render("overview.html", sites=[site], jobs=[], fleets=[])
    assert r"&lt;img src=x onerror=alert(1)&gt;&#34;} 1\nforged 1\x1b\u202e" in page


@on_a_loop
async def test_it_only_reads_and_only_under_its_own_names(monkeypatch, caplog):
    async with watched() as (federation, _, client):
        for host in "localhost:9", "127.0.0.1", "[::1]:80", "HUB.test":
            assert (await get(client, "/", Host=host)).status == 200
        for host in "other.test", "localhost.other.test", "127.0.0.1.other.test", "a@localhost":
            assert (await get(client, "/metrics", Host=host)).status == 421
        async with client.post("/") as response:
            assert response.status == 405
        missing = await get(client, "/jobs/none")
        assert missing.status == 404
        assert missing.headers["Content-Security-Policy"].startswith("default-src 'none';")

        def broken():
            raise sqlite3.OperationalError("disk I/O error")

        monkeypatch.setattr(federation.served.authority, "members", broken)
        assert (await get(client, "/")).status == 500
        assert "disk I/O error" in caplog.text


@on_a_loop
async def test_a_token_guards_every_route_and_is_never_logged(caplog):
    caplog.set_level(logging.DEBUG)
    basic = "Basic " + b64encode(f"anyone:{TOKEN}".encode()).decode()
    async with watched(TOKEN) as (_, address, client):
        for path in "/", "/metrics", "/status.json", "/static/live.js", "/jobs/none":
            for wrong in "", f"Bearer {TOKEN}x", "Bearer é", "Basic !", TOKEN:
                assert (await get(client, path, Authorization=wrong)).status == 401
        assert (await get(client, f"/?token={TOKEN}")).status == 401
        for right in f"Bearer {TOKEN}", basic:
            assert (await get(client, "/", Authorization=right)).status == 200
        reader, writer = await asyncio.open_connection("127.0.0.1", address.rpartition(":")[2])
        writer.write(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in await reader.readline()
        writer.close()
    assert TOKEN not in caplog.text + repr(Access("127.0.0.1", 0, TOKEN))


def test_settings_default_to_loopback_and_want_a_good_token_elsewhere(tmp_path):
    # These only read settings: nothing listens, and nothing is dialled.
    assert Access.from_settings("8080") == Access("127.0.0.1", 8080)
    for address in "0.0.0.0:80", "[::]:80", "hub.test:80":
        with pytest.raises(InputError, match="--http-token-file"):
            Access.from_settings(address)
    file = tmp_path / "token"
    with pytest.raises(InputError, match="cannot read"):
        Access.from_settings("80", file)
    file.write_text("\n")
    with pytest.raises(InputError, match="16 to 1,024"):
        Access.from_settings("80", file)
    file.write_text(f"{TOKEN}\n")
    everywhere = Access.from_settings("0.0.0.0:80", file)
    assert everywhere.admits(f"Bearer {TOKEN}")
    assert everywhere.knows_host("192.0.2.1:80")
    assert not everywhere.knows_host("other.test")
    assert not Access.from_settings("80").knows_host("192.0.2.1:80")


@on_a_loop
async def test_the_page_is_off_unless_asked_for_and_a_taken_port_changes_nothing(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = Access(*taken.getsockname())
        with pytest.raises(SplitfitError, match="in use"):
            await running_coordinator(tmp_path / "hub", "127.0.0.1:0", http=http).__aenter__()
    assert not (tmp_path / "hub").exists()
    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        assert coordinator.http_port is None


def test_the_command_serves_it_from_a_config_file_and_without_torch(tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    config = tmp_path / "hub.toml"
    config.write_text('state="hub"\nlisten="127.0.0.1:0"\nhttp="0"\nhttp-token-file="token"')
    command = [sys.executable, "-v", "-m", "splitfit", "coordinator", "--config", config]

    async def statuses(address):
        async with aiohttp.ClientSession(address) as client:
            return [
                (await get(client, "/", Authorization=f"Bearer {token}")).status
                for token in (TOKEN, "wrong")
            ]

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            log = []
            while "the status page is at" not in (line := next(daemon.stderr)):
                log.append(line)
            address = line.split()[-1]
            assert address.startswith("http://127.0.0.1:")
            assert asyncio.run(statuses(address)) == [200, 401]
        finally:
            daemon.terminate()
        log += daemon.stderr
    assert daemon.returncode == 0
    imported = {line.split("'")[1] for line in log if line.startswith("import '")}
    assert imported & {"aiohttp", "torch"} == {"aiohttp"}
    assert TOKEN not in "".join(log)
