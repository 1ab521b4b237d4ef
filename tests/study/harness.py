"""Public tables, cut into uneven sites, on real agents, and what R makes of the pooled rows."""

import asyncio
import json
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

import splitfit
from served import HUNG_SECONDS, beside_agents
from splitfit.remote.connection import Connection
from splitfit_coordinator.daemon.coordinator import running_coordinator

HERE = Path(__file__).parent
INTERCEPT = "(Intercept)"


def table(name):
    return pd.read_csv(HERE / "data" / f"{name}.csv")


def reference(name):
    return json.loads((HERE / "references" / f"{name}.json").read_text())


def cut(rows, by=None):
    """Sites of 55, 30 and 15 in a hundred. Rows that share a value of `by` stay together."""
    unit = pd.factorize(rows[by] if by else pd.RangeIndex(len(rows)))[0] + 1
    first, second = (unit.max() * share // 100 for share in (55, 85))
    parts = {"a": unit <= first, "b": (first < unit) & (unit <= second), "c": second < unit}
    return {site: rows[part].reset_index(drop=True) for site, part in parts.items()}


def write(sites, folder):
    """Each site's file, by the site's name."""
    files = {site: folder / f"{site}.csv" for site in sites}
    for site, rows in sites.items():
        rows.to_csv(files[site], index=False)
    return files


@dataclass(frozen=True)
class Agents:
    folder: Path
    """Each agent's state folder is here, under its site's name."""
    files: dict
    state: Path
    """What `--state` takes."""
    connection: Connection

    def fit(self, *target, **options):
        return splitfit.fit(self.connection, *target, **options)


@contextmanager
def on_agents(sites, folder, policy=None):
    """A coordinator and an agent for each site, over TLS, on a loop in a thread of their own."""
    files, state = write(sites, folder), folder / "coordinator"
    ready, finished, errors = threading.Event(), threading.Event(), []

    def wait():
        ready.set()
        finished.wait()

    async def agent(site, authority):
        # A folder that was used before is started again.
        joining = {"coordinator": authority.address}
        if not (folder / site).exists():
            joining = {"token": authority.invite(site, "agent")}
        try:
            await splitfit.serve(folder / site, files[site], device="cpu", policy=policy, **joining)
        except Exception as error:
            errors.append(error)
            ready.set()

    async def serve():
        async with running_coordinator(state, "127.0.0.1:0") as coordinator:
            agents = [agent(site, coordinator.authority) for site in sites]
            await beside_agents(coordinator, agents, wait)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    try:
        assert ready.wait(HUNG_SECONDS)
        assert not errors
        with splitfit.connect(state) as connection:
            yield Agents(folder, files, state, connection)
    finally:
        finished.set()
        if not errors:
            thread.join(HUNG_SECONDS)


def agents_on(rows, by=None, policy=None):
    """A fixture for a module, under the default policy. `rows` names a table, or makes one."""

    @pytest.fixture(scope="module")
    def agents(tmp_path_factory):
        sites = cut(rows() if callable(rows) else table(rows), by)
        with on_agents(sites, tmp_path_factory.mktemp("study"), policy) as running:
            yield running

    return agents


def near(expected):
    """R's NA is None."""
    return None if expected is None else pytest.approx(expected, rel=1e-6)


def assert_matches(model, expected, rounds=15):
    """`expected` is from `described`, in common.R."""
    terms = {term.column or INTERCEPT: term for term in model.inference.terms}
    estimates = {name: term.estimate for name, term in terms.items()}
    errors = {name: term.standard_error for name, term in terms.items()}
    assert estimates == pytest.approx(expected["estimates"], rel=1e-6, abs=1e-9)
    assert errors == pytest.approx(expected["errors"], rel=1e-4)
    for key in ("deviance", "log_likelihood", "aic"):
        assert getattr(model.inference, key) == near(expected[key]), key
    assert model.fit.status == "optimal"
    assert model.fit.rounds <= rounds
