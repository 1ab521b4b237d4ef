"""Both daemons' memory and open files over many jobs and reconnects. The argument is how many."""

import gc
import math
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
import psutil

from splitfit.remote.connection import Connection
from splitfit.remote.own_loop import OwnLoop
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness import processes
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.thin_link import thin_link

SPEC = FitSpec(target="y", loss="logistic", l1=0.01)
_FIRST_SAMPLE = 10
_RELAYS_SOCKETS = 2

# An agent that keeps being cut off waits up to 5 s to dial again. Only that wait is shortened.
_IMPATIENT_SPLITFIT = """
import sys, splitfit.cli, splitfit_agent.membership.staying
splitfit_agent.membership.staying.MAX_BACKOFF_SECONDS = 0.01
sys.exit(splitfit.cli.main())
"""


def main(jobs: int) -> None:
    with Deployment() as running:
        root, coordinator, links = running.root, running.coordinator, AsyncExitStack()
        loop = OwnLoop("relay")
        running.callback(loop.close, patience=10)
        # Cutting a relay makes the agent dial again, and neither daemon restarts.
        relay = loop.run(links.enter_async_context(thin_link(running.address, math.inf)))
        running.callback(lambda: loop.run(links.aclose()))
        (root / "policy.toml").write_text("min_sites = 1\nallow_unmasked = true")
        flags = _write_data(root), "--coordinator", relay.address, "--policy", root / "policy.toml"
        agent = running.agent("site", *flags, program=(sys.executable, "-c", _IMPATIENT_SPLITFIT))
        agent.wait_for("connected to")
        analyst = running.enter_context(Connection(running.folder))

        print("| Jobs | Coordinator MiB | Files | Threads | Agent MiB | Files | Threads |")
        print("|--:|--:|--:|--:|--:|--:|--:|")
        for done in range(1, jobs + 1):
            assert analyst.run(SPEC, (), 60, None, lambda _: None).fit.status == "optimal"
            loop.run(relay.cut())
            agent.wait_for("connected to", times=done + 1)
            if done == _FIRST_SAMPLE or done % max(jobs // 8, 1) == 0:
                processes.wait_until(_analyst_has_hung_up, "the analyst's sockets to close")
                usages = coordinator.usage(), agent.usage()
                cells = (f"{mib:.1f} | {files} | {threads}" for mib, files, threads in usages)
                print(f"| {done:,} | {' | '.join(cells)} |", flush=True)


def _analyst_has_hung_up() -> bool:
    """A closed channel keeps its socket until it is collected, and the coordinator its end."""
    gc.collect()
    links = psutil.Process().net_connections()
    return sum(link.status == psutil.CONN_ESTABLISHED for link in links) <= _RELAYS_SOCKETS


def _write_data(folder: Path) -> Path:
    random, path = np.random.default_rng(0), folder / "site.csv"
    x = random.normal(size=(500, 10))
    rows = np.column_stack([x, x[:, 0] + random.logistic(size=len(x)) > 0])
    np.savetxt(path, rows, "%.6g", ",", header=",".join("abcdefghijy"), comments="")
    return path


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
