"""A small agent's process at work beside a full one."""

import asyncio
import io
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import splitfit
from fleet import Fleet, write_site
from splitfit.cli import main
from splitfit_core.job.spec import FitSpec

SITES = ("small", "full")
_CONSENT = "allow_revealing_target = true\nallow_revealing_columns = true\n"
_FROM_PYTHON = """
from splitfit import Model, serve
print(Model.load("model.json").predict("small.csv")[0])
from splitfit import fit
"""
_BOUNDS = {"ranges": dict.fromkeys("abc", (-5, 5)), "levels": {"ill": ["0", "1"]}}


def libraries_in(process):
    maps = Path(f"/proc/{process.child.pid}/maps").read_text()
    return set(re.findall(r"site-packages/_?(polars|torch|scipy|pydantic)", maps))


@pytest.fixture(scope="module")
def fleet(small, tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.start_coordinator()
        fleet.connect()
        (fleet.root / "policy.toml").write_text(_CONSENT)
        for seed, site in enumerate(SITES):
            rows = pd.read_csv(write_site(fleet.root / f"{site}.csv", seed, rows=200))
            own = {"id": range(200), f"only_{site}": rows.a - rows.b**2, f"y_{site}": rows.c}
            rows.assign(**own).to_csv(fleet.root / f"{site}.csv", index=False)
            command = "agent", f"{site}.csv", "--state", site, "--join", fleet.invite(site)
            how = {"program": small.splitfit, "environment": small.environment}
            fleet.daemons[site] = (
                fleet.start(*command, "--policy", "policy.toml", "--keeper", **how)
                if site == "small"
                else fleet.start(*command, "--policy", "policy.toml")
            )
        for site in SITES:
            fleet.daemons[site].wait_for("connected to")
        fleet.wait_for_sites(*SITES)
        fleet.idle = {site: libraries_in(fleet.daemons[site]) for site in SITES}
        yield fleet


def pooled(files):
    rows = pd.concat(map(pd.read_csv, files))
    return sm.add_constant(rows[list("abc")]), rows.ill


def fit(fleet, **options):
    return splitfit.fit(fleet.analyst, **{"target": "ill", "features": list("abc")} | options)


def test_a_certified_fit_beside_a_full_agent_and_its_predictions(fleet, small):
    model = fit(fleet, loss="logistic")
    x, y = pooled(fleet.root / f"{site}.csv" for site in SITES)
    judge = sm.Logit(y, x).fit(disp=False)
    assert (model.fit.status, model.fit.rows) == ("optimal", 400)
    assert model.fit.gap < 1e-8
    assert model.fit.objective == pytest.approx(-judge.llf / 400, rel=1e-7)

    model.save(fleet.root / "model.json")
    expected = judge.predict(x[:200])
    printed = small.run("predict", "model.json", "small.csv", cwd=fleet.root)
    assert printed.returncode == 0, printed.stderr
    predicted = pd.read_csv(io.StringIO(printed.stdout)).prediction
    np.testing.assert_allclose(predicted, expected, atol=1e-3)
    printed = small.run("-c", _FROM_PYTHON, cwd=fleet.root, program=[small.python])
    assert float(printed.stdout) == pytest.approx(predicted[0]), printed.stderr
    assert "splitfit.fit is not part of splitfit-agent" in printed.stderr

    # Neither held these until it was given work.
    assert fleet.idle["small"] == set()
    assert fleet.idle["full"] <= {"pydantic"}
    assert libraries_in(fleet.daemons["small"]) == {"polars"}
    assert libraries_in(fleet.daemons["full"]) >= {"polars", "torch"}


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "probit"},
        {"loss": "hinge", "l2": 0.1},
        {"loss": "logistic", "path": 3, "cv": 2},
        {"split": "columns", "id": "id", "target": "y_full", "group_lasso": 0.01}
        | {"features": ["only_small", "only_full"]},
    ],
    ids=["probit", "hinge", "cv", "columns"],
)
def test_other_jobs_give_what_full_sites_give(fleet, options):
    model = fit(fleet, **options)
    files = [fleet.root / f"{site}.csv" for site in SITES]
    local = splitfit.fit(files, **{"target": "ill", "features": list("abc")} | options)
    assert model.fit.status == "optimal"
    assert model.fit.objective == pytest.approx(local.fit.objective, rel=1e-6)


def test_a_private_fit_is_charged_what_it_asked(fleet, small):
    model = fit(fleet, loss="logistic", epsilon=9, bounds=_BOUNDS, max_rounds=8)
    assert model.coefficients["a"] > 0 > model.coefficients["b"]
    assert "spent epsilon 9 " in small.run("audit", "--state", "small", cwd=fleet.root).stderr


@pytest.mark.parametrize("command", [["describe"], ["covariance", "--l1", "0.1"]])
def test_it_describes_and_gives_a_covariance(fleet, command, capsys):
    status = main([*command, "--features", "a,b,c", "--state", str(fleet.root / "hub")])
    assert status == 0, capsys.readouterr().err


def test_it_is_a_fleets_keeper_and_device_and_predicts_from_what_is_published(fleet, small, capsys):
    hub = ["--state", str(fleet.root / "hub")]
    assert main(["invite", "meters", "--fleet", *hub]) == 0
    token = capsys.readouterr().out.strip()
    files = [write_site(fleet.root / f"d{n}.csv", n) for n in range(5)]

    def wake_the_small_one():
        woken = small.run(
            "agent", "d0.csv", "--once", "--state", "d0", "--join", token, cwd=fleet.root
        )
        assert woken.returncode == 0, woken.stderr

    def wake_all():
        for file in files[1:]:
            asyncio.run(splitfit.serve(file.with_suffix(""), file, token=token, once=True))
        wake_the_small_one()

    wake_all()
    job = fleet.analyst.submit(FitSpec(target="ill", method="fleet", fleet="meters", coverage=1)).id
    for _ in range(30):
        if fleet.analyst.status(job).ended:
            break
        wake_all()
    assert fleet.analyst.result(job).fit.rows == 300

    assert main(["publish", job, "--fleet", "meters", *hub]) == 0
    wake_the_small_one()
    x, y = pooled(files)
    printed = small.run("predict", "d0", cwd=fleet.root, input=files[0].read_text())
    predicted = pd.read_csv(io.StringIO(printed.stdout)).prediction
    np.testing.assert_allclose(predicted, sm.OLS(y, x).fit().predict(x[:60]), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["fit", "a.csv", "--target", "y"], "without #subdirectory=agent"),
        (["inspect", "rows.parquet"], "`pip install pyarrow`"),
        (["agent", "rows.svm", "--state", "new"], "`pip install scipy scikit-learn`"),
        (["agent", "rows.csv", "--state", "new", "--device", "cuda"], "`pip install torch`"),
    ],
)
def test_what_it_lacks_is_refused_with_what_to_install(small, tmp_path, arguments, advice):
    pd.read_csv(write_site(tmp_path / "rows.csv", 0)).to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "rows.svm").write_text("1 1:0.5\n0 2:1\n")
    refused = small.run(*arguments, cwd=tmp_path)
    assert (refused.returncode, advice in refused.stderr) == (2, True), refused.stderr


def test_ctrl_c_still_stops_it_once_a_job_has_loaded_polars(fleet):
    fit(fleet)
    agent = fleet.daemons["small"]
    agent.child.send_signal(signal.SIGINT)
    assert agent.child.wait(30) == 0
    assert "stopping on SIGINT" in agent.log
