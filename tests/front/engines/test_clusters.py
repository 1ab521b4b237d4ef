"""The MPI and Dask engines, with real ranks and real workers."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster

import splitfit as library
from pooled import generate
from splitfit.engines import dask as dask_engine

DATA = generate(0, "logistic", columns=3)
FRAME = pd.DataFrame({"1": DATA.x[:, 0], "2": DATA.x[:, 1], "3": DATA.x[:, 2], "label": DATA.y})
FILES = ["a.csv", "b.csv", "c.csv"]
FIT = ["fit", *FILES, "--target", "label", "--loss", "logistic", "--l1", "0.01"]
OPTIONS = {"loss": "logistic", "l1": 0.01}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate(FILES):
        FRAME.sort_values("label")[70 * number : 70 * number + 70].to_csv(name, index=False)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, scheduler_kwargs={"dashboard": False}, **options) as started:
        yield started


def python(*arguments, ranks=True):
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", "2"] * ranks
    command = [*mpiexec, sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def run(engine, *arguments):
    return python("-m", "splitfit", *arguments, "--engine", engine, ranks=engine == "mpi")


@pytest.mark.parametrize("engine", ["inprocess", "grpc", "mpi", "dask"])
def test_all_four_engines_give_the_same_model(engine):
    ended = run(engine, *FIT, "--out", "model.json")
    assert (ended.returncode, ended.stdout.count("optimal")) == (0, 1), ended.stderr
    model, expected = json.loads(Path("model.json").read_text()), library.fit(FILES, **OPTIONS)
    assert model["coefficients"] == pytest.approx(expected.coefficients, abs=1e-9)
    assert model["intercept"] == pytest.approx(expected.intercept, abs=1e-9)
    assert model["fit"]["objective"] == pytest.approx(DATA.optimum(**OPTIONS), rel=1e-8)
    assert model["fit"]["site_names"] == ["a", "b", "c"]


@pytest.mark.long
@pytest.mark.parametrize("engine", ["grpc", "mpi", "dask"])
def test_every_engine_scores_a_model_alike(engine):
    model = library.fit(FILES, **OPTIONS, device="numpy")
    model.save("model.json")
    where = "`1` > -1"
    ended = run(engine, "evaluate", "model.json", *FILES, "--where", where, "--out", "scores.json")
    assert ended.returncode == 0, ended.stderr
    library.evaluate(model, FILES, where=where).save("here.json")
    assert Path("scores.json").read_text() == Path("here.json").read_text()


@pytest.mark.long
@pytest.mark.parametrize("engine", ["grpc", "mpi", "dask"])
def test_every_engine_fits_a_cox_model_alike(engine):
    formula = "Surv(exp(`1`), label) ~ `2` + `3`"
    ended = run(engine, "fit", *FILES, "--formula", formula, "--out", "model.json")
    assert ended.returncode == 0, ended.stderr
    model, expected = library.Model.load("model.json"), library.fit(FILES, formula=formula)
    assert model.coefficients == pytest.approx(expected.coefficients, abs=1e-9)
    assert model.inference.null_deviance == pytest.approx(expected.inference.null_deviance)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["grpc", "mpi", "dask"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_engine_merges_steps_of_time_alike(engine):
    for name in FILES:
        pd.read_csv(name).assign(time=lambda rows: np.exp(rows["3"])).to_csv(name, index=False)
    Path("policy.toml").touch()
    options = {"event": "label", "time_step": 0.01, "policy": {}, "device": "numpy"}
    flags = "--target time --event label --time-step 0.01 --policy policy.toml --device numpy"
    shared = "--loss cox --baseline shared --features 1,2"
    for job in (f"survival {flags} --out curves.json", f"fit {flags} {shared} --out model.json"):
        ended = run(engine, *job.split(), *FILES)
        assert (ended.returncode, "were merged" in ended.stderr) == (0, True), ended.stderr
    library.survival(FILES, "time", **options).save("here.json")
    assert Path("curves.json").read_text() == Path("here.json").read_text()
    model = library.fit(
        FILES, "time", loss="cox", baseline="shared", features=["1", "2"], **options
    )
    assert library.Model.load("model.json").coefficients == pytest.approx(model.coefficients)


def test_ranks_pass_letters_round_a_ring():
    ended = run("mpi", *FIT, "--method", "dso", "--max-rounds", "40", "--out", "model.json")
    with pytest.warns(library.ConvergenceWarning):
        expected = library.fit(FILES, **OPTIONS, method="dso", max_rounds=40)
    assert ended.returncode == 3, ended.stderr
    assert library.Model.load("model.json").coefficients == pytest.approx(expected.coefficients)


@pytest.mark.parametrize(
    ("second_file", "message"),
    [("", "b.csv"), ("1,2,3,label\n1e200,0,0,1\n", 'site "b": column "1" is too large')],
    ids=["reading", "in a round"],
)
def test_a_failure_on_one_rank_ends_all_with_its_message(second_file, message):
    Path("b.csv").write_text(second_file)
    ended = run("mpi", *FIT)
    assert (ended.returncode, ended.stderr.count(message)) == (2, 1), ended.stderr


ON_TWO_RANKS = """
import json, pathlib
import splitfit
from mpi4py import MPI

