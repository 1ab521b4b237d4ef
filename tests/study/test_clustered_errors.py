"""--cluster on real agents, against sandwich::vcovCL, and what a policy makes of small clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from msgspec.structs import replace

import splitfit
from splitfit.engines import inprocess
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_agent.tables.table import Table
from splitfit_core.errors import SplitfitError
from splitfit_core.job.spec import FitSpec
from study.harness import INTERCEPT, agents_on, assert_matches, cut, reference, table

FEATURES = ["trt", "base", "age"]


def visits():
    rows = table("epil")
    at, name = rows.index, "patient-" + rows.subject.astype(str)
    first_two = at[rows.subject == rows.subject[0]][:2]
    return rows.assign(
        name=name,
        many=1 * (rows.y > 4),
        more=rows.y + 1,
        four=4,
        some=rows.y.clip(upper=4),
        grade=np.digitize(rows.y, [2, 5, 10]),
        gappy=name.mask((rows.period == 2) & (rows.subject % 3 == 0)),
        one_pair=pd.Series(at).mask(at.isin(first_two), -1),
        one_apart=1 * (at == 0),
        few=rows.trt.mask(at == 0, "alone"),
        one_alone=name.mask(at == 0, "alone"),
    )


epil = agents_on(visits, by="subject")


def errors_of(terms):
    return {term.column or INTERCEPT: term.standard_error for term in terms}


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("squared", "y", {}),
        ("weighted", "y", {"weights": "period"}),
        ("poisson", "y", {"loss": "poisson"}),
        ("logistic", "many", {"loss": "logistic"}),
        ("probit", "many", {"loss": "probit"}),
        ("trials", "some", {"loss": "logistic", "trials": "four"}),
        ("gamma", "more", {"loss": "gamma"}),
        ("tweedie", "y", {"loss": "tweedie"}),
        ("negative-binomial", "y", {"loss": "negative-binomial"}),
    ],
)
@pytest.mark.long
def test_each_family_has_the_errors_of_vcovcl(epil, name, target, options):
    inference = epil.fit(target, features=FEATURES, cluster="name", **options).inference
    expected = reference("clusters")[name]["errors"]
    assert errors_of(inference.terms) == pytest.approx(expected, rel=1e-4)
    assert (inference.clusters, inference.sandwich) == (59, True)


def test_an_ordinal_model_has_them_too(epil):
    model = epil.fit("grade", loss="ordinal", features=["trt", "base", "period"], cluster="name")
    expected = reference("ordinal")["cluster"]
    expected["errors"]["base"] /= 30
    assert errors_of(model.inference.terms) == pytest.approx(expected["errors"], rel=1e-4)
    thresholds = errors_of(model.inference.thresholds)
    assert thresholds == pytest.approx(expected["threshold_errors"], rel=1e-4)


@pytest.mark.long
def test_a_multinomial_model_has_those_of_statsmodels(epil):
    model = epil.fit("grade", loss="multinomial", features=["base", "age"], cluster="name")
    rows = visits()
    theirs = sm.MNLogit(rows.grade, sm.add_constant(rows[["base", "age"]])).fit(disp=0)
    scores = pd.DataFrame(theirs.model.score_obs(theirs.params.values.ravel("F")))
    spread = scores.groupby(rows.subject).sum().values @ theirs.cov_params().values
    expected = np.sqrt(np.square(spread).sum(0) * 59 / 58)
    assert [term.standard_error for term in model.inference.terms] == pytest.approx(expected)


def test_a_row_with_no_cluster_is_counted_and_no_name_leaves_a_site(epil, command):
    options = "--target y --loss poisson --features trt,base,age --cluster gappy --out m.json"
    fitted = command("fit", "--state", epil.state, *options.split())
    assert fitted.status == 0, fitted.err
    model = splitfit.Model.load("m.json")
    assert_matches(model, reference("clusters")["gaps"])
    assert model.fit.left_out_by == {"gappy": 19}
    stored = [file for file in epil.state.rglob("*") if file.is_file()]
    assert not [file for file in stored if b"patient-" in file.read_bytes()]


def test_one_name_at_two_sites_is_two_clusters(epil):
    model = epil.fit("y", features=["trt", "base"], cluster="age")
    expected = reference("clusters")["by_age"]["errors"]
    assert errors_of(model.inference.terms) == pytest.approx(expected, rel=1e-4)
    assert model.inference.clusters > visits().age.nunique()


def test_the_column_is_no_feature_and_few_clusters_are_warned_of():
    rows = visits()[["y", "base", "period"]]
    with pytest.warns(UserWarning, match="only 4 clusters"):
        model = splitfit.fit([rows], "y", cluster="period")
    assert list(model.coefficients) == ["base"]
    with pytest.raises(SplitfitError, match="all rows are in one cluster"):
        splitfit.fit([rows.assign(period=1)], "y", cluster="period")


@pytest.mark.parametrize("spelled", [lambda n: n + 10**18, lambda n: "0" * (n % 2) + str(n // 2)])
def test_long_and_padded_ids_in_a_file_stay_apart(tmp_path, spelled):
    rows = visits()[["y", "base", "subject"]]
    rows.assign(subject=rows.subject.map(spelled)).to_csv(file := tmp_path / "a.csv", index=False)
    assert splitfit.fit([file], "y", cluster="subject").inference.clusters == 59


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("one_pair", "under 3 rows share a cluster"),
        ("one_apart", "under 3 rows are outside their site's largest cluster"),
        ("few", "must be more clusters than the model's 7 parameters"),
    ],
)
def test_clusters_that_would_show_a_row_are_refused(epil, column, cause):
    with pytest.raises(SplitfitError, match=f'"min_level_rows": .*{cause}'):
        epil.fit("y", features=[*FEATURES, "period", "many", "some"], cluster=column)


def test_one_lone_row_among_many_clusters_is_allowed(epil):
    assert epil.fit("y", features=FEATURES, cluster="one_alone").inference.clusters == 60


def fit_under(policy, cluster):
    sites = []
    for name, rows in cut(visits()).items():
        rows = rows[["y", "base", "four"]].assign(pair=rows.index.to_series().clip(lower=1))
        held = Table.from_columns({key: each.to_numpy(float) for key, each in rows.items()})
        sites.append(Site(name, held, "cpu", policy))
    spec = FitSpec(target="y", features=("base",), cluster=cluster, sandwich=True)
    return inprocess.run_on(spec, sites, lambda _: None)


def test_a_site_that_trusts_no_pooled_count_judges_its_own():
    """Each site has one pair, so the pool has enough."""
    assert fit_under(DEFAULT, "pair").inference.clusters == 233
    with pytest.raises(SplitfitError, match=r'"allow_locally_rare".*share a cluster'):
        fit_under(replace(DEFAULT, allow_locally_rare=False), "pair")


def test_a_site_that_is_one_cluster_shows_its_own_sums_and_may_refuse():
    assert fit_under(DEFAULT, "four").inference.clusters == 3
    with pytest.raises(SplitfitError, match=r'"allow_site_effects".*one cluster'):
        fit_under(replace(DEFAULT, allow_site_effects=False), "four")
