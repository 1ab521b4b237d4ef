import re

import numpy as np
import psutil
import pytest
import torch
from sklearn.datasets import load_breast_cancer

from fleet import write_site
from splitfit.cli import main
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.fleet import outcome
from splitfit_simulations.fleet.outcome import fault_free
from splitfit_simulations.fleet.sites import cut
from splitfit_simulations.partition import as_tables, by_label

TABLE = Table.from_columns(
    {"row": np.arange(400), "y": np.arange(400) % 2, "town": ["a", "b", "../c", "a"] * 100}
)


def shares(split, **options):
    tables = cut(TABLE, "y", split, 4, **options)
    return np.array([table.column("y").numbers().mean() for table in tables.values()])


@pytest.mark.parametrize(
    ("split", "sites"), [("even", 4), ("label", 4), ("dirichlet", 4), ("column:town", 3)]
)
def test_every_row_goes_to_one_site_and_every_site_has_enough(split, sites):
    tables = cut(TABLE, "y", split, 4, alpha=0.001)
    rows = [table.column("row").numbers() for table in tables.values()]
    assert list(tables) == [f"site-{number + 1}" for number in range(sites)]
    assert sorted(np.concatenate(rows)) == list(range(400))
    assert min(map(len, rows)) >= 10


def test_splits_differ_in_how_they_mix_the_classes():
    assert list(shares("label")) == [0, 0, 1, 1]
    assert np.ptp(shares("even")) < 0.2
    assert np.ptp(shares("dirichlet", alpha=1000)) < 0.2 < np.ptp(shares("dirichlet", alpha=0.05))


def test_a_row_with_no_site_is_refused():
    table = Table.from_columns({"y": [1, 2], "town": ["a", None]})
    with pytest.raises(InputError, match="empty in 1 of the rows"):
        cut(table, "y", "column:town", 2)


def test_a_value_with_too_few_rows_for_a_site_is_refused():
    table = Table.from_columns({"y": range(13), "town": ["a"] * 12 + ["b"]})
    with pytest.raises(InputError, match='1 of the 2 values of "town"'):
        cut(table, "y", "column:town", 2)


def test_a_folder_is_refused_as_the_plot_before_the_run(tmp_path, capsys):
    (tmp_path / "plot.png").mkdir()
    assert main(["simulate", "--out", str(tmp_path / "plot.png")]) == 2
    assert "is a folder" in capsys.readouterr().err


def test_different_models_are_told_apart():
    tables = cut(TABLE, "row", "even", 2)
    one, other = (outcome.fault_free(FitSpec(target="row", l2=l2), tables) for l2 in (0.1, 1))
    assert outcome.difference(one, one) == 0 < outcome.difference(one, other)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--split odd", "there is no split"),
        ("--split column:town", 'no column "town"'),
        ("--split dirichlet --alpha 0", "--alpha must be"),
        ("--sites 100", "too few for 100 sites"),
        ("--sites 4 --dropouts 2", "can lose at most 1"),
        ("--sites 2 --restarts 3", "need more sites"),
        ("--delay inf", "finite"),
        ("--data rows.csv", "needs --target"),
        ("--out plot.txt", "--out must end"),
        ("--sites 3 lab", "cannot go before lab"),
    ],
)
def test_bad_options_are_refused(arguments, reason, capsys):
    assert main(["simulate", *arguments.split()]) == 2
    assert reason in capsys.readouterr().err


@pytest.mark.long
def test_a_fit_with_faults_is_the_fault_free_fit_of_the_sites_that_stayed(tmp_path, capsys):
    data, plot = write_site(tmp_path / "all.csv", seed=0, rows=200), tmp_path / "plot.png"
    options = "--target ill --loss logistic --sites 4 --stragglers 1 --delay 0.05"
    faults = "--restarts 1 --dropouts 1 --grace 4"
    arguments = ["--data", str(data), "--out", str(plot), *options.split(), *faults.split()]
    assert main(["simulate", *arguments]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"with faults +3 +150 .* optimal .* 0\.0e\+00", printed)
    assert "site-3 was killed in round 3 and restarted." in printed
    assert 'went on without "site-4"' in printed
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert not [child for child in psutil.Process().children() if "coordinator" in child.cmdline()]


def test_the_fault_free_fit_does_not_depend_on_the_callers_threads():
    x, y = load_breast_cancer(return_X_y=True)
    tables, spec = as_tables(x, y, by_label(y, 4)), FitSpec(target="y", loss="logistic", l1=0.01)
    before, models = torch.get_num_threads(), []
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        models.append(fault_free(spec, tables))
        assert torch.get_num_threads() == threads
    assert models[0].coefficients == models[1].coefficients


def test_a_simulated_fleet_reports_each_sweep(tmp_path, capsys):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 2))
    rows = np.c_[x, random.poisson(np.exp(x[:, 0] / 2))]
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",", header="a,b,y", comments="")
    data = ["--data", str(tmp_path / "rows.csv"), "--target", "y", "--loss", "poisson"]
    plot = tmp_path / "fleet.svg"
    assert not main(["simulate", "fleet", *data, "--devices=10", "--spread=5", f"--out={plot}"])
    printed = capsys.readouterr().out
    gaps = [float(gap) for gap in re.findall(r"(\S+e[-+]\d+)$", printed, re.M)]
    assert gaps[-1] < 1e-5 < gaps[0]
    assert re.search(r"covers \d+ of 10 devices", printed)
    assert "True gap" in plot.read_text()
