import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.image import imread
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso
from sklearn.svm import SVC

from splitfit.cli import main
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.experiments import comparison, covariance, group_lasso, lasso, svm
from splitfit_simulations.experiments.findings import show
from splitfit_simulations.experiments.watching import watch
from splitfit_simulations.partition import as_tables


def assert_drawn(plot):
    assert imread(plot)[..., :3].std() > 0.05


@pytest.fixture
def small(tmp_path):
    def run(experiment):
        findings = experiment.run(experiment.SMALL)
        show(findings, tmp_path / "plot.png")
        assert_drawn(tmp_path / "plot.png")
        return findings

    return run


def lasso_optimum(x, y, l1, intercept=True):
    fit = Lasso(l1, fit_intercept=intercept, tol=1e-12, max_iter=100_000).fit(x, y)
    return np.mean((fit.predict(x) - y) ** 2) / 2 + l1 * np.abs(fit.coef_).sum()


def test_one_class_sites_approach_libsvms_line(small):
    found = small(svm)
    assert [len(set(found.y[rows])) for rows in found.groups] == [1] * svm.SMALL[1]
    pooled = SVC(kernel="linear", C=1, tol=1e-9).fit(found.x, found.y)
    best = found.objective(np.append(pooled.intercept_, pooled.coef_))
    assert found.default.fit.objective == pytest.approx(best, rel=1e-5)
    first, fifth, last = (found.objective(z) / best - 1 for z in found.iterates.values())
    assert first > fifth > 0.01 > last > -1e-6


def test_the_lasso_and_its_path_match_coordinate_descent(small):
    found = small(lasso)
    for name, tolerance in (("default", 1e-7), ("textbook", 1e-2)):
        one = found.fits[name].model
        best = lasso_optimum(found.x, found.y, one.options.l1)
        assert one.fit.objective == pytest.approx(best, rel=tolerance)
    steps = found.fits["default path"].model.path.steps
    assert len(steps) == 30
    for step in steps:
        best = lasso_optimum(found.x, found.y, step.strength)
        assert step.objective == pytest.approx(best, rel=1e-7)


def test_the_covariance_matches_scikit_learns(small):
    found = small(covariance)
    for result, _ in found.fits:
        _, pooled = graphical_lasso(np.corrcoef(found.x.T), result.l1, tol=1e-8, enet_tol=1e-10)
        np.testing.assert_allclose(result.precision, pooled, atol=1e-3)
    assert np.array(found.fits[-1][0].precision)[found.truth != 0].all()


def test_the_group_lasso_matches_cvxpy(small):
    found = small(group_lasso)
    model, w, b = found.watched.model, cp.Variable(found.truth.shape), cp.Variable()
    loss = cp.sum_squares(found.x @ cp.vec(w, order="C") + b - found.y) / (2 * len(found.y))
    strength = model.options.group_lasso * np.sqrt(w.shape[1])
    best = cp.Problem(cp.Minimize(loss + strength * cp.sum(cp.norm(w, axis=1)))).solve()
    assert model.fit.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(found.fitted, w.value, atol=5e-3)
    assert found.fitted.any()


@pytest.mark.long
def test_every_method_nears_the_pooled_fit_but_fedavg_with_local_steps(small):
    gaps = {name: curve.gaps[-1] for name, curve in small(comparison).curves.items()}
    assert min(gaps.values()) > -1e-12
    assert gaps["default"] < 1e-9
    assert max(gaps["textbook ADMM"], gaps["async"], gaps["FedAvg, 1 local"]) < 1e-6
    assert gaps["DSO"] < 1e-2
    assert gaps["FedAvg, 10 local"] > 1e-3


def test_traffic_counts_every_site():
    rows = np.random.default_rng(0).normal(size=(40, 4))

    def traffic(sites):
        tables = as_tables(rows[:, 1:], rows[:, 0], np.array_split(np.arange(40), sites))
        return np.array([r.traffic for r in watch(FitSpec(target="y", l2=0.1), tables).rounds])

    assert (np.diff(traffic(2)) > 2 * 2 * 4 * 8).all()
    np.testing.assert_array_equal(traffic(4), 2 * traffic(2))


@pytest.mark.long
def test_two_ranks_fit_the_pooled_lasso(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)

    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = (sys.executable, "-m", "splitfit", "simulate", "mpi-lasso", "--small")
    lines = run(mpiexec, "-n", "2", *command).stdout.splitlines()
    # In a process of its own, because importing the experiment starts MPI.
    script = (
        "import numpy as np; from splitfit_simulations.experiments.mpi_lasso import *;"
        "np.save('rows', np.vstack([np.column_stack(rows_of(s, SMALL)) for s in range(80)]))"
    )
    run(sys.executable, "-c", script)
    rows = np.load(tmp_path / "rows.npy")
    x, y = rows[:, :-1], rows[:, -1]
    best = lasso_optimum(x, y, 0.1 * np.abs(y @ x).max() / len(y), intercept=False)
    [(default, textbook)] = [line.split()[1:] for line in lines if line.startswith("objective")]
    assert float(default) == pytest.approx(best, rel=1e-8)
    assert float(textbook) == pytest.approx(best, rel=1e-2)
    assert ["sites,", "ranks", "80,", "2"] in [line.split() for line in lines]
    assert_drawn(tmp_path / "mpi-lasso.png")


def test_a_command_prints_a_table_and_saves_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "group-lasso", "--small"]) == 0
    assert "optimal" in capsys.readouterr().out
    assert_drawn("group-lasso.png")


@pytest.mark.parametrize(("out", "fault"), [("a.txt", "must end in"), ("no/a.png", "no folder")])
def test_a_bad_plot_file_is_refused_before_the_work(out, fault, tmp_path, capsys):
    assert main(["simulate", "lasso", "--out", str(tmp_path / out)]) == 2
    captured = capsys.readouterr()
    assert fault in captured.err
    assert not captured.out
