"""Sites whose rows come from a query. Parquet and NumPy's least squares are the judges."""

import asyncio
import datetime
import os
import sqlite3
import threading
from contextlib import closing
from decimal import Decimal
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from federation import federated
from fleet import Fleet
from ports import reserved_address
from postgres import PASSWORD, faulty_proxy, running_postgres
from served import on_a_loop, until
from splitfit import serve
from splitfit.cli.running import afresh
from splitfit_agent.files.databases import fetching, queried
from splitfit_agent.files.databases.database import database_of
from splitfit_agent.files.databases.queried import Queried
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_core.errors import AbsentError, InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.harness.processes import wait_until

MANY = "SELECT n, repeat('x', 50) AS text FROM generate_series(1, 12000) AS n"
HALF_WAY = 500_000
"""Bytes of its reply, which is past the first batch of rows."""


def source(url, query, state=None, timeout=None, password_file=None, **reading):
    return Queried(database_of(url, query, password_file, timeout), ReadOptions(**reading), state)


def patients(seed, count=60):
    rng = np.random.default_rng(seed)
    x, male = rng.normal(size=count).round(4), rng.random(count) < 0.5
    y = (3 + 2 * x - male + rng.normal(size=count)).round(4)
    return pd.DataFrame({"x": x, "sex": np.where(male, "male", "female"), "y": y})


def write_sqlite(path, frame):
    with closing(sqlite3.connect(path)) as writer:
        frame.to_sql("visits", writer, index=False, if_exists="replace")
    return f"sqlite:///{path}"


def assert_is_the_fit_of(model, *frames):
    rows = pd.concat(frames)
    design = np.c_[np.ones(len(rows)), rows.x, rows.sex == "male"]
    assert model.fit.rows == len(rows)
    found = [model.intercept, *model.coefficients.values()]
    assert found == pytest.approx(np.linalg.lstsq(design, rows.y)[0], abs=1e-4)


SPEC = FitSpec(target="y", features=("x", "sex"))


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(fetching, "PAUSES", (0.0, 0.0))


@pytest.fixture(scope="module")
def server():
    with running_postgres() as server:
        yield server


def test_a_jobs_rows_are_found_again_in_any_order_and_among_new_ones(tmp_path):
    def restarted(values):
        url = write_sqlite(tmp_path / "a #1.db", pd.DataFrame({"x": values}))
        return source(url, "SELECT x FROM visits", tmp_path / "state")

    table, snapshot = restarted([1, 2, 2, 3]).now()
    assert restarted([2, 3, 2, 1]).now()[1] == snapshot
    assert restarted([7, 2, 3, 2, 2, 1]).as_of(snapshot).fingerprint() == table.fingerprint()
    for changed in ([1, 2, 3], [1, 2, 3, 3], [1, 2, 2, 4]):
        with pytest.raises(SplitfitError, match="no longer gives the rows that the job began"):
            restarted(changed).as_of(snapshot)
    with mock.patch.object(queried, "MOST_LISTS", 1):
        restarted([5]).now()
    assert len(list((tmp_path / "state" / queried.FOLDER).iterdir())) == 1
    assert len(restarted([3, 2, 2, 1]).as_of(snapshot)) == 4


def test_a_sqlite_url_neither_writes_nor_creates(tmp_path):
    url = write_sqlite(tmp_path / "a.db", patients(0))
    with pytest.raises(InputError, match="readonly"):
        source(url, "DELETE FROM visits RETURNING x")()
    with pytest.raises(AbsentError, match="cannot connect"):
        source(f"{url}x", "SELECT 1")()
    assert [each.name for each in tmp_path.iterdir()] == ["a.db"]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ("--database postgresql://u:hunter2@127.0.0.1/d --query q", "use --password-file"),
        ("--database postgresql://127.0.0.1/d?password=hunter2 --query q", "use --password-file"),
        ("postgresql://u:hunter2@127.0.0.1/d", "URL is not a file"),
        ("--database sqlite://", "needs a --query"),
        ("a.csv --query q", "need a --database"),
        ("a.csv --database sqlite:// --query q", "not both"),
        ("--database sqlite:// --query q --query-timeout 0", "takes seconds"),
        ("--database sqlite:// --query q --last-rows 5 --check", "have no order"),
        ("--database sqlite:// --query q --password-file none --check", "the password file"),
        ("--database nonsense --query q --check", "URL is not like"),
    ],
)
def test_mistakes_are_named(splitfit, arguments, error):
    done = splitfit("agent", *arguments.split(), "--state", "state", "--device", "numpy")
    assert done.status == 2
    assert error in done.err
    assert "hunter2" not in done.out + done.err


