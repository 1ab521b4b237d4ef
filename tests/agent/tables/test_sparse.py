"""Sparse tables and designs, against dense NumPy and against the same data held densely."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import sparse

from splitfit.engines import inprocess
from splitfit.outputs.prediction import predict
from splitfit_agent.linear import sparse_design
from splitfit_agent.linear.design import Design
from splitfit_agent.linear.device import choose_device
from splitfit_agent.linear.sparse_design import SparseDesign, standardised
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.setup.description import describe
from splitfit_agent.tables.sparse_table import SparseTable, table_from_bytes
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.columns.numbered import Numbered
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_simulations.partition import as_sparse_tables, as_tables, by_label

CPU = choose_device("cpu")


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(sparse_design, "_suits_dense", lambda *_: False)


def awkward(rows=90, columns=12):
    """Sparse columns, with a timestamp, a constant, an empty column and one that is mostly full."""
    random = np.random.default_rng(1)
    x = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.2)
    x[:, 1] = 1.7e9 + random.integers(0, 5, rows)
    x[:, 2], x[:, 3] = 0.1, 0.0
    x[:, 4] = random.random(rows) < 0.8
    y = x[:, 0] + x[:, 4] + (x[:, 1] - 1.7e9) / 2 + random.normal(size=rows) > 1.8
    return x, y.astype(float)


def fit(spec, tables):
    return inprocess.run(spec, tables, "cpu", lambda _: None)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kept", [[0], [0, 4], [0, 5, 12, 1, 2]])
@pytest.mark.parametrize("storage", ["dense", "sparse", "sparse, then dense"])
@pytest.mark.parametrize("device", [CPU, choose_device("numpy")], ids=["torch", "numpy"])
def test_designs_match_numpy_and_stay_on_their_device(storage, kept, intercept, device, request):
    x, _ = awkward()
    random = np.random.default_rng(2)
    centres, factors = x.mean(axis=0), random.uniform(0.5, 2, 12) * (np.ptp(x, axis=0) > 0)
    a = np.column_stack([np.full(len(x), float(intercept)), (x - centres) * factors])
    v, u = random.random(a.shape[1]), random.random(len(a))
    tv, tu, columns = map(device.tensor, (v, u, np.array(kept)))
    if storage == "sparse":
        request.getfixturevalue("never_dense")
    build = standardised if storage == "dense" else SparseDesign.of
    with torch.device("meta"):
        design = build(sparse.csr_array(x), centres, factors, intercept, device)
        pairs = [
            (design.times(tv), a @ v),
            (design.transposed_times(tu), u @ a),
            (design.gram(tu), a.T * u @ a),
            (design.gram_rows(tu, columns, 0), a[:, kept].T * u @ a[:, kept]),
            (design.gram_rows(tu, columns, 1), a[:, kept[1:]].T * u @ a[:, kept]),
            (design.gram_diagonal(tu), u @ a**2),
            (design.row_squares(), (a**2).sum(axis=1)),
            (design.kernel(tv), a * v @ a.T),
        ]
    assert (design.rows, design.columns) == a.shape
    for ours, expected in pairs:
        assert type(ours) is type(tv)
        np.testing.assert_allclose(ours, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("rows", "density", "kind"), [(10, 0.01, Design), (900, 0.4, Design), (900, 0.01, SparseDesign)]
)
def test_only_a_large_and_mostly_empty_matrix_stays_sparse(rows, density, kind):
    x = sparse.random_array((rows, 1000), density=density, format="csr", rng=0)
    assert type(standardised(x, np.zeros(1000), np.ones(1000), True, CPU)) is kind


def test_torch_prints_no_warning():
    code = """
import numpy as np, scipy.sparse, torch
from splitfit_agent.linear.device import choose_device
from splitfit_agent.linear.sparse_design import standardised
x = scipy.sparse.eye_array(1000, format="csr")
design = standardised(x, np.ones(1000), np.ones(1000), True, choose_device("cpu"))
design.gram_rows(torch.ones(1000, dtype=torch.float64), torch.arange(900), 0)
"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")


