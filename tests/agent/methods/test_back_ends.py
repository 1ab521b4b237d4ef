"""Whole jobs in which one site is a process with no torch, SciPy or numba, and one has them all."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import sparse

from backends import hide_scipy
from pooled import CONVEX, generate
from splitfit import extensions
from splitfit.engines import inprocess
from splitfit_agent.linear import sparse_design
from splitfit_agent.methods.dso.tiles import Tiling, with_ones
from splitfit_agent.site import Site
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError
from splitfit_core.job import losses
from splitfit_core.job.options import Path
from splitfit_core.job.privacy import Bound, Privacy
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training
from splitfit_simulations.partition import as_sparse_tables, by_label

SMALL_SITE = """
import pickle, sys
sys.modules.update(dict.fromkeys(["torch", "scipy", "numba", "sklearn", "pyarrow"]))
from splitfit import extensions
from splitfit_agent.site import Site
from splitfit_agent.tables.table import Table
from splitfit_core.errors import SplitfitError

extensions.add_loss("mine", object())
while sys.stdin.buffer.peek(1):
    call, arguments = pickle.load(sys.stdin.buffer)
    try:
        if call == "open":
            site, answer = Site("b", Table.from_columns(*arguments)), None
        else:
            answer = getattr(site, call)(*arguments)
    except SplitfitError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.flush()
