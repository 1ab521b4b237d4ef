"""Anyone can write a model file. Under a policy, none makes a score one person's."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

import splitfit
from payroll import OLDEST, SECRET, pooled
from splitfit.engines.inprocess import run_on
from splitfit.inputs.summaries import of_evaluation
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.sums import Layout, fixed512
from splitfit_simulations.faults import Federation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RULE = '"min_level_rows"'


@pytest.fixture
def rows():
    random = np.random.default_rng(1)
    rows = pooled().drop(columns=["id", "chol"])
    rows["ill"] = 1 * (random.logistic(size=len(rows)) < (rows["age"] - 50) / 15)
    rows["ward"] = random.choice(["east", "north", "west"], len(rows))
    return rows


def sites_of(rows):
    return {"a": rows[:120], "b": rows[120:190], "c": rows[190:]}


def tables_of(rows):
    return {
        site: Table.from_columns({n: own[n].to_numpy() for n in own})
        for site, own in sites_of(rows).items()
    }


def crafted(rows, formula, intercept=None, coefficients=None, **options):
    """A model of the right form from rows of the analyst's own, with other numbers put in."""
    record = splitfit.fit([rows], formula=formula, device="numpy", l2=0.01, **options)._record
    if intercept is not None:
        coefficients = dict.fromkeys(record.coefficients, 0.0) | (coefficients or {})
        record = replace(record, intercept=intercept, coefficients=coefficients)
    return splitfit.Model(record)


def scores(model, rows, **policy):
    return splitfit.evaluate(model, sites_of(rows), policy=policy)


@pytest.mark.parametrize(
    "values", [("east", "west", "icu"), ("east", "west", "annex"), (0, 0, 1), (1, 1, 0)]
)
def test_a_term_of_one_row_changes_no_score(rows, values):
    *usual, rare = values
    rows["kind"] = np.resize(usual, len(rows)).astype(object if isinstance(rare, str) else int)
    rows.loc[OLDEST, "kind"] = rare
    names = list(crafted(rows, "salary ~ kind").coefficients)
    # A row of the first level is singled out by moving all the others.
    step = (
        dict.fromkeys(names, -1.0)
        if rare in ("annex", 0)
        else {names[-2 if rare == "icu" else 0]: 1.0}
    )
    start = 5e4
    flat = crafted(rows, "salary ~ kind", start)
    raised = crafted(rows, "salary ~ kind", start + (rare in ("annex", 0)), step)
    gap = (
        scores(flat, rows, min_level_rows=1).deviance
        - scores(raised, rows, min_level_rows=1).deviance
    )
    assert start + (gap + 1) / 2 == pytest.approx(SECRET)
    found = scores(raised, rows)
    assert found.deviance == scores(flat, rows).deviance
    assert RULE in " ".join(found.fit.warnings)
    with pytest.raises(InputError, match='"allow_locally_rare"'):
        scores(raised, rows, allow_locally_rare=False)


@pytest.mark.long
def test_a_model_that_lacks_a_rare_level_or_class_leaves_no_row_out(rows):
    without = crafted(rows, "ward ~ sex", 0.0, loss="logistic", positive=["east"])
    rows.loc[OLDEST, ["sex", "ward"]] = "X", "icu"
    assert scores(without, rows, min_level_rows=1).rows == len(rows) - 1
    found = [scores(without, rows)]
    for positive in (["east"], ["east", "icu"]):
        found.append(
            scores(crafted(rows, "ward ~ sex", 0.0, loss="logistic", positive=positive), rows)
        )
    assert len({(each.rows, each.calibration.observed) for each in found}) == 1
    with pytest.raises(InputError, match=RULE):
        scores(crafted(rows, "ward ~ sex", 0.0, loss="logistic", positive=["icu"]), rows)


@pytest.mark.parametrize(
    ("formula", "loss", "intercept", "coefficient"),
    [
        ("ill ~ age", "logistic", -9e4, 1e3),
        ("ill ~ age", "logistic", -50.5e3, 1e3),
        ("ill ~ age", "logistic", -97.0, 1.0),
        ("ill ~ age", "exponential", -30.0, 1.0),
        ("ill ~ age", "hinge", -9e4, 1e3),
        ("salary ~ age", "poisson", -97.0, 1.0),
        ("salary ~ age", "poisson", 0.0, 0.6),
        ("salary ~ age", "gamma", 60.0, -1.0),
        ("salary ~ exp(age - 97)", "squared", 0.0, 1e-9),
        ("salary ~ age", "quantile", SECRET - 1, 0.0),
        ("salary ~ age", "huber", SECRET - 0.5, 0.0),
    ],
)
def test_a_model_whose_scores_rest_on_one_row_is_refused_before_any_is_summed(
    rows, formula, loss, intercept, coefficient, opened
):
    rows["salary"] = rows["salary"].clip(upper=SECRET - 100).where(rows.index != OLDEST, SECRET)
    term = formula.split(" ~ ")[1]
    model = crafted(rows, formula, intercept, {term: coefficient}, loss=loss, max_rounds=3)
    with pytest.raises(InputError, match=RULE):
        scores(model, rows)
    assert not any("deviance" in sums for _, sums in opened)
    assert scores(model, rows, min_level_rows=1).rows == len(rows)


