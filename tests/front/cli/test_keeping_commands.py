"""The commands of an operator who runs a coordinator for years."""

import asyncio

import pytest

from federation import QUICK, federated
from served import on_a_loop


@on_a_loop
async def test_delete_takes_several_jobs_and_stops_at_an_open_one(splitfit):
    async with federated() as federation:
        jobs = [await federation.submit(QUICK, "away") for _ in range(3)]
        for job in jobs[:2]:
            await federation.jobs.cancel(job)
        done = await asyncio.to_thread(splitfit, "delete", *jobs, "--state", federation.state)
        assert done.status == 1
        assert done.err.count("is deleted") == 2
        assert f"`splitfit cancel {jobs[2]}`" in done.err
        assert [status.id for status in await federation.jobs.statuses()] == jobs[2:]


@pytest.mark.parametrize("time", ["30", "0d", "soon"])
def test_a_time_to_keep_jobs_that_is_surely_a_mistake_is_refused(splitfit, tmp_path, time):
    done = splitfit("coordinator", "--keep-jobs", time, "--state", tmp_path / "hub")
    assert done.status == 2
    assert "--keep-jobs" in done.err
    assert not (tmp_path / "hub").exists()


def test_only_a_coordinators_folder_is_backed_up(splitfit, tmp_path):
    done = splitfit("backup", tmp_path / "copy", "--state", tmp_path)
    assert done.status == 2
    assert "not a coordinator's folder" in done.err
    assert not (tmp_path / "copy").exists()
