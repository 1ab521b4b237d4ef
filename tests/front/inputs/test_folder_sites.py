"""Folders and windows from the command line, from Python, and on real agents."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import splitfit as package
from fleet import Fleet
from splitfit.engines import inprocess
from splitfit_agent.tables.table import Table
from splitfit_core.job.spec import FitSpec

WEEK = ("--time-column", "time", "--last", "7d")
DAYS = 10

# It holds its file open, and ends every write in the middle of a cell. A line of input ends a day.
_LOGGER = """
import gzip, os, select, sys

rows, day, names = iter(open("rows.csv").read().splitlines()), 1, "a,b,y"
while True:
    with open(f"north/day-{day}.csv", "w") as log:
        rest, extra = names + "\\n", ",1" * (day > 1)
        for count, row in enumerate(rows):
            log.write(rest + row[:-2])
            log.flush()
            rest = row[-2:] + extra + "\\n"
            if count == 20:
                print("begun", flush=True)
            if count >= 20 and select.select([sys.stdin], [], [], 0.05)[0]:
                break
        log.write(rest)
    if not sys.stdin.readline():
        break
    with open(log.name, "rb") as plain, gzip.open(log.name + ".gz", "wb") as packed:
        packed.write(plain.read())
    os.remove(log.name)
    day, names = day + 1, "a,b,y,new"