def test_a_row_hidden_among_a_formulas_other_terms_is_refused_too(rows):
    model = crafted(rows, "salary ~ age + exp(age - 97)", 3e4, {"age": 400.0, "exp(age - 97)": 1.0})
    with pytest.raises(InputError, match="leverage"):
        scores(model, rows)


@pytest.mark.parametrize("sharp", [False, True])
def test_no_row_passes_whole_from_one_bin_to_another(rows, sharp, opened):
    """One person crosses the first edge, as they would under a nearby model."""
    model = crafted(rows, "ill ~ age", -2.5, {"age": 0.05}, loss="logistic")
    rows["age"] += np.linspace(0, 1, len(rows))
    edge = scores(model, rows, allow_score_histograms=sharp).calibration.bins[0].below
    age = (np.log(edge / (1 - edge)) + 2.5) / 0.05
    nearest = rows.loc[rows["age"] > age, "age"].idxmin()
    tables = []
    for side in (-1e-6, 1e-6):
        rows.loc[nearest, "age"] = age + side
        scores(model, rows, allow_score_histograms=sharp)
        [sums] = opened[-1][1].values()
        tables.append(sums[0, 0])
    assert tables[0] - tables[1] == pytest.approx(float(sharp), abs=1e-5)


def test_every_bin_has_enough_rows_of_each_class(rows):
    model = crafted(rows, "ill ~ age", loss="logistic")
    for policy, least in (({}, 3), ({"min_level_rows": 1}, 0)):
        bins = scores(model, rows, allow_score_histograms=True, **policy).calibration.bins
        fewest = min(round(each.rows * min(each.observed, 1 - each.observed)) for each in bins)
        assert (len(bins) > 2, fewest >= 3) == (True, least == 3)


def test_a_site_keeps_back_what_its_policy_does(rows):
    model = crafted(rows, "ill ~ age + sex", loss="logistic")
    found = scores(model, rows, allow_curvature=False)
    assert (found.calibration.slope, found.auc_exact) == (None, False)
    for policy in ({"columns": ["ill", "age"]}, {"allow_formulas": False}, {"methods": ["admm"]}):
        with pytest.raises(InputError, match=f'"{next(iter(policy))}"'):
            scores(model, rows, **policy)

    def asking(change):
        class Misled(Site):
            def answer(self, request, record):
                bins = request.query.step == "score_bins"
                return super().answer(
                    replace(request, query=change(request.query)) if bins else request, record
                )

        sites = [Misled(name, table, "numpy", DEFAULT) for name, table in tables_of(rows).items()]
        run_on(of_evaluation(model._record, {}), sites, lambda _: None)

    with pytest.raises(InputError, match='"allow_score_histograms"'):
        asking(lambda query: replace(query, reply=Layout((fixed512("bin_counts", 2, 4),))))
    with pytest.raises(SplitfitError, match="do not overlap"):
        asking(lambda query: replace(query, arrays=query.arrays | {"ramps": np.zeros((1, 2))}))


@pytest.mark.parametrize("change", [{"equations": []}, {"theta": 2}, {"coding": 1}, {"new": 1}])
def test_a_model_that_is_not_whole_is_refused(rows, change):
    spec = of_evaluation(crafted(rows, "salary ~ age")._record, {})
    spec = replace(spec, scored=json.dumps(json.loads(spec.scored) | change))
    with pytest.raises(InputError, match="the model to score is not"):
        run_on(spec, [Site("a", tables_of(rows)["a"], "numpy")], lambda _: None)


@pytest.mark.long
@pytest.mark.parametrize("histograms", [False, True])
def test_masked_agents_give_the_same_scores_through_kills(rows, histograms):
    model, tables = crafted(rows, "ill ~ ns(age, df = 2) + sex", loss="logistic"), tables_of(rows)
    federation = Federation(
        of_evaluation(model._record, {"where": "age >= 18"}), tables, fault_rate=0.1
    )
    federation.policies = dict.fromkeys(tables, replace(DEFAULT, allow_score_histograms=histograms))
    for site in tables:
        federation.restart_agent(site)
    federation.run()
    policy = {"allow_score_histograms": histograms}
    here = splitfit.evaluate(model, sites_of(rows), where="age >= 18", policy=policy)
    found = federation.model
    assert (found.deviance, found.auc, found.calibration) == (
        here.deviance,
        here.auc,
        here.calibration,
    )