rank = MPI.COMM_WORLD.rank


def fail_in(round):
    def on_progress(progress):
        if progress.round == round:
            raise OSError("no room")

    return on_progress


def outcome(**on_the_second):
    given = {"sites": {f"site-{rank}": f"{'bc'[rank]}.csv"}, "loss": "logistic", "l1": 0.01}
    try:
        return splitfit.fit(**given | (on_the_second if rank else {}), engine="mpi").fit.rounds
    except Exception as error:
        return str(error)


rounds = outcome()
outcomes = {
    "file": outcome(sites={"site-1": "absent.csv"}),
    "policy": outcome(policy="absent.toml"),
    "options": outcome(l1=0.5),
    "bad option": outcome(l1=-1),
    "between rounds": outcome(on_progress=fail_in(3)),
    "after the last": outcome(on_progress=fail_in(rounds)),
    "afterwards": outcome() == rounds,
    "none here": isinstance(outcome(sites={}), int),
}
pathlib.Path(f"rank-{rank}.json").write_text(json.dumps(outcomes))
"""


def test_wherever_one_rank_fails_the_others_raise_its_error_and_can_fit_again():
    ended = python("-c", ON_TWO_RANKS)
    assert ended.returncode == 0, ended.stderr
    first, second = (json.loads(Path(f"rank-{rank}.json").read_text()) for rank in (0, 1))
    for outcomes in (first, second):
        assert (outcomes.pop("afterwards"), outcomes.pop("none here")) == (True, True)
        causes = ["absent.csv", "absent.toml", "different options", "l1", "no room", "no room"]
        for cause, message in zip(causes, outcomes.values(), strict=True):
            assert cause in message
    assert first["between rounds"] == "rank 1 failed with OSError('no room')."


@pytest.mark.parametrize("kind", ["array", "frame"])
def test_each_partition_of_a_dask_collection_is_a_site(kind, cluster):
    arrays = da.from_array(DATA.x, (20, 2)), da.from_array(DATA.y, 20)
    data = arrays if kind == "array" else dd.from_pandas(FRAME, npartitions=10)
    fit = library.fit(data, engine="dask", scheduler=cluster.scheduler_address, **OPTIONS).fit
    assert (fit.sites, fit.objective) == (10, pytest.approx(DATA.optimum(**OPTIONS), rel=1e-8))


def shuffled_anew(rows):
    return rows.take(np.random.default_rng().permutation(len(rows)), axis=0)


@pytest.mark.parametrize("kind", ["frame", "columns", "pair", "partitions", "polars"])
def test_a_graph_that_differs_in_every_run_is_computed_once(kind, cluster):
    frame = dd.from_pandas(FRAME, npartitions=2).map_partitions(shuffled_anew, meta=FRAME[:0])
    matrix = da.from_array(FRAME.to_numpy(), (100, -1)).map_blocks(shuffled_anew, dtype=float)
    pair = matrix[:, :3], matrix[:, 3]
    sites = {
        "frame": [frame],
        "columns": [{name: frame[name] for name in FRAME}],
        "pair": [pair],
        "partitions": pair,
        "polars": [pl.LazyFrame(FRAME.to_dict("list")).sort(pl.int_range(pl.len()).shuffle())],
    }[kind]
    fit = library.fit(sites, engine="dask", scheduler=cluster.scheduler_address, **OPTIONS).fit
    assert fit.objective == pytest.approx(DATA.optimum(**OPTIONS), rel=1e-8)


def test_an_empty_partition_is_no_site(cluster):
    where = {"engine": "dask", "scheduler": cluster.scheduler_address}
    frame = dd.from_pandas(FRAME.assign(id=FRAME.index), npartitions=4)
    fit = library.fit(frame[frame.id >= 60], **where, **OPTIONS).fit
    assert (fit.site_names, fit.rows) == (("part-2", "part-3", "part-4"), len(FRAME) - 60)
    with pytest.raises(library.InputError, match="every partition is empty"):
        library.fit(frame[frame.id < 0], **where, **OPTIONS)


@pytest.mark.parametrize("sites", [[], {}, ()])
def test_a_fit_needs_a_site(sites):
    with pytest.raises(library.InputError, match="no sites"):
        library.fit(sites)


def test_dask_collections_that_make_no_sites_are_refused():
    x, y = da.from_array(DATA.x, (100, -1)), da.from_array(DATA.y, 100)
    frame = dd.from_pandas(FRAME, npartitions=2)
    for sites in (x, (x,), (x, DATA.y), (frame[["1"]], frame.label), frame.label):
        with pytest.raises(library.InputError, match="a pair"):
            library.fit(sites, engine="dask")
    for sites, message in (((y, y), "two dimensions"), ((x, y.rechunk(150)), "same chunks")):
        with pytest.raises(library.InputError, match=message):
            library.fit(sites, engine="dask")
    with pytest.raises(library.InputError, match="not an address"):
        library.fit(FILES, engine="dask", scheduler="127.0.0.1:abc")


def by_columns():
    people = FRAME.assign(id=FRAME.index)
    held = {"a": ["label", "1"], "b": ["2"], "c": ["3"]}
    sites = {site: people[["id", *columns]] for site, columns in held.items()}
    return {"sites": sites, "split": "columns", "id": "id", "tol": 1e-10}


@pytest.mark.parametrize(
    ("job", "precision"), [({"sites": FILES}, 1e-9), (by_columns(), 1e-4)], ids=["rows", "columns"]
)
@pytest.mark.long
def test_killed_workers_cost_time_and_not_the_answer(job, precision, cluster):
    killed = []

    def kill_the_holders(progress):
        if progress.round >= 5 and not killed:
            with Client(cluster, set_as_default=False) as client:
                holders = [w for w, keys in client.has_what().items() if "hold" in str(keys)]
                killed.extend(client.run(os.getpid, workers=holders).values())
            for pid in killed:
                os.kill(pid, signal.SIGKILL)

    where = {"engine": "dask", "scheduler": cluster.scheduler_address}
    model = library.fit(**job, **where, on_progress=kill_the_holders, **OPTIONS)
    assert killed
    # A column split takes its rows in the order of a random key, so its rounding varies.
    expected = library.fit(**job, **OPTIONS).coefficients
    assert model.coefficients == pytest.approx(expected, abs=precision)


def test_a_sites_error_on_a_worker_is_the_users_error(cluster):
    with pytest.raises(library.InputError, match='site "a": there is no column "z"'):
        library.fit(FILES, "z", engine="dask", scheduler=cluster.scheduler_address)


def test_a_local_worker_is_not_held_to_a_share_of_the_memory():
    with dask_engine._client(None) as client:
        limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    assert set(limits.values()) == {None}


@pytest.mark.long
def test_ctrl_c_stops_a_local_cluster_without_a_traceback():
    Path("slow.py").write_text(
        "import splitfit, threading\n"
        "def pause(_):\n"
        "    print('running', flush=True)\n"
        "    threading.Event().wait(120)\n"
        "if __name__ == '__main__':\n"
        "    try:\n"
        f"        splitfit.fit({FILES}, engine='dask', on_progress=pause)\n"
        "    except KeyboardInterrupt:\n"
        "        print('interrupted')\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "slow.py"],
        start_new_session=True,
        # A test run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        **pipes,
    ) as fit:
        assert fit.stdout.readline() == "running\n"
        os.killpg(fit.pid, signal.SIGINT)  # As a terminal does.
        # The pipes close only once every worker has gone too.
        assert fit.communicate(timeout=100) == ("interrupted\n", "")


def test_partitions_keep_their_categories_and_marks(cluster):
    frame = FRAME.assign(g=np.resize(["EU", "NA"], len(FRAME)), h=np.resize([1, 2, 3], len(FRAME)))
    parts = dd.from_pandas(frame.astype({"h": "category"}), npartitions=2)
    placing = {"engine": "dask", "scheduler": cluster.scheduler_address}
    model = library.fit(parts, not_na=["NA"], **placing)
    assert list(model.coefficients) == ["1", "2", "3", "g=NA", "h=2", "h=3"]