"""


class SmallSite:
    name = "b"

    def __init__(self, process):
        self._process = process

    def __getattr__(self, call):
        def ask(*arguments):
            pickle.dump((call, arguments), self._process.stdin)
            self._process.stdin.flush()
            if isinstance(answer := pickle.load(self._process.stdout), Exception):
                raise answer
            return answer

        return ask


@pytest.fixture(scope="module")
def small():
    """A warning from NumPy, which a real agent would print, is an error there."""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SMALL_SITE]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield SmallSite(process)


def columns_of(data, rows=slice(None), **more):
    named = {str(j + 1): column for j, column in enumerate(data.x.T)} | {"y": data.y} | more
    return {name: column[rows] for name, column in named.items()}


def halves(data, **more):
    return [columns_of(data, rows, **more) for rows in by_label(data.y, 2)]


def run(spec, first, second, small=None):
    full = Site("a", Table.from_columns(first), "cpu")
    if small is not None:
        small.open(second)
    other = small or Site("b", Table.from_columns(second), "cpu")
    return inprocess.run_on(spec, [full, other], lambda _: None)


def assert_alike(spec, parts, small):
    mixed, on_torch = run(spec, *parts, small), run(spec, *parts)
    assert mixed.fit.status == on_torch.fit.status
    assert abs(mixed.fit.rounds - on_torch.fit.rounds) <= 1
    assert mixed.fit.objective == pytest.approx(on_torch.fit.objective, rel=mixed.fit.tol)
    return mixed, on_torch


@pytest.mark.parametrize("loss", CONVEX)
@pytest.mark.parametrize("more", [{}, {"polish": False, "metric": "diagonal"}], ids=["", "admm"])
def test_small_and_full_sites_reach_the_pooled_optimum(loss, more, small):
    data, options = generate(3, loss, rows=60, columns=4), {"loss": loss, "l1": 0.01, "l2": 0.1}
    fit = assert_alike(FitSpec(target="y", **options, **more), halves(data), small)[0].fit
    assert fit.objective == pytest.approx(data.optimum(**options), rel=2 * fit.tol)


@pytest.mark.parametrize("more", [{}, {"cluster": "ward"}], ids=["rows", "clusters"])
def test_an_ordinal_fit_has_the_same_robust_errors(more, small):
    data = generate(3, "multinomial", rows=60, columns=2)
    parts = halves(data, ward=np.arange(60.0) % 20)
    spec = FitSpec(target="y", loss="ordinal", sandwich=True, **more)
    mixed, on_torch = (each.standard_errors for each in assert_alike(spec, parts, small))
    assert mixed.coefficients == pytest.approx(on_torch.coefficients)


@pytest.mark.parametrize("more", [{"sandwich": True}, {"l1": 0.02}], ids=["robust", "lasso"])
def test_a_cox_fit_is_the_same(more, small):
    data, rows = generate(3, "poisson", rows=60, columns=2), np.arange(60.0)
    parts = halves(data, dead=np.sign(rows % 3), ward=rows % 2)
    spec = FitSpec(target="y", loss="cox", event="dead", strata=("ward",), **more)
    mixed, on_torch = assert_alike(spec, parts, small)
    assert mixed.fit.status == on_torch.fit.status == "optimal"


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((16, 30), {"loss": "logistic", "l2": 0.1, "metric": "diagonal", "polish": False}),
        ((40, 1100), {"loss": "squared", "l1": 0.5}),
        ((60, 4), {"loss": "logistic", "l2": 0.1, "method": "async"}),
        ((60, 4), {"loss": "logistic", "l2": 0.5, "method": "dso"}),
        ((60, 4), {"loss": "hinge", "l2": 0.5, "method": "dso", "step": 0.1, "max_rounds": 30}),
    ],
    ids=["wide", "working set", "async", "dso", "published dso"],
)
def test_other_methods_take_the_same_rounds(shape, options, small):
    data = generate(4, options["loss"], *shape)
    assert_alike(FitSpec(target="y", **options), halves(data), small)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_cross_validation_gives_the_same_scores(loss, small):
    spec = FitSpec(target="y", loss=loss, path=Path(steps=3, folds=3))
    paths = [each.path for each in assert_alike(spec, halves(generate(5, loss, 90, 4)), small)]
    for ours, theirs in zip(*(path.steps for path in paths), strict=True):
        assert ours.held_out.deviance == pytest.approx(theirs.held_out.deviance, rel=1e-6)
        assert ours.held_out.auc == pytest.approx(theirs.held_out.auc)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "probit"])
def test_errors_and_likelihoods_are_the_same(loss, small):
    data, random = generate(6, loss, 80, 3), np.random.default_rng(0)
    trials = random.integers(1, 9, 80)
    if loss != "poisson":
        data.y = random.binomial(trials, 0.25 + data.y / 2) / trials
    spec = FitSpec(target="y", loss=loss, weights="n")
    ours, theirs = assert_alike(spec, halves(data, n=trials), small)
    assert ours.standard_errors.coefficients == pytest.approx(theirs.standard_errors.coefficients)
    assert ours.inference.log_likelihood == pytest.approx(theirs.inference.log_likelihood)


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_a_small_party_holds_the_target_of_a_column_split(loss, small):
    data = generate(7, loss, 80, 4)
    whole, options = columns_of(data, id=np.arange(80)), {"loss": loss, "l1": 0.01, "l2": 0.1}
    parts = [{name: whole[name] for name in ("id", *own)} for own in ("12", "34y")]
    fit = run(FitSpec(target="y", method="sharing", id="id", **options), *parts, small).fit
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(data.optimum(**options), rel=2 * fit.tol)


def test_a_small_site_takes_part_in_a_private_fit(small):
    data = generate(8, "probit", 400, 2)
    bounds = Bound("1", -4, 4), Bound("2", -4, 4), Bound("y", levels=("0", "1"))
    plain = FitSpec(target="y", loss="probit", l2=0.1)
    spec = replace(plain, method="private", privacy=Privacy(1000.0, 1e-6, bounds))
    model = run(spec, *halves(data), small)
    assert model.coefficients == pytest.approx(run(plain, *halves(data)).coefficients, abs=0.1)


def test_a_small_site_takes_part_in_a_covariance(small):
    spec = FitSpec(target="", method="covariance", l1=0.1)
    assert_alike(spec, halves(generate(11, "squared", 80, 4)), small)


def test_what_needs_torch_is_refused_by_name_at_the_start(small, monkeypatch):
    monkeypatch.setitem(losses.LOSSES, "mine", losses.LossRule("real", np.asarray, float, own=1))
    small.open(columns_of(generate(0, "squared")))
    network = FitSpec(target="", method="network", installed="net", training=Training())
    for spec, what in ((FitSpec(target="y", loss="mine"), 'loss "mine"'), (network, "network")):
        with pytest.raises(InputError, match=f"{what} needs torch.*pip install torch"):
            inprocess.run_on(spec, [small], lambda _: None)


class PseudoHuber:
    def value(self, e, y):
        return (1 + (e - y) ** 2).sqrt() - 1

    def domain(self, y):
        return -1.0, 1.0

    def conjugate(self, theta, y):
        return theta * y + 1 - (1 - theta**2).sqrt()


def test_a_loss_in_torch_also_runs_beside_numpy(monkeypatch):
    monkeypatch.setitem(losses.LOSSES, "mine", losses.LossRule("real", np.asarray, float, own=1))
    extensions.add_loss("mine", PseudoHuber())
    data = generate(0, "squared", 60, 4)
    ours, theirs = (data.fit(2, each, loss="mine", l2=0.01).fit for each in ("numpy", "cpu"))
    assert ours.status == "optimal"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)


def test_an_extension_in_torch_does_not_stop_a_small_agent(tmp_path):
    (tmp_path / "robust.py").write_text("import torch")
    (metadata := tmp_path / "robust-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: robust\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[splitfit.extensions]\nrobust = robust\n")
    code = (
        "import sys; sys.modules['torch'] = None; "
        "from splitfit.extensions import load_installed; load_installed()"
    )
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0
    assert 'the extension "robust" needs torch' in ran.stderr


def test_a_job_goes_on_when_a_site_changes_its_back_end_at_every_round(monkeypatch):
    hide_scipy(monkeypatch)
    data, options = generate(9, "huber", 60, 4), {"loss": "huber", "l1": 0.02}

    class Restarting(Site):
        def answer(self, request, record):
            device = ("cpu", "numpy")[request.round % 2]
            return Site(self.name, tables[self.name], device).answer(request, record)

    tables = dict(zip("ab", map(Table.from_columns, halves(data)), strict=True))
    sites = [Restarting(name, table) for name, table in tables.items()]
    fit = inprocess.run_on(FitSpec(target="y", polish=False, **options), sites, lambda _: None).fit
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(data.optimum(**options), rel=2 * fit.tol)


@pytest.mark.parametrize("more", [{}, {"polish": False, "metric": "diagonal"}])
def test_sparse_data_fits_on_numpy(more, monkeypatch):
    monkeypatch.setattr(sparse_design, "_suits_dense", lambda *_: False)
    data, options = generate(10, "logistic", 60, 40), {"loss": "logistic", "l1": 0.02, "l2": 0.1}
    data.x *= np.random.default_rng(0).random(data.x.shape) < 0.2
    tables = as_sparse_tables(sparse.csr_array(data.x), data.y, by_label(data.y, 2))
    spec = FitSpec(target="label", **options, **more)
    fit = inprocess.run(spec, tables, "numpy", lambda _: None).fit
    assert fit.objective == pytest.approx(data.optimum(**options), rel=2 * fit.tol)


@pytest.mark.parametrize("stored", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("blocks", [1, 4, 300])
def test_tiles_are_the_columns_that_scipy_cuts(stored, intercept, blocks):
    random = np.random.default_rng(0)
    x = random.normal(size=(30, 9)) * (random.random((30, 9)) < 0.3)
    x[[0, 7, 8, 29]] = 0
    scales = random.random(10) * (np.arange(10) != 5)
    whole = np.c_[np.full(30, 1.0 * intercept), x] * scales
    tiling = Tiling.of(with_ones(stored(x), intercept), np.zeros(30), scales, blocks)
    np.testing.assert_allclose(tiling.row_masses, abs(whole).sum(1))
    np.testing.assert_array_equal(tiling.row_counts, (whole != 0).sum(1))
    assert len(tiling.tiles) == blocks
    for number, tile in enumerate(tiling.tiles):
        part = whole[:, number::blocks]
        rows = np.flatnonzero(part.any(1))
        cut, sizes = sparse.csr_array(part[rows]), abs(part[rows])
        expected = rows, cut.indptr, cut.indices, cut.data, sizes.sum(1), sizes.sum(0)
        for ours, theirs in zip(tile, expected, strict=True):
            np.testing.assert_allclose(ours, theirs)
