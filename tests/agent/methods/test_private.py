"""Differential privacy: sensitivity, noise, accounting and the budget."""

import math
from contextlib import closing
from functools import partial, reduce

import dp_accounting
import numpy as np
import pytest
from msgspec.structs import replace
from scipy import optimize, stats

from pooled import CONVEX, Data, generate
from splitfit_agent.linear.device import choose_device
from splitfit_agent.methods.private import noise
from splitfit_agent.methods.private.noise import UNIT
from splitfit_agent.methods.private.terms import SUMS
from splitfit_agent.policy import DEFAULT, ONE_OWNER, Budget, PolicyError
from splitfit_agent.setup.description import describe
from splitfit_agent.setup.workspace import Workspace
from splitfit_agent.site import Site
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fit import Fit
from splitfit_coordinator.setup import moments
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.privacy import Bound, Privacy, epsilon_of, reply_of
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.rounds import Opening, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout

ONE_PREDICTOR = [name for name in CONVEX if name != "multinomial"]
ODD_CELLS = [None, "word", "1,5", "inf", "-inf", "1e308", "-1e308", "-7", "0", "1", "2.5", "\ufffd"]


def private_spec(loss="logistic", epsilon=1.0, honest=0.5, levels=("p", "q", "1"), **options):
    binary = LOSSES[loss].target == "binary"
    target = Bound("y", levels=("0", "1")) if binary else Bound("y", 0, 20)
    bounds = (Bound("a", -3, 5), Bound("b", 100, 1e4), Bound("c", levels=levels), target)
    privacy = Privacy(epsilon, 1e-6, bounds, honest)
    return FitSpec(target="y", loss=loss, method="private", privacy=privacy, **options)


def ordinary(rng, rows=20):
    return {
        "a": list(rng.normal(size=rows)),
        "b": list(rng.uniform(0, 2e4, rows)),
        "c": list(rng.choice(["p", "q", "1"], rows)),
        "y": list(rng.integers(0, 2, rows)),
    }


@pytest.mark.parametrize("cases", [30, pytest.param(240, marks=pytest.mark.long)])
def test_no_row_and_no_request_moves_a_sum_by_more_than_one(cases):
    largest = dict.fromkeys(SUMS, 0.0)
    for seed in range(cases):
        rng = np.random.default_rng(seed)
        spec = private_spec(ONE_PREDICTOR[seed % len(ONE_PREDICTOR)], intercept=bool(seed % 3))
        columns, added = ordinary(rng, rng.choice([0, 1, 20])), ordinary(rng, 1)
        for name in rng.choice(list(added), rng.integers(0, 4)):
            added[name] = [ODD_CELLS[rng.integers(len(ODD_CELLS))]]
        if seed % 10 == 0:
            added = {"a": [9], "b": [1e9], "c": ["q"], "y": [1 if seed % 20 else 99]}
        neighbours = [columns, {name: columns[name] + added[name] for name in columns}]
        neighbours = [Table.from_columns(table) for table in neighbours]
        assert describe(neighbours[0], spec) == describe(neighbours[1], spec)

        size = 10.0 ** rng.choice([-3, 0, 0, 3, 30])
        width = PublicColumns(spec).coding.width
        given = {name: size * rng.normal(size=width) for name in ("centres", "factors")}
        given |= {"z": size * rng.normal(size=width + 1), "target_centre": rng.normal(size=())}
        given |= {
            "total_weight": rng.normal(size=()),
            "clip": np.array(10.0 ** rng.uniform(-20, 2)),
        }
        given = {name: np.asarray(value) for name, value in given.items()}
        coding, cpu = PublicColumns(spec).coding, choose_device("cpu")
        for step, summed in SUMS.items():
            sums = [summed(Workspace(t, spec, coding, cpu, ONE_OWNER), given) for t in neighbours]
            square = sum((sums[0] - sums[1]) ** 2)
            assert square <= UNIT**2, (seed, step)
            largest[step] = max(largest[step], math.sqrt(square) / UNIT)
    assert min(largest.values()) > 0.999


@pytest.mark.parametrize("loss", ONE_PREDICTOR)
def test_a_sum_is_exactly_that_of_its_parts_in_any_order(loss):
    rng, spec = np.random.default_rng(0), private_spec(loss)
    columns, coding = ordinary(rng, 4500), PublicColumns(spec).coding
    given = {"centres": [1, 5e3, 0.3, 0.3], "factors": [1, 3e-4, 2, 2], "target_centre": 0}
    given |= {"z": rng.normal(size=5), "clip": 3}
    given = {name: np.asarray(value, float) for name, value in given.items()}

    def sums(rows):
        table = Table.from_columns({name: np.array(each)[rows] for name, each in columns.items()})
        workspace = Workspace(table, spec, coding, choose_device("cpu"), ONE_OWNER)
        return np.concatenate([summed(workspace, given) for summed in SUMS.values()])

    parts = np.split(rng.permutation(4500), [1, 8, 2100])
    assert list(sum(map(sums, parts))) == list(sums(np.arange(4500)))


