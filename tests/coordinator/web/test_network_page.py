"""A network's job on the status page, while it trains and once it has ended."""

import re
import threading
from contextlib import asynccontextmanager

import aiohttp
import pytest
from playwright.async_api import expect

import blobs
from browser import browser_page, needs_chromium, scrolls_sideways
from federation import federated
from served import HUNG_SECONDS, on_a_loop
from splitfit.inputs.training import spec_of
from splitfit_agent.site import Site
from splitfit_coordinator.web.status.access import Access
from splitfit_coordinator.web.status.views import Views
from splitfit_coordinator.web.status.web import serving_status

SPEC = spec_of("blobs", {"rounds": 8, "local_steps": 3, "score_every": 2, "seed": 1})
HELD_ROUND = 10


@asynccontextmanager
async def training(**task):
    """A job that is held in HELD_ROUND, its page's address, and a call that lets it end."""
    release = threading.Event()

    class HeldSite(Site):
        def answer(self, request, record):
            assert request.round != HELD_ROUND or release.wait(HUNG_SECONDS)
            return super().answer(request, record)

    async def finish():
        release.set()
        await federation.reaches(job, stage="done")

    sites = blobs.sites(HeldSite, **task)
    async with federated() as federation, federation.served.attending(*sites):
        views = Views(federation.roster, federation.served.hub, federation.jobs)
        async with serving_status(views, Access("127.0.0.1", 0, None)) as port:
            job = await federation.submit(SPEC, "a", "b")
            try:
                await federation.reaches(job, round=HELD_ROUND, waiting_for=("a", "b"))
                yield f"http://127.0.0.1:{port}/jobs/{job}", finish
            finally:
                release.set()


async def get(address):
    async with aiohttp.request("GET", address, raise_for_status=True) as response:
        return await (response.json() if address.endswith(".json") else response.text())


def tiles(page):
    return dict(re.findall("<div><dt>(.*?)</dt><dd>(.*?)</dd>", page))


def points(page):
    return sorted(len(line.split()) for line in re.findall('<polyline points="(.*?)"', page))


@on_a_loop
async def test_the_page_draws_each_round_and_does_not_call_a_diverged_job_done():
    async with training(loss=blobs.loss_that_blows_up(after=58)) as (address, finish):
        live, history = await get(address), (await get(f"{address}.json"))["history"]
        await finish()
        ended, overview = await get(address), await get(address.partition("jobs")[0])
    losses = [each["objective"] for each in history if each["step"] != "score"]
    scores = [each["held_out_accuracy"] for each in history if each["step"] == "score"]
    assert points(live) == [len(scores), len(scores), len(losses)]
    assert len(losses) > len(scores) > 1
    assert tiles(live)["Rounds trained"] == str(len(losses))
    assert float(tiles(live)["Training loss"]) == pytest.approx(losses[-1], rel=1e-3)
    assert tiles(live)["Held-out accuracy"] == f"{scores[-1]:.2%}"

    assert tiles(ended)["Status"] == "diverged"
    assert ">best</text>" in ended
    for page in (ended, overview):
        assert ">stopped short</span>" in page
        assert ">done</span>" not in page


@pytest.mark.long
@needs_chromium
@on_a_loop
async def test_a_browser_sees_the_curves_grow():
    expect.set_options(timeout=30_000)
    async with browser_page() as (page, faults), training() as (address, finish):
        await page.goto(address)
        await expect(page.locator("#learning figcaption")).to_have_text(["Loss", "Accuracy, %"])
        drawn = page.locator("#learning circle")
        assert 0 < await drawn.count() < 8 + 2 * 5
        await finish()
        await expect(drawn).to_have_count(8 + 2 * 5)
        await expect(page.locator("#sites li")).to_have_text(["a", "b"])
        await page.set_viewport_size({"width": 360, "height": 740})
        assert not await scrolls_sideways(page)
    assert faults == []
