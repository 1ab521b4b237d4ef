import asyncio
import gc
import threading
from collections import Counter

import psutil

from served import on_a_loop, until
from splitfit_agent.daemon.agent import run_agent
from splitfit_agent.membership import staying
from splitfit_agent.policy import ONE_OWNER
from splitfit_agent.tables.table import Table
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.protocol.job_protocol import JobState
from splitfit_core.job.spec import FitSpec

TABLE = Table.from_columns({"x": [1, 2, 3, 4], "y": [3, 5, 7, 10]})


def live_objects():
    gc.collect()
    kinds = Counter(type(each).__qualname__ for each in gc.get_objects())
    # sqlite3 keeps a weak reference to each cursor, and clears out dead ones 200 at a time.
    del kinds["ReferenceType"]
    return kinds


def job_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("job quick")]


@on_a_loop
async def test_files_threads_and_objects_are_flat_after_jobs_and_reconnects(tmp_path, monkeypatch):
    monkeypatch.setattr(staying, "_FIRST_BACKOFF_SECONDS", 0.001)
    monkeypatch.setattr(staying, "MAX_BACKOFF_SECONDS", 0.001)
    # asyncio would let a hundred cancelled timers gather before it clears them out.
    monkeypatch.setattr("asyncio.base_events._MIN_SCHEDULED_TIMER_HANDLES", 0)
    monkeypatch.setattr("asyncio.base_events._MIN_CANCELLED_TIMER_HANDLES_FRACTION", 0)
    # pytest keeps every record that is logged.
    monkeypatch.setattr("logging.Logger.handle", lambda *_: None)
    async with running_coordinator(tmp_path / "hub", "127.0.0.1:0") as coordinator:
        hub, jobs = coordinator.server.hub, coordinator.jobs
        token = coordinator.authority.invite("a", "agent")
        agent = asyncio.create_task(
            run_agent(tmp_path / "a", TABLE, token=token, device="cpu", policy=ONE_OWNER)
        )

        async def usage_after(numbers):
            for number in numbers:
                job = f"quick{number}"
                await jobs.submit(JobState(job, FitSpec(target="y"), ("a",)), key=job)
                stages = [status.stage async for status, _ in jobs.watch(job)]
                assert stages[-1] == "done"
                hub.drop("a", "the test cut it")
                await until(lambda: hub.sites)
            await until(lambda: not job_threads())
            return live_objects(), psutil.Process().num_fds(), threading.active_count()

        objects, files, threads = await usage_after(range(10))
        midway, _, _ = await usage_after(range(10, 40))
        later_objects, later_files, later_threads = await usage_after(range(40, 70))
        agent.cancel()
        await asyncio.wait([agent])

    # One leaked for each job would be 60. A socket may be closing, and pools fill on demand.
    assert later_files - files <= 3
    assert later_threads - threads <= 6
    # A leak shows in both halves, where a late import or a cache that fills shows in one.
    steady = (midway - objects) & (later_objects - midway)
    assert {kind: n for kind, n in steady.items() if n >= 25} == {}