def gaussian_delta(epsilon, sigma):
    """Balle and Wang 2018, theorem 8."""
    a, b = 1 / (2 * sigma), epsilon * sigma
    return stats.norm.cdf(a - b) - math.exp(epsilon) * stats.norm.cdf(-a - b)


@pytest.mark.parametrize("sigmas", [[0.7], [4.0], [13.0, 13.0, *[25.0] * 27]])
def test_the_accountant_gives_the_gaussian_mechanisms_closed_form(sigmas):
    precision = sum(sigma**-2 for sigma in sigmas)
    closed = optimize.brentq(lambda e: gaussian_delta(e, precision**-0.5) - 1e-6, 0, 50)
    assert epsilon_of(precision, 1e-6) == pytest.approx(closed, rel=1e-8)
    numerical = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    for sigma in sigmas:
        numerical.compose(dp_accounting.GaussianDpEvent(sigma))
    assert numerical.get_epsilon(1e-6) == pytest.approx(closed, rel=1e-2)


def run(site, spec, job="job", sites=("a", "b")):
    """A fit in which this site's replies are the sums. Gives the model, and each ask and reply."""
    description, record = site.describe(Opening(job, 1, sites, spec), None)
    fit, model, seen = Fit.begin(spec, dict.fromkeys(sites, description)), None, []
    while model is None:
        record = site.answer(
            Request(job, record.round + 1, 1, sites, spec, fit.queries[fit.round]), record
        )
        assert record.state == {}
        seen.append((fit.queries[fit.round], fit.queries[fit.round].reply.unpack(record.reply)))
        model = fit.advance(seen[-1][1], record.round)
    return model, seen


def site_with(ledger=None, budget=None, rows=20):
    table = Table.from_columns(ordinary(np.random.default_rng(0), rows))
    return Site("a", table, "cpu", replace(ONE_OWNER, budget=budget), ledger)


@pytest.mark.parametrize(
    ("options", "sites", "counted_on"),
    [
        ({}, 3, 1),
        ({}, 9, 4),
        ({"honest": 1.0, "min_sites": 6}, 9, 6),
        ({"mask": False}, 9, 1),
        ({"honest": 0.4, "min_sites": 9}, 9, 1),
    ],
)
def test_the_noise_that_honest_sites_add_comes_to_epsilon(options, sites, counted_on):
    # With no rows, a reply is all noise.
    drawn = {step: [] for step in SUMS}
    spec = private_spec(max_rounds=5, levels=tuple(map(str, range(45))), **options)
    for _ in range(25):
        model, seen = run(site_with(rows=0), spec, sites=tuple("abcdefghi"[:sites]))
        for query, sums in seen:
            drawn[query.step].extend(sums["noisy"])
    precision = sum(1 / (counted_on * np.var(drawn[query.step])) for query, _ in seen)
    closed = optimize.brentq(lambda sigma: gaussian_delta(1.0, sigma) - 1e-6, 0.1, 100)
    assert precision**-0.5 == pytest.approx(closed, rel=0.07)
    assert stats.normaltest(drawn["noisy_gram"]).pvalue > 1e-9
    assert (model.privacy.epsilon, model.fit.gap, model.fit.objective) == (1.0, None, None)


@pytest.mark.parametrize("loss", ONE_PREDICTOR)
def test_with_little_noise_the_model_is_near_the_pooled_one(loss):
    data = generate(0, loss, rows=4000, spread=2)
    ranges = (Bound(str(j + 1), c.min(), c.max()) for j, c in enumerate(data.x.T))
    binary = LOSSES[loss].target == "binary"
    target = Bound("y", levels=("0", "1")) if binary else Bound("y", data.y.min(), data.y.max())
    privacy = Privacy(50.0, 1e-6, (*ranges, target))
    model = data.fit(loss=loss, l2=0.01, method="private", privacy=privacy)
    optimum = data.optimum(loss=loss, l2=0.01)
    gain = data.optimum(loss=loss, l2=1e6) - optimum
    assert data.objective_of(model, loss=loss, l2=0.01) - optimum < 0.05 * gain


def test_clipping_leaves_a_logistic_slope_nearly_unbiased():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 1))
    data = Data(x, 1.0 * (x[:, 0] + rng.logistic(size=5000) > 0))
    privacy = Privacy(50.0, 1e-6, (Bound("1", -5, 5), Bound("y", levels=("0", "1"))))
    slope = data.fit(loss="logistic", method="private", privacy=privacy).coefficients["1"]
    assert slope == pytest.approx(data.fit(loss="logistic").coefficients["1"], rel=0.05)


