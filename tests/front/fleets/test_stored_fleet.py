"""What releases left of a fleet opens whole, and its jobs go on. As a script, it adds a sample."""

import asyncio
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from msgspec.structs import replace

from meters import Meters, fleet_of
from ports import reserved_address
from served import on_a_loop
from splitfit_agent.membership.identity import Identity
from splitfit_coordinator.membership.authority import Authority
from splitfit_core.job.spec import FitSpec

FOLDER = Path(__file__).parents[1] / "state_folders" / "fleets"
YEAR = 365 * 24 * 3600
LOGISTIC = FitSpec(target="ill", loss="logistic", method="fleet", fleet="meters", coverage=1)
SQUARED = replace(LOGISTIC, loss="squared")


@pytest.mark.parametrize("archive", sorted(FOLDER.glob("*.zip")), ids=lambda path: path.stem)
@on_a_loop
async def test_a_stored_fleet_finishes_its_jobs_and_delivers_its_model(archive, tmp_path, judge):
    shutil.unpack_archive(archive, tmp_path)
    with reserved_address() as address:
        meters = Meters(tmp_path, address, devices=5)
        for path in tmp_path.glob("*/identity.json"):
            Identity.load(path.parent).move_to(address)
        try:
            await meters.start()
            meters.token = None
            meters.serve("keeper", keeper=True)
            published, logistic, squared = await meters.ask("jobs")
            assert [job.ended for job in (published, logistic, squared)] == [True, False, False]
            (tmp_path / "d0" / "model.json").unlink()
            for job in (logistic, squared):
                await meters.wake_until(job.id)
            results = [await meters.ask("result", job.id) for job in (published, logistic, squared)]
        finally:
            await meters.stop()
    assert (tmp_path / "d0" / "model.json").read_bytes() == (
        tmp_path / "d1" / "model.json"
    ).read_bytes()
    assert [result.fit.fleet.left_out for result in results] == [{}, {}, {}]
    judge(results[1], meters.files, 1e-4)
    for model in (results[0], results[2]):
        rows = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in meters.files])
        pooled = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), rows[:, :-1]]), rows[:, -1])
        np.testing.assert_allclose([model.intercept, *model.coefficients.values()], pooled[0])


async def live_through(folder):
    async with fleet_of(folder) as meters:

        async def submit(spec):
            return (await meters.ask("submit", spec, deadline=99 * YEAR)).id

        await meters.wake_until(published := await submit(SQUARED))
        await meters.ask("publish", published, "meters")
        await meters.wake_until(logistic := await submit(LOGISTIC), sweep=4)
        await meters.wake_until(await submit(SQUARED), sweep=3)
        for device in (0, 1):
            await meters.check_in(device)
        jobs = await meters.ask("jobs")
        assert [job.ended for job in jobs] == [True, False, False]
        print(*(each.step for each in await meters.coordinator.jobs.history(logistic)))


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as draft,
        mock.patch("splitfit_coordinator.membership.issuer.CLOCK_SKEW_SECONDS", 10 * YEAR),
        mock.patch.dict(Authority.__init__.__kwdefaults__, member_lifetime=99 * YEAR),
    ):
        asyncio.run(live_through(Path(draft)))
        following = FOLDER / str(1 + len(list(FOLDER.glob("*.zip"))))
        print(shutil.make_archive(str(following), "zip", draft))