@pytest.mark.parametrize("scheme", ["postgresql", "mysql+pymysql"])
def test_a_url_given_as_a_file_is_not_quoted(splitfit, tmp_path, scheme):
    url = f"{scheme}://u:hunter2@127.0.0.1/d"
    (tmp_path / "agent.toml").write_text(f'file = "{url}"')
    agent = "agent", "--check", "--config", tmp_path / "agent.toml"
    for arguments in (agent, ("inspect", url), ("predict", "model.json", url)):
        done = splitfit(*map(str, arguments))
        assert "URL is not a file" in done.err
        assert "hunter2" not in done.out + done.err


def test_a_database_that_is_down_is_tried_thrice_and_no_password_is_told(caplog):
    with reserved_address() as address:
        with pytest.raises(AbsentError, match="cannot connect to the database") as down:
            source(f"postgresql://u:hunter2@{address}/d", "SELECT 1")()
        with pytest.raises(InputError, match="write @ as %40") as bare:
            source(f"postgresql://u:a@hunter2@{address}/d", "SELECT 1")()
    assert caplog.text.count("Trying again") == 2
    assert "hunter2" not in f"{down.value} {bare.value} {caplog.text}"
    assert "127.0.0.1" not in down.value.shareable


def test_a_small_agent_hands_its_database_to_its_fresh_process(tmp_path, monkeypatch):
    database = database_of("postgresql://u@127.0.0.1/d", "SELECT 1", "pässword", 5)
    place = tmp_path, None, ReadOptions(), None, None, None, "numpy"
    options = afresh.AgentOptions(*place, "plain", "info", [], False, False, database)
    handed = []

    def execve(program, arguments, environment):
        monkeypatch.setenv(afresh._HANDED_OVER, str(os.dup(int(environment[afresh._HANDED_OVER]))))
        handed.append(afresh.handed_over())

    monkeypatch.setattr(afresh, "is_full", lambda: False)
    monkeypatch.setattr(os, "execve", execve)
    monkeypatch.setattr("sys.argv", ["splitfit"])
    afresh.start_again(options)
    assert handed == [options]
    assert "postgresql" not in repr(options)


@on_a_loop
async def test_serve_takes_a_database(tmp_path):
    url = write_sqlite(tmp_path / "a.db", patients(0))
    async with federated() as federation:
        token = federation.served.authority.invite("a", "agent")
        place = {"token": token, "coordinator": federation.served.address, "device": "numpy"}
        policy = {"min_sites": 1, "allow_unmasked": True}
        agent = asyncio.create_task(
            serve(
                tmp_path / "a", database=url, query="SELECT * FROM visits", policy=policy, **place
            )
        )
        try:
            await until(lambda: federation.served.hub.sites or (agent.done() and agent.result()))
            model = await federation.model(await federation.submit(SPEC, "a"))
        finally:
            agent.cancel()
            await asyncio.wait([agent])
    assert_is_the_fit_of(model, patients(0))


@pytest.mark.long
def test_postgresqls_types_become_what_parquets_do(server, tmp_path):
    moment = datetime.datetime(2024, 1, 31, 9, 30)
    cases = {
        "1.234::numeric": Decimal("1.234"),
        "12345678901234567891::numeric": Decimal(12345678901234567891),
        "9007199254740993": 9007199254740993,
        "0.1::float8": 0.1,
        "'NaN'::float8": float("nan"),
        "true": True,
        "date '2024-01-31'": moment.date(),
        "timestamp '2024-01-31 09:30'": moment,
        "timestamptz '2024-01-31 10:30+01'": moment.replace(tzinfo=datetime.UTC),
        "time '09:30'": moment.time(),
        "'Zürich 5% :a'": "Zürich 5% :a",
        "NULL": None,
    }
    columns = ", ".join(f"{each} AS c{at}" for at, each in enumerate(cases))
    frame = pd.DataFrame({f"c{at}": [each] for at, each in enumerate(cases.values())})
    frame.to_parquet(tmp_path / "same.parquet")
    ours, theirs = (
        source(server.url(), f"SELECT {columns};")(),
        read_table(tmp_path / "same.parquet"),
    )
    assert [each.to_list() for each in ours.cells()] == [each.to_list() for each in theirs.cells()]
    assert ours.fingerprint() == theirs.fingerprint()


@pytest.mark.long
def test_postgresql_is_only_read(server):
    server.run("CREATE TABLE kept AS SELECT 1 AS x; CREATE SEQUENCE counter")
    for query in ("DELETE FROM kept RETURNING x", "SELECT 1; COMMIT; DELETE FROM kept"):
        with pytest.raises(InputError, match="the query failed"):
            source(server.url(), query)()
    # No rollback would undo this one.
    with pytest.raises(InputError, match="read-only transaction"):
        source(server.url(), "SELECT nextval('counter')")()
    assert server.run("SELECT x FROM kept") == [(1,)]