@pytest.mark.usefixtures("never_dense")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((90, 12), {"loss": "logistic", "l1": 0.01}),
        ((90, 12), {"loss": "squared"}),
        ((90, 12), {"loss": "hinge", "l2": 0.1}),
        ((90, 12), {"loss": "poisson", "l2": 0.1, "intercept": False, "drop": ("2", "12")}),
        ((90, 12), {"loss": "logistic", "l2": 0.1, "features": ("5", "1", "2")}),
        ((30, 60), {"loss": "logistic", "l2": 0.1, "metric": "diagonal", "tol": 1e-11}),
    ],
)
def test_sparse_and_dense_tables_give_the_same_fit(shape, options):
    x, y = awkward(*shape)
    dense = fit(FitSpec(target="y", **options), as_tables(x, y, by_label(y, 3)))
    tables = as_sparse_tables(sparse.csr_array(x), y, by_label(y, 3))
    ours = fit(FitSpec(target="label", **options), tables)
    assert ours.fit.status == "optimal"
    assert ours.fit.objective == pytest.approx(dense.fit.objective, rel=1e-9)
    assert list(ours.coefficients) == list(dense.coefficients)
    assert ours.coefficients == pytest.approx(dense.coefficients, abs=1e-5)
    assert ours.fit.warnings == dense.fit.warnings

    # Either model applies to either kind of table.
    (whole,) = as_tables(x, y, by_label(y, 1)).values()
    (sparse_whole,) = as_sparse_tables(sparse.csr_array(x), y, by_label(y, 1)).values()
    for model in (ours, dense):
        expected = predict(model, whole).mean
        assert predict(model, sparse_whole).mean == pytest.approx(expected, abs=1e-5)


def test_a_row_with_no_label_is_left_out():
    x, y = awkward()
    y[:4] = np.nan
    spec = FitSpec(target="label", l2=0.1)
    model = fit(spec, {"a": SparseTable.from_sparse(sparse.coo_matrix(x), y)})
    expected = fit(spec, {"a": SparseTable.from_sparse(sparse.csr_array(x[4:]), y[4:])})
    assert (model.fit.rows_left_out, model.coefficients) == (4, expected.coefficients)


@pytest.mark.parametrize(("value", "fault"), [(1e200, "large"), (1e-40, "small")])
def test_a_column_out_of_range_is_named(value, fault):
    x, y = awkward()
    x[0, 3] = value
    tables = {"a": SparseTable.from_sparse(sparse.csr_array(x), y)}
    with pytest.raises(InputError, match=f'column "4" is too {fault}'):
        fit(FitSpec(target="label", drop=("1",)), tables)


def test_a_table_survives_its_bytes_and_its_fingerprint_follows_its_values():
    x, y = awkward()
    table = SparseTable.from_sparse(sparse.csr_array(x), y)
    copy = table_from_bytes(table.to_bytes())
    assert (len(copy), copy.width, copy.fingerprint()) == (90, 13, table.fingerprint())
    assert copy.column("5").numbers().tolist() == x[:, 4].tolist()
    assert not copy.column("99").numbers().any()
    for other in ((x[:, ::-1], y), (2 * x, y), (x, 1 - y)):
        changed = SparseTable.from_sparse(sparse.csr_array(other[0]), other[1])
        assert changed.fingerprint() != table.fingerprint()


def test_a_policy_that_lists_columns_holds_for_numbered_ones():
    x, y = awkward()
    table = SparseTable.from_sparse(sparse.csr_array(x), y)
    policy = Policy(columns=frozenset({"label", "1", "5"}))
    said = describe(table, FitSpec(target="label"), policy)
    assert (said.features, said.numbered) == ((Feature("1"), Feature("5")), None)
    with pytest.raises(PolicyError, match='does not allow "2"'):
        policy.check_columns(Coding((), numbered=Numbered(1, 2)))
