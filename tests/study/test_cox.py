"""Cox's model with a baseline for each site, on real agents, against R's coxph."""

import pytest

import splitfit
from splitfit_core.errors import SplitfitError
from study.harness import agents_on, assert_matches, cut, on_agents, reference, table

COX = {"loss": "cox", "event": "status"}
USUAL = {**COX, "features": ["rx", "sex", "age", "nodes"]}
INFECTIONS = "Surv(tstart, tstop, status) ~ treat + age + inherit"


def deaths():
    rows = table("colon")
    place = rows.index
    return rows.assign(
        years=-(-rows.time // 365),
        w=0.5 + rows.age % 7 / 3,
        as_in_r=rows.status + 1,
        truth=rows.status == 1,
        word=rows.status.map({0: "alive", 1: "dead"}),
        never=0,
        two=place.isin([5, 600]).astype(int),
        thin=place.isin([5, 600, 900]).astype(int),
        nearly_all=(place != 5).astype(int),
        cause=rows.status.mask(place == 5, 2),
        lone=(place == 5).astype(int),
        row=place,
    )


colon, cgd = agents_on(deaths), agents_on("cgd", by="id")


def assert_is_coxph(model, name):
    expected, found = reference("cox")[name], model.inference
    assert_matches(model, expected, rounds=12)
    assert found.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-7)
    assert (model.fit.rows, found.events) == (expected["rows"], expected["events"])
    assert found.likelihood_ratio.statistic == pytest.approx(expected["likelihood_ratio"])
    assert found.likelihood_ratio.p == pytest.approx(expected["p"], rel=1e-6, abs=0)
    assert model.fit.gap < 1e-8
    assert model.intercept == 0


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("ties", "years", {}),
        ("strata", "years", {"strata": ["extent", "surg"]}),
        pytest.param("weights", "years", {"weights": "w"}, marks=pytest.mark.long),
        ("robust", "years", {"weights": "w", "sandwich": True}),
        ("plain", "time", {"event": "as_in_r"}),
        pytest.param("plain", "time", {"event": "truth"}, marks=pytest.mark.long),
        ("plain", "time", {"event": "word", "positive": ["dead"]}),
    ],
)
def test_deaths_match_coxph(colon, name, target, options):
    assert_is_coxph(colon.fit(target, **USUAL | options), name)


def test_a_formula_and_a_filter_match_coxph(colon):
    terms = "sex * age + log(nodes + 1) + offset(obstruct) + strata(rx)"
    model = colon.fit(formula=f"Surv(time / 365, status) ~ {terms}", where="age >= 40")
    assert_is_coxph(model, "formula")


@pytest.mark.long
def test_entry_times_and_clusters_match_coxph(cgd, command):
    assert_is_coxph(cgd.fit(formula=INFECTIONS), "entry")
    flags = "--loss cox --target tstop --entry tstart --event status --cluster id --out m.json"
    fitted = command("fit", "--state", cgd.state, *flags.split())
    assert fitted.status == 0, fitted.err
    assert_is_coxph(splitfit.Model.load("m.json"), "cluster")


def test_a_ridge_matches_coxph(colon):
    features, expected = ["age", "obstruct", "extent"], reference("cox")["ridge"]
    model = colon.fit("years", **COX, features=features, l2=0.05, standardize=False)
    assert model.fit.objective == pytest.approx(expected["objective"], rel=1e-9)
    assert list(model.coefficients.values()) == pytest.approx(expected["estimates"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event": "never"}, 'no events, or under 3, with "never" = "1"'),
        ({"event": "two"}, 'no events, or under 3, with "two" = "1"'),
        ({"event": "cause", "positive": ["1", "2"]}, 'under 3, with "cause" = "2"'),
        ({"event": "status", "positive": ["1", "2"]}, 'under 3, with "status" = "2"'),
        ({"event": "nearly_all"}, "under 3 rows are censored"),
        ({"strata": ["lone"]}, "outside their site's largest stratum"),
        ({"strata": ["row"]}, "under 3 events have another row at risk"),
        ({"entry": "lone"}, 'under 3 rows differ from the rest in the entry "lone"'),
    ],
)
def test_sums_that_would_show_a_row_are_refused_on_pooled_counts(colon, options, cause):
    with pytest.raises(SplitfitError, match=f'"min_level_rows": .*{cause}'):
        colon.fit("time", **USUAL | options)


def test_sites_with_one_event_each_take_part(colon):
    options = {"loss": "cox", "event": "thin", "features": ["age"]}
    model = colon.fit("time", **options)
    assert model.inference.events == 3
    assert model.coefficients == pytest.approx(
        splitfit.fit(cut(deaths()), "time", **options).coefficients
    )


@pytest.mark.long
def test_a_site_may_insist_on_its_own_count_of_events(tmp_path):
    with on_agents(cut(deaths()), tmp_path, {"allow_locally_rare": False}) as agents:
        with pytest.raises(SplitfitError, match=r'"allow_locally_rare": .*under 3'):
            agents.fit("time", loss="cox", event="thin", features=["age"])
        assert_is_coxph(agents.fit("time", **USUAL), "plain")


def test_curves_by_a_number_with_many_values_say_what_to_do(colon):
    with pytest.raises(SplitfitError, match="give --by a column with fewer levels"):
        splitfit.survival(colon.connection, "time", event="status", by="age", time_step=90)
