"""Real agents on logs that other processes are writing. NumPy's least squares is the judge."""

import gzip
import io
import os
from unittest import mock

import numpy as np
import pytest
from msgspec.structs import replace

from federation import QUICK, federated
from fleet import Fleet
from log_writer import Writer
from served import on_a_loop
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.policy import ONE_OWNER
from splitfit_agent.site import Site
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import ModelResult
from splitfit_simulations.harness.offline_fleet import FLEET, OfflineFleet

SITES = ("north", "south")
HEADER = "a,b,y\n"
SQUARED = FitSpec(target="y")


def lines(seed, count):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2))
    y = 305 + x @ [20, -10] + 5 * rng.normal(size=count)
    return [f"{a:.4f},{b:.4f},{each:.0f}\n" for (a, b), each in zip(x, y, strict=True)]


def text(seed, count):
    return "".join(lines(seed, count))


def assert_is_the_fit_of(model, rows):
    rows = np.loadtxt(io.StringIO(rows), delimiter=",")
    pooled = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :2]], rows[:, 2])[0]
    assert model.fit.rows == len(rows)
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(pooled, abs=1e-4)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """North starts while its file is away."""
    with Fleet(tmp_path_factory.mktemp("live")) as fleet:
        # Each start of an agent would take seconds more with torch.
        fleet.enter_context(mock.patch.dict(os.environ, SPLITFIT_DEVICE="numpy"))
        fleet.start_coordinator()
        fleet.connect()
        (fleet.root / "south.csv").write_text(HEADER + text(0, 40).rstrip())
        north = fleet.start_agent("north")
        fleet.start_agent("south")
        north.wait_for("Waiting up to")
        with Writer(fleet.root / "north.csv") as writer:
            writer.write(HEADER + text(1, 40))
        fleet.wait_for_sites(*SITES)
        yield fleet


@pytest.fixture
def log(fleet):
    for each in fleet.root.glob("north.csv*"):
        each.unlink()
    return fleet.root / "north.csv"


def fit(fleet):
    return fleet.finish(fleet.analyst.submit(SQUARED, SITES).id)


def test_each_job_on_a_growing_log_is_of_its_complete_rows(fleet, log):
    rows, used = lines(2, 4000), 0
    with Writer(log) as writer:
        writer.write(HEADER + "".join(rows[:50]))
        writer.stream("".join(rows[50:]))
        for _ in range(3):
            before = log.read_text().count("\n") - 1
            model = fit(fleet)
            used = model.fit.rows - 40
            assert before <= used <= log.read_text().count("\n") - 1
            assert_is_the_fit_of(model, text(0, 40) + "".join(rows[:used]))
    assert used > 50


@pytest.mark.parametrize("cut", [("0.5,0.", "5,305\n"), ("0.5,0.5,3", "05\n"), ('0.5,"0', '",5\n')])
def test_a_half_written_line_waits_but_a_finished_files_last_line_counts(fleet, log, cut):
    with Writer(log) as writer:
        writer.write(HEADER + text(3, 30) + cut[0])
        assert_is_the_fit_of(fit(fleet), text(0, 40) + text(3, 30))
        writer.write(cut[1])
        whole = "".join(cut).replace('"', "")
        assert_is_the_fit_of(fit(fleet), text(0, 40) + text(3, 30) + whole)


def test_a_job_waits_for_a_file_that_is_being_rotated(fleet, log):
    north = fleet.daemons["north"]
    waits = north.log.count("Waiting up to")
    job = fleet.analyst.submit(SQUARED, SITES).id
    north.wait_for("Waiting up to", waits + 1)
    with Writer(log) as writer:
        writer.write(HEADER + text(4, 30))
        assert_is_the_fit_of(fleet.finish(job), text(0, 40) + text(4, 30))


