"""Random intercepts against lme4's fits of the pooled rows, on agents under the default policy."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import splitfit
from splitfit_core.errors import InputError
from study.harness import agents_on, cut, reference, table
from study.mixed.lme4 import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEIGHED = {"where": "Time >= 4", "categorical": ["Diet"]}
SEIZURES = "y ~ trt + period + offset(log(base)) + (1 | subject)"

chicks = agents_on("chicks", by="Chick")
births = agents_on("birthwt")
colon = agents_on("colon")
bacteria = agents_on("bacteria", by="ID")
cbpp = agents_on("cbpp", by="herd", policy={"min_rows": 5})
epil = agents_on("epil", by="subject")
quine = agents_on("quine")

CASES = {
    "chicks": ("chicks", "weight ~ Time * Diet + (1 | Chick)", WEIGHED),
    "chicks_ml": ("chicks", "weight ~ Time * Diet + (1 | Chick)", WEIGHED | {"reml": False}),
    "chicks_curved": (
        "chicks",
        "log(weight) ~ poly(Time, 2) + (1 | Chick)",
        {"where": "Time >= 4"},
    ),
    "chicks_no_intercept": ("chicks", "weight ~ 0 + Time + (1 | Chick)", {"where": "Time >= 4"}),
    "chicks_sites": ("chicks", "weight ~ Time + (1 | site)", {"where": "Time >= 4"}),
    "births": ("births", "bwt ~ age + race + smoke + (1 | site)", {}),
    "colon": ("colon", "age ~ sex + nodes + (1 | site)", {"missing": "mean"}),
    "colon_deaths": ("colon", "status ~ rx + nodes + (1 | site)", {"loss": "logistic"}),
    "bacteria": ("bacteria", "y ~ trt + week + (1 | ID)", {"loss": "logistic", "positive": ["y"]}),
    "cbpp": (
        "cbpp",
        "incidence ~ period + (1 | herd)",
        {"loss": "logistic", "trials": "size", "categorical": ["period"]},
    ),
    "epil": ("epil", SEIZURES, {"loss": "poisson"}),
    "epil_sites": ("epil", "y ~ trt + (1 | subject)", {"loss": "poisson", "site_effects": True}),
    "quine": ("quine", "Days ~ Eth + Age + (1 | site)", {"loss": "poisson"}),
}


def seizures(change=lambda rows: rows, **options):
    usual = {"features": ["trt", "period"], "random_intercept": "subject"}
    return splitfit.fit(cut(change(table("epil")), "subject"), "y", **usual | options)


def test_having_no_gap_is_no_cause_for_a_warning():
    model = seizures(loss="poisson", device="numpy")
    assert model.fit.status == "converged"
    assert not any("gap" in each for each in model.fit.warnings)
    assert "need not be convex in the variance" in model.summary()


@pytest.mark.parametrize("case", CASES)
def test_masked_agents_match_lme4(case, request):
    agents, formula, options = CASES[case]
    model = request.getfixturevalue(agents).fit(formula=formula, **options)
    assert_matches(model, reference("mixed")[case])


def test_the_command_line_fits_with_a_column_of_ids(bacteria, command):
    flags = "--target y --positive y --loss logistic --random-intercept ID --out model.json"
    ran = command("fit", "--state", bacteria.state, *flags.split())
    assert ran.status == 0, ran.err
    assert_matches(splitfit.Model.load("model.json"), reference("mixed")["bacteria"])
    shown = ran.out + ran.err + Path("model.json").read_text()
    assert not [name for name in table("bacteria").ID if name in shown]


def test_a_factor_is_tested_as_a_whole(quine):
    model = quine.fit(formula=CASES["quine"][1], loss="poisson")
    expected = reference("mixed")["quine"]
    ages, spread = list(expected["estimates"].values())[2:], np.array(expected["covariance"])
    statistic = ages @ np.linalg.solve(spread[2:, 2:], ages)
    [test] = model.inference.joint_tests
    assert (test.term, test.degrees_of_freedom) == ("Age", 3)
    assert test.statistic == pytest.approx(statistic, rel=1e-3)
    assert test.p == pytest.approx(stats.chi2.sf(test.statistic, 3))


def test_the_intraclass_correlation_is_on_each_losss_own_scale():
    linear = seizures().inference
    share = linear.random_sd**2 / (linear.random_sd**2 + linear.residual_sd**2)
    assert linear.intraclass_correlation == pytest.approx(share)
    latent = seizures(lambda rows: rows.assign(y=rows.y > 4), loss="logistic").inference
    counts = seizures(loss="poisson").inference
    within = stats.logistic.var(), np.log(1 + 1 / table("epil").y.mean())
    for fit, rest in zip((latent, counts), within, strict=True):
        share = fit.random_sd**2 / (fit.random_sd**2 + rest)
        assert fit.intraclass_correlation == pytest.approx(share)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_a_variance_of_zero_gives_the_fit_without_groups(loss):
    rows = table("birthwt")
    # Dealt in turn, the groups are more alike than chance would make them.
    rows = rows.sort_values("low").assign(ward=np.arange(len(rows)) % 12).sort_index()
    sites, options = cut(rows, "ward"), {"features": ["age"], "loss": loss}
    model = splitfit.fit(sites, "low", random_intercept="ward", **options)
    plain = splitfit.fit(sites, "low", **options)
    assert (model.fit.status, model.inference.random_sd) == ("converged", 0)
    assert "estimated at 0" in " ".join(model.fit.warnings)
    for ours, theirs in zip(model.inference.terms, plain.inference.terms, strict=True):
        assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-4)
        assert ours.standard_error == pytest.approx(theirs.standard_error, rel=1e-4)


def test_one_name_at_two_sites_is_two_groups():
    sites = cut(table("epil"), "subject")
    renamed = {
        name: rows.assign(subject=rows.subject.rank(method="dense")) for name, rows in sites.items()
    }
    model = splitfit.fit(renamed, formula=SEIZURES, loss="poisson")
    assert_matches(model, reference("mixed")["epil"])
    assert "taken as two groups" in " ".join(model.fit.warnings)


def test_a_row_with_no_group_is_left_out_and_counted():
    def blanked(rows):
        return rows.assign(subject=rows.subject.where(rows.index % 20 > 0))

    model = seizures(blanked, missing="mean")
    assert model.fit.left_out_by == {"subject": 12}
    whole = seizures(lambda rows: blanked(rows).dropna())
    assert model.inference.log_likelihood == pytest.approx(whole.inference.log_likelihood)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_aliased_and_constant_columns_are_named_and_change_nothing(loss):
    def widened(rows):
        return rows.assign(week=2 * rows.period + 1, one=1)

    model = seizures(widened, features=["trt", "period", "one", "week"], loss=loss)
    assert model.inference.aliased == ("week",)
    assert '"one"' in " ".join(model.fit.warnings)
    expected = seizures(loss=loss).inference
    assert model.inference.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
    assert model.inference.aic == pytest.approx(expected.aic, rel=1e-12)


@pytest.mark.parametrize(
    ("loss", "change"),
    [
        ("poisson", lambda rows: rows.assign(sign=(rows.y == 0) & (rows.period > 2))),
        ("logistic", lambda rows: rows.assign(y=rows.y > 4, sign=rows.y > 20)),
        ("logistic", lambda rows: rows.assign(y=rows.y > 4, sign=rows.y > 4)),
        ("logistic", lambda rows: rows.assign(y=rows.y > 4, sign=rows.y)),
    ],
)
def test_separation_is_named(loss, change):
    model = seizures(change, features=["period", "sign"], loss=loss)
    assert (model.fit.status, model.inference) == ("separable", None)
    assert 'separable by "sign' in " ".join(model.fit.warnings)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda rows: rows.assign(visit=rows.index), {"random_intercept": "visit"}, "has one row"),
        (
            lambda rows: rows.assign(visit=rows.index, y=rows.y > 4),
            {"random_intercept": "visit", "loss": "logistic"},
            "has one row",
        ),
        (lambda rows: rows.assign(y=rows.base > 20), {"loss": "logistic"}, "both outcomes"),
        (lambda rows: rows.assign(y=3 * rows.period), {}, "exactly"),
        (lambda rows: rows.assign(y=rows.base), {}, "grows without end"),
        (
            lambda rows: rows.assign(ward=1),
            {"random_intercept": "ward", "site_effects": True},
            "its own intercept",
        ),
        (lambda rows: rows, {"random_intercept": "ward"}, '"ward"'),
    ],
)
def test_groups_that_leave_nothing_to_estimate_are_refused(change, options, cause):
    with pytest.raises(InputError, match=cause):
        seizures(change, **options)


def test_one_site_is_too_few_groups():
    with pytest.raises(InputError, match=r"at one site.*two groups or more"):
        splitfit.fit([table("epil")], "y", features=["trt"], random_intercept="site")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"weights": "age"}, "--weights"),
        ({"l2": 0.1}, "penalty"),
        ({"sandwich": True}, "--sandwich"),
        ({"cluster": "base"}, "--cluster"),
        ({"fleet": "meters"}, "--fleet"),
        ({"method": "dso"}, "--method"),
        ({"loss": "gamma"}, "squared, logistic or poisson"),
        ({"random_intercept": "", "reml": False}, "--no-reml"),
    ],
)
def test_an_option_that_it_cannot_obey_is_refused_by_name(options, named):
    with pytest.raises(InputError, match=named):
        seizures(**options)


def test_a_fit_that_is_cut_short_says_so():
    model = seizures(loss="poisson", max_rounds=5)
    assert (model.fit.status, model.fit.rounds, model.inference) == ("max_rounds", 5, None)