def test_a_budget_is_kept_across_jobs_and_restarts(tmp_path):
    budget = Budget(1.5, 1e-6)
    for job in ("first", "second"):
        with closing(Ledger(tmp_path)) as ledger:
            run(site_with(ledger, budget), private_spec(), job)
    with closing(Ledger(tmp_path)) as ledger:
        spent = ledger.spent().precision
        assert 1.4 < epsilon_of(spent, 1e-6) < 1.5
        with pytest.raises(PolicyError, match='"budget"'):
            run(site_with(ledger, budget), private_spec(), "third")
        assert ledger.spent().precision == spent


def test_a_job_of_exactly_the_budget_runs_once_whatever_its_name(tmp_path):
    site = site_with(Ledger(tmp_path), Budget(1.0, 1e-6))
    run(site, private_spec())
    with pytest.raises(PolicyError, match='"budget"'):
        run(site, private_spec())


def test_without_a_budget_private_jobs_still_have_a_limit(tmp_path):
    site = site_with(Ledger(tmp_path))
    site.policy = DEFAULT
    run(site, private_spec(epsilon=8.0), "first")
    with pytest.raises(PolicyError, match='"max_epsilon"'):
        run(site, private_spec(epsilon=8.0), "second")


def test_a_noisy_sum_reaches_the_wire_with_no_rounding():
    layout, sums = reply_of(500), np.array([2**70 + 1, 3] * 250, object)
    packed = layout.pack({"noisy": noise.added(sums, deviation=0.0)}, sites=2)
    exact = Layout((replace(layout.fields[0], exact=True),)).unpack(packed)["noisy"]
    drawn = exact * UNIT - sums
    assert {each.denominator for each in drawn} == {1}
    assert np.std(drawn.astype(float)) == pytest.approx(noise.scale_of(0), rel=0.2)


@pytest.mark.parametrize("sites", [1, 2, 5])
@pytest.mark.parametrize("shift", [1, 30, 200])
def test_a_sum_of_discrete_gaussians_hides_as_well_as_the_accountant_says(sites, shift):
    """On a lattice so coarse that δ can be summed point by point."""
    sigma, points = 1.3 * shift, np.arange(-4000, 4001)
    one = np.exp(-0.5 * (points / noise.scale_of(sigma / math.sqrt(sites))) ** 2)
    total = reduce(partial(np.convolve, mode="same"), [one / one.sum()] * sites)
    for epsilon in (0.1, 1.0, 3.0):
        delta = (total[shift:] - math.exp(epsilon) * total[:-shift]).clip(min=0).sum()
        assert delta <= gaussian_delta(epsilon, sigma / shift)


def test_a_site_refuses_a_request_that_would_thin_or_round_its_noise():
    site, spec, sites = site_with(), private_spec(), tuple("abcd")
    description, record = site.describe(Opening("job", 1, sites, spec), None)
    query = Fit.begin(spec, dict.fromkeys(sites, description)).queries[2]
    coarse = Layout((replace(query.reply.fields[0], exponent=0),))
    for change in ({"arrays": {"honest": np.array(1.0)}}, {"reply": coarse}):
        with pytest.raises(SplitfitError, match="the request"):
            site.answer(Request("job", 2, 1, sites, spec, replace(query, **change)), record)


def test_no_reply_leaves_unless_its_charge_is_stored(tmp_path):
    ledger = Ledger(tmp_path)
    with ledger._database.transaction() as connection:
        connection.execute("CREATE TRIGGER full BEFORE INSERT ON charges BEGIN SELECT no(); END")
    with pytest.raises(SplitfitError, match="ledger"):
        run(site_with(ledger), private_spec())


def test_a_site_with_a_budget_gives_nothing_without_noise(tmp_path):
    site, spec = site_with(Ledger(tmp_path), Budget(9.0, 1e-6)), private_spec()
    with pytest.raises(PolicyError, match="needs --epsilon"):
        run(site, FitSpec(target="y"))
    with pytest.raises(PolicyError, match="--honest"):
        run(site, private_spec(honest=1.0))
    _, record = site.describe(Opening("job", 1, ("a", "b"), spec), None)
    exact = moments.query(spec, PublicColumns(spec).coding, revision=0)
    for claimed in (spec, FitSpec(target="y")):
        with pytest.raises(SplitfitError, match=r"no step|not those"):
            site.answer(Request("job", 2, 1, ("a", "b"), claimed, exact), record)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"features": ("a", "d")}, 'no range or levels for "d"'),
        ({"loss": "squared"}, "a range"),
        ({"positive": ("2",)}, "levels of the target"),
        ({"tol": 1e-3}, "cannot go with"),
        ({"max_rounds": 3}, "more than 3"),
    ],
)
def test_bounds_and_options_that_cannot_work_are_refused(change, fault):
    with pytest.raises(InputError, match=fault):
        PublicColumns(replace(private_spec(), **change))