def test_open_jobs_keep_their_rows_through_appends_rotation_and_kill_9(fleet, log):
    spec = replace(SQUARED, loss="huber", max_rounds=9, tol=1e-300)
    with Writer(log) as writer:
        writer.write(HEADER + text(5, 30) + "0.5,0.5,3")
        undisturbed = fleet.finish(fleet.analyst.submit(spec, SITES).id)
        with fleet.unfinished(spec, SITES) as job:
            fleet.reach(job, 4)
            fleet.daemons["north"].kill()
            assert not fleet.analyst.status(job).ended
            writer.write("05\n" + text(6, 5))
            log.with_suffix(".csv.1.gz").write_bytes(gzip.compress(log.read_bytes()))
            log.write_text(HEADER + text(7, 20))
    fleet.restart("north")
    assert undisturbed.fit.rows == 70
    assert fleet.finish(job) == undisturbed
    assert_is_the_fit_of(fit(fleet), text(0, 40) + text(7, 20))


@on_a_loop
async def test_a_job_that_may_lose_a_site_goes_on_without_one_whose_file_stays_away():
    async with federated() as federation:
        files = {name: federation.file(name) for name in "abcd"}
        files["d"].unlink()
        sites = [Site(name, DataFile(file), "cpu", ONE_OWNER) for name, file in files.items()]
        async with federation.served.attending(*sites):
            model = await federation.model(
                await federation.submit(replace(QUICK, min_sites=3), *files)
            )
            assert (model.fit.site_names, model.fit.rows) == (("a", "b", "c"), 120)
            assert 'went on without "d"' in model.fit.warnings[0]
            failed = await federation.reaches(
                await federation.submit(QUICK, *files), stage="failed"
            )
            assert 'site "d": cannot read its file: no such file' in failed.error


def test_a_record_with_no_snapshot_or_a_stale_one_resumes_on_the_same_cells_only(tmp_path):
    log, opening = tmp_path / "log.csv", Opening("job", 1, SITES, SQUARED, "ann")

    def after_a_restart(record, content):
        log.write_bytes(content.encode())
        return Site("north", DataFile(log), "cpu").describe(opening, record)[1]

    rows = HEADER + text(0, 20)
    begun = after_a_restart(None, rows)
    upgraded = after_a_restart(replace(begun, snapshot=b""), rows)
    assert after_a_restart(upgraded, rows + text(1, 1)).data == begun.data
    assert after_a_restart(begun, rows.replace("\n", "\r\n")).data == begun.data
    with pytest.raises(SplitfitError, match="its file has changed since the job began"):
        after_a_restart(begun, HEADER + text(1, 21))


def test_a_device_keeps_the_rows_of_its_first_check_in(tmp_path):
    logs = [tmp_path / f"{seed}.csv" for seed in range(6)]
    with OfflineFleet(tmp_path) as fleet:
        writers = {}
        for seed, log in enumerate(logs):
            writer = fleet._exit.enter_context(Writer(log))
            writer.write(HEADER + text(seed, 20) + "0.5,0.5,3")
            writers[fleet.enrol(None)] = log, writer
        fleet.submit(replace(SQUARED, fleet=FLEET, method="fleet", coverage=1.0))
        for _ in range(10):
            for name, (log, writer) in writers.items():
                # As with --once, nothing but its folder outlasts a check-in.
                fleet.sources[name] = Site("", DataFile(log), "cpu")
                fleet.check_in(name)
                fleet.stop_device(name)
                writer.write("05\nbroken,0.5,3")
                fleet.now += 1.0
            if model := fleet.step():
                break
        assert_is_the_fit_of(model, "".join(text(seed, 20) for seed in range(6)))


def test_a_local_fit_on_a_growing_log_says_what_it_left_out(splitfit, tmp_path):
    with Writer(tmp_path / "log.csv") as writer:
        writer.write(HEADER + text(9, 30) + "0.5,0.5,3")
        writer.stream("0" * 10**5)
        done = splitfit("fit", "log.csv", "--target", "y", "--out", "model.json")
    assert done.status == 0
    assert 'the last row of "log.csv" is left out' in done.out + done.err
    assert_is_the_fit_of(
        ModelResult.from_bytes((tmp_path / "model.json").read_bytes()), text(9, 30)
    )