@pytest.mark.long
def test_a_read_that_is_cut_is_begun_again_or_fails_whole(server):
    faults = ["cut"] * 5
    with faulty_proxy(server.address, faults, HALF_WAY) as address:
        with pytest.raises(AbsentError, match="was cut, so no row is used"):
            source(server.url(address), MANY)()
        table = source(server.url(address), MANY)()
    assert not faults
    assert sorted(table.cells()[0]) == list(range(1, 12001))


@pytest.mark.long
def test_a_slow_query_and_a_silent_network_are_given_up(server):
    def is_over():
        return all(thread.name != "query" for thread in threading.enumerate())

    with pytest.raises(AbsentError, match=r"within 0\.5 s"):
        source(server.url(), "SELECT pg_sleep(600)", timeout=0.5)()
    wait_until(
        lambda: not server.run("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"), ""
    )
    with faulty_proxy(server.address, ["stall"], HALF_WAY) as address:
        with pytest.raises(AbsentError, match="within 2 s"):
            source(server.url(address), MANY, timeout=2)()
        wait_until(is_over, "the query's thread to end")


@pytest.mark.long
def test_check_runs_the_query_and_shows_no_password(server, splitfit, tmp_path, monkeypatch):
    def check(*arguments):
        done = splitfit("agent", "--check", "--state", "s", "--device", "numpy", *arguments)
        assert "Lily" not in done.out + done.err
        return done.out

    (tmp_path / "secret").write_text(f"{PASSWORD}\n")
    by_file = "--database", server.url(password=""), "--password-file", "secret"
    assert "ok: the query gives 12,000 rows and 2 columns" in check(*by_file, "--query", MANY)
    monkeypatch.setenv("SPLITFIT_DATABASE", server.url(password="wrong-Lily"))
    assert "password authentication failed" in check("--query", MANY)
    monkeypatch.setenv("SPLITFIT_DATABASE", server.url())
    assert 'relation "nothing" does not exist' in check("--query", "SELECT * FROM nothing")


@pytest.mark.long
def test_stata_daily_files_sqlite_and_postgresql_give_the_pooled_model(server, tmp_path):
    frames = [patients(seed) for seed in range(4)]
    labelled = frames[0].assign(sex=np.where(frames[0].sex == "male", 1, 2))
    labels = {"sex": {1: "male", 2: "female"}}
    labelled.to_stata(tmp_path / "stata.dta", write_index=False, value_labels=labels)
    (tmp_path / "days").mkdir()
    for day in range(3):
        frames[1][day::3].to_csv(tmp_path / "days" / f"2024-01-0{day + 1}.csv", index=False)
    write_sqlite(tmp_path / "lite.db", frames[2])
    server.run("CREATE TABLE visits (x numeric, sex text, y float8)")
    insert = "INSERT INTO visits VALUES (%s, %s, %s)"
    server.run(insert, frames[3].to_numpy().tolist())
    (tmp_path / "pg.toml").write_text(
        f'database = "{server.url()}"\nquery = "SELECT * FROM visits ORDER BY random()"\n'
    )
    data = {"stata": "stata.dta", "daily": "days", "lite": "lite.db", "pg": "--config=pg.toml"}
    sites = tuple(sorted(data))

    with Fleet(tmp_path) as fleet:

        def start(name):
            return fleet.start(
                *("agent", data[name], "--state", name, "--device=numpy", "--log-level=debug"),
                environment={"SPLITFIT_TOKEN": tokens[name]},
            )

        fleet.start_coordinator()
        fleet.connect()
        tokens = {name: fleet.invite(name) for name in sites}
        agents = {name: start(name) for name in sites}
        fleet.wait_for_sites(*sites)
        assert_is_the_fit_of(fleet.finish(fleet.analyst.submit(SPEC, sites).id), *frames)

        spec = replace(SPEC, loss="huber", max_rounds=9, tol=1e-300)
        undisturbed = fleet.finish(fleet.analyst.submit(spec, sites).id)
        with fleet.unfinished(spec, sites) as job:
            fleet.reach(job, 4)
            agents["pg"].kill()
            assert not fleet.analyst.status(job).ended
            server.run(insert, patients(4).to_numpy().tolist())
        start("pg")
        assert fleet.finish(job) == undisturbed
        later = fleet.finish(fleet.analyst.submit(SPEC, sites).id)
        assert_is_the_fit_of(later, *frames, patients(4))
    written = [*tmp_path.glob("*.log"), *tmp_path.glob("pg/**/*"), *tmp_path.glob("hub/**/*")]
    assert not [each for each in written if each.is_file() and b"Lily" in each.read_bytes()]