"""


def rows(count, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(count, 2)), columns=["a", "b"])
    return frame.assign(y=frame.a - 2 * frame.b + random.normal(size=count)).round(4)


def assert_pooled(coefficients, *frames):
    pooled = pd.concat(frames)
    judge = LinearRegression().fit(pooled[["a", "b"]], pooled.y)
    assert [coefficients[name] for name in "ab"] == pytest.approx(judge.coef_, abs=1e-6)


@pytest.fixture
def sites(tmp_path):
    """Ten rows a day at each, of which the last 70 are of this week."""
    frames = {}
    for seed, site in enumerate(("north", "south")):
        (tmp_path / site).mkdir()
        days = np.repeat(np.arange(DAYS), 10)
        moments = pd.to_datetime(time.time() - (DAYS - days - 0.5) * 86400, unit="s", utc=True)
        frames[site] = rows(len(days), seed).assign(time=moments)
        for day, part in frames[site].groupby(days):
            part.to_csv(tmp_path / site / f"day-{day + 5}.csv{'.gz' * (day < 8)}", index=False)
    return frames


@pytest.mark.parametrize(("window", "kept"), [((), 100), (WEEK, 70), (("--last-rows", 25), 25)])
def test_a_fit_on_a_folder_and_a_pattern_is_the_pooled_one(splitfit, sites, window, kept):
    job = ("--target", "y", "--drop", "time", "--out", "model.json")
    assert splitfit("fit", "north/", "south/*.csv*", *job, *window).status == 0
    model = json.loads(Path("model.json").read_text())
    assert (model["fit"]["site_names"], model["fit"]["rows"]) == (["north", "south"], 2 * kept)
    assert_pooled(model["coefficients"], *(each.tail(kept) for each in sites.values()))
    assert len(splitfit("predict", "model.json", "north", *window).out.split()) == 1 + kept


def test_every_other_command_and_python_take_them_too(splitfit, sites):
    shown = splitfit("inspect", "north", *WEEK).out
    assert '7 files, "day-8.csv.gz" to "day-14.csv"' in shown
    assert 'the rows with "time" from' in shown
    for command in (("describe",), ("covariance", "--l1", 0.1)):
        assert splitfit(*command, "north", "--features", "a,b", *WEEK, "--out", "o").status == 0
        assert json.loads(Path("o").read_text())["fit"]["rows"] == 70
    model = package.fit({"n": "north", "s": Path("south")}, "y", drop=["time"], last_rows=15)
    assert_pooled(model.coefficients, *(each.tail(15) for each in sites.values()))
    assert len(model.predict("north/day-1?.csv*", time_column="time", last="3d")) == 30
    with pytest.warns(UserWarning, match='--last-rows did nothing for "held"'):
        package.fit({"n": "north", "held": rows(20, 3)}, "y", features=["a"], last_rows=15)


def test_a_new_column_costs_no_row_unannounced(splitfit, sites):
    rows(10, 5).assign(time="", new=np.arange(10)).to_csv("north/day-15.csv", index=False)
    result = splitfit("fit", "north", "--target", "y", "--drop", "time")
    assert '"new" is missing in 100 of 110 rows' in result.err
    assert "Left out 100 of 110 rows" in result.err


def test_what_would_mislead_is_refused(splitfit, sites):
    job = ("--target", "y", "--drop", "time")
    assert "given twice" in splitfit("fit", "north", "north/day-13.csv", *job).err
    assert "one of the input" in splitfit("fit", "north", *job, "--out", "north/day-13.csv").err
    stale = splitfit("fit", "north", *job, "--time-column", "time", "--last", "1h")
    assert stale.status == 2
    assert '"north" has none of the rows with "time" from' in stale.err


def test_a_private_fit_keeps_to_the_window_and_saves_no_count_of_rows(sites, tmp_path):
    old = rows(500, 7).assign(y=9, time="2001-01-01")
    pd.concat([old, old.head(7).assign(time="?")]).to_csv(tmp_path / "north/day-1.csv", index=False)
    bounds = {"ranges": dict.fromkeys("aby", (-9, 9))}
    job = {"epsilon": 50, "delta": 1e-6, "bounds": bounds, "time_column": "time", "last": "7d"}
    with pytest.warns(UserWarning, match="noisy"):
        model = package.fit([tmp_path / "north", tmp_path / "south"], "y", **job)
    assert model.fit.rows == pytest.approx(140, abs=25)
    assert not any("readable" in warning for warning in model.fit.warnings)


def test_a_job_keeps_its_rows_through_a_new_day_and_a_restart(tmp_path):
    logged, still = rows(6000, 1), rows(100, 2)
    logged.to_csv(tmp_path / "rows.csv", index=False, header=False, float_format="%.4f")
    for site in ("north", "south"):
        (tmp_path / site).mkdir()
    still[:50].to_csv(tmp_path / "south/1.csv", index=False)
    quick = FitSpec(target="y", features=("a", "b"))
    # So stiff that it uses all its rounds.
    slow = FitSpec(target="y", loss="huber", rho=1e4, max_rounds=20)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    sources = {"north": ("north",), "south": ("south/*.csv", "--last-rows", "40")}

    with Fleet(tmp_path) as fleet:
        command = [sys.executable, "-c", _LOGGER]
        logger = fleet.enter_context(subprocess.Popen(command, cwd=tmp_path, **pipes))
        fleet.callback(logger.kill)
        assert logger.stdout.readline()
        fleet.start_coordinator()
        fleet.connect()
        tokens = {site: fleet.invite(site) for site in sources}

        def start(site):
            flags = ("--state", f"{site}-state", "--device", "numpy", "--join", tokens[site])
            return fleet.start("agent", *sources[site], *flags)

        agents = list(map(start, sources))
        fleet.wait_for_sites(*sources)
        with fleet.unfinished(slow, tuple(sources)) as job:
            fleet.reach(job, 4)
            for agent in agents:
                agent.kill()
            logger.stdin.write(b"\n")
            assert logger.stdout.readline()
            still[50:].to_csv(tmp_path / "south/2.csv", index=False)
            agents = list(map(start, sources))
        first = fleet.finish(job)
        second = fleet.finish(fleet.analyst.submit(quick, tuple(sources)).id)

    north, first_day = first.fit.rows - 40, len(pd.read_csv(tmp_path / "north/day-1.csv.gz"))
    assert 20 <= north <= first_day <= second.fit.rows - 40 - 20
    joined = {"north": logged[:north], "south": still[10:50]}
    tables = {site: Table.from_columns(dict(frame)) for site, frame in joined.items()}
    undisturbed = inprocess.run(slow, tables, "numpy", lambda _: None)
    assert first.coefficients == pytest.approx(undisturbed.coefficients, rel=1e-9)
    assert_pooled(second.coefficients, logged[: second.fit.rows - 40], still[60:])
    assert '"new" is missing in' in agents[0].log
