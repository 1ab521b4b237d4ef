"""A fleet's life as its operator sees it, on a real coordinator, keeper and devices."""

import asyncio
import json
import re

import aiohttp
import numpy as np
import pytest

import splitfit as library
from ports import reserved_address
from served import on_a_loop, until
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.web.status.access import Access

DEVICES = 5


def write_rows(path, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(30, 2))
    rows = np.column_stack([x, x @ [1, -1] + random.normal(size=30)])
    np.savetxt(path, rows, "%g", delimiter=",", header="u,v,y", comments="")


@on_a_loop
async def test_a_model_is_published_counted_used_offline_and_rolled_back(splitfit, tmp_path):
    async def run(*arguments, state="hub", status=0):
        done = await asyncio.to_thread(splitfit, *arguments, "--state", state)
        assert done.status == status, done.err
        return done

    async def wake(*devices):
        for device in devices:
            await library.serve(f"d{device}", f"{device}.csv", token=token, once=True)

    async def page(path):
        async with aiohttp.request("GET", f"http://127.0.0.1:{hub.http_port}{path}") as response:
            assert response.status == 200
            return await response.text()

    async def fit(*options, state):
        arguments = "fit", "--fleet", "f", "--target", "y", "--coverage", 1, "--detach", *options
        job = (await run(*arguments, state=state)).out.strip()
        await run("publish", job, "--fleet", "f", status=1)
        while "will close the sweep" not in await page(f"/jobs/{job}"):
            assert not (await hub.jobs.status(job)).ended
        assert f'splitfit_job_answered_devices{{job_id="{job}"}} 0.0' in await page("/metrics")
        while not (await hub.jobs.status(job)).ended:
            await wake(*range(DEVICES))
        await run("result", job, "--out", f"{job}.json")
        return job

    def holds(device, job):
        return (tmp_path / f"d{device}/model.json").read_bytes() == (
            tmp_path / f"{job}.json"
        ).read_bytes()

    for device in range(DEVICES):
        write_rows(f"{device}.csv", device)
    with reserved_address() as address:
        async with running_coordinator(
            tmp_path / "hub", address, http=Access("127.0.0.1", 0, None)
        ) as hub:
            token = (await run("invite", "f", "--fleet", "--uses", 7)).out.strip()
            await run("login", (await run("invite", "ann", "--analyst")).out.strip(), state="ann")
            keeping = library.serve("k", token=(await run("invite", "k")).out, keeper=True)
            keeper = asyncio.create_task(keeping)
            await until(hub.keepers.keys)
            await wake(*range(DEVICES))
            first, second = await fit(state="hub"), await fit("--l2", 1, state="ann")

            refused = await run("publish", first, "--fleet", "f", state="ann", status=2)
            assert "there is no job" in refused.err
            assert "no fleet" in (await run("publish", first, "--fleet", "g", status=2)).err
            assert "0 of 5" in (await run("publish", first, "--fleet", "f")).err
            await wake(*range(DEVICES))
            await run("publish", second, "--fleet", "f", state="ann")
            await wake(0, 1)
            assert [holds(0, second), holds(2, first)] == [True, True]
            listed = (await run("sites", state="ann")).out
            assert re.search(r"^k +connected +\w+ +keeper$", listed, re.M)
            assert re.search(
                rf"^f +5 +\d +0 +2 more .* {second} +{first}: 3, {second}: 2$", listed, re.M
            )
            assert "f-" not in listed + await page("/metrics") + await page("/status.json")
            assert 'splitfit_keeper_connected{keeper="k"} 1.0' in await page("/metrics")
            assert "Devices covered" in await page(f"/jobs/{first}")

            (tmp_path / "d2/model.json").write_text("damaged")
            with library.connect("hub") as connection:
                assert (await asyncio.to_thread(connection.publish, first, "f")).up_to_date == 3
            await wake(0, 1, 2)
            assert all(holds(device, first) for device in range(DEVICES))
            keeper.cancel()
            await asyncio.wait([keeper])

        name = json.loads((await run("agent", "--whoami", state="d0")).out)["name"]
        assert "--tokens" in (await run("revoke", name)).err
        rows = (await run("sites", "--fleet", "f")).out.splitlines()[1:]
        assert [row.split()[0] for row in rows if "revoked" in row] == [name]
        assert [first in row for row in rows] == [True] * DEVICES
        await run("revoke", "f", "--tokens")
        assert re.search(
            rf"^f +4 +\d +1 +closed +{first} +{first}: 4$", (await run("sites")).out, re.M
        )
        assert "4 devices" in (await run("revoke", "f", "--fleet")).err

    offline = splitfit("predict", "d1", "1.csv")
    assert (offline.status, offline.out) == (0, splitfit("predict", f"{first}.json", "1.csv").out)


@on_a_loop
async def test_python_invites_and_revokes_for_the_operator_alone(splitfit, tmp_path):
    def operate():
        with library.connect("hub") as operator:
            assert (
                splitfit("login", operator.invite("ann", analyst=True), "--state", "a").status == 0
            )
            operator.invite("f", fleet=True, uses=3, expires=60)
            assert [(each.name, each.uses_left) for each in operator.fleets()] == [("f", 3)]
            with pytest.raises(library.InputError, match="needs --fleet"):
                operator.invite("north", uses=3)
            operator.revoke("f", tokens=True)
        with library.connect("a") as analyst:
            assert (analyst.fleets()[0].uses_left, analyst.devices("f")) == (0, [])
            with pytest.raises(library.InputError, match="only the operator"):
                analyst.revoke("f", fleet=True)

    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0"):
        await asyncio.to_thread(operate)
