"""No fit on masked agents sums over one or two people, and each could once the policy allows it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from msgspec.structs import replace
from scipy.sparse import csr_array

from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fit import Fit
from splitfit_core.errors import InputError
from splitfit_core.job.options import Limit, Path
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import read_rounded
from splitfit_simulations.faults import Federation

ROWS = 60
SECRET = 123_456.0
LIFTED = replace(DEFAULT, min_level_rows=1)
OWN_COUNTS = replace(DEFAULT, allow_locally_rare=False)


def people(rows=ROWS, **columns):
    """Three sites. A column is all its rows, and the very first has the secret salary."""
    random = np.random.default_rng(0)
    age = random.uniform(20, 70, 3 * rows)
    salary = 500 * age + random.normal(30_000, 5_000, 3 * rows)
    salary[0] = SECRET
    return pd.DataFrame({"age": age, "salary": salary, **columns})


def marked(*rows, usual=0.0, rare=1.0):
    column = np.full(3 * ROWS, usual, float)
    column[list(rows)] = rare
    return column


def in_turn(*levels, first=()):
    column = np.resize(np.array(levels, object), 3 * ROWS)
    column[: len(first)] = first
    return column


def tables(frame):
    parts = np.array_split(np.arange(len(frame)), 3)
    return {
        site: Table.from_columns({name: frame[name].to_numpy()[rows] for name in frame})
        for site, rows in zip("abc", parts, strict=True)
    }


def federation(data, policy=DEFAULT, fault_rate=0.0, **options):
    sites = data if isinstance(data, dict) else tables(data)
    made = Federation(FitSpec(**{"target": "salary", **options}), sites, fault_rate=fault_rate)
    made.policies = policy if isinstance(policy, dict) else dict.fromkeys(sites, policy)
    for site in sites:
        made.restart_agent(site)
    return made


def fit(*arguments, **options):
    made = federation(*arguments, **options)
    made.run()
    return made.model


def assert_is(model, formula, frame):
    judge = smf.ols(formula, frame).fit()
    assert model.fit.rows == judge.nobs
    assert len(model.coefficients) == len(judge.params) - 1
    found = [model.intercept, *model.coefficients.values()]
    assert sorted(found) == pytest.approx(sorted(judge.params), rel=1e-6)


def said(model):
    return " ".join(model.fit.warnings)


@pytest.fixture(params=["pooled", "own counts", "beside the first release"])
def judged(request, monkeypatch):
    """The policy of each way in which rarity is judged."""
    if request.param == "beside the first release":
        begin = Fit.begin

        def with_an_old_site(spec, descriptions, round, *_):
            return begin(spec, descriptions | {"c": descriptions["c"].for_revision(0)}, round)

        monkeypatch.setattr(Fit, "begin", with_an_old_site)
    return OWN_COUNTS if request.param == "own counts" else DEFAULT


def test_a_single_1_gives_a_salary_away_only_if_the_policy_allows_it(judged):
    frame = people(flag=marked(0))
    model = fit(frame, LIFTED, features=("flag",))
    assert model.intercept + model.coefficients["flag"] == pytest.approx(SECRET)

    model = fit(frame, judged, features=("flag",))
    assert model.coefficients == {}
    assert model.intercept == pytest.approx(frame.salary.mean())
    [warning] = model.fit.warnings
    assert '"min_level_rows"' in warning
    assert '"flag"' in warning


RARE = {
    "two at one site": marked(0, 1),
    "one at each of two sites": marked(0, 70),
    "a single 0": marked(0, usual=1, rare=0),
    "1 and 2": marked(0, usual=1, rare=2),
    "5 and 7": marked(0, 70, rare=[5, 7]),
    "the rest are in rows that are left out": marked(0, 5, 6, 7, 8),
}


@pytest.mark.parametrize("name", RARE)
def test_a_rare_feature_is_withheld_on_the_same_rows(name):
    frame = people(flag=RARE[name])
    frame.loc[5:8, "age"] = frame.loc[100:104, "flag"] = np.nan
    model = fit(frame)
    assert_is(model, "salary ~ age", frame.dropna())
    assert [each.name for each in model.coding.features] == ["age"]
    assert model.coding.clearance is None


def test_filled_gaps_do_not_hide_a_rare_value(judged):
    frame = people(flag=marked(0))
    frame.loc[10:30, "flag"] = np.nan
    assert_is(fit(frame, judged, missing="mean"), "salary ~ age", frame)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "async", "l2": 0.1, "max_rounds": 8},
        {"method": "dso", "l2": 0.1, "max_rounds": 12},
        {"path": Path(steps=2, folds=2)},
        {"intercept": False},
        {"unpenalized": ("flag",), "l1": 0.1, "limits": (Limit("flag", lower=0.0),)},
    ],
    ids=["async", "dso", "path", "no intercept", "named in options"],
)
def test_every_method_withholds_it(options, judged):
    policy = replace(judged, allow_sharing_updates=True, allow_shrinking=True)
    frames = [people(flag=marked(row)) for row in (0, 1)]
    models = [fit(frame, policy, **options) for frame in frames]
    assert list(models[0].coefficients) == ["age"]
    assert models[0].coefficients == models[1].coefficients


COMMON = {
    "one at each site": marked(0, 70, 130),
    "common at another site": marked(0, *range(70, 90)),
    "another site is all ones": marked(0, *range(60, 120)),
    "another site is all twos": marked(0, *range(60, 120), usual=1, rare=2),
    "three values": marked(0, 70, 130, rare=[5, 7, 9]),
}


@pytest.mark.parametrize("name", COMMON)
def test_what_is_rare_at_a_site_and_common_overall_is_kept_for_one_more_round(name):
    frame = people(flag=COMMON[name])
    model, lifted = fit(frame), fit(frame, LIFTED)
    assert_is(model, "salary ~ age + flag", frame)
    assert (model.coefficients, model.fit.warnings) == (lifted.coefficients, ())
    assert model.fit.rounds == lifted.fit.rounds + 1

    alone = fit(frame, {"a": OWN_COUNTS, "b": DEFAULT, "c": DEFAULT})
    assert_is(alone, "salary ~ age", frame)
    assert "at that site" in said(alone)


@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_with_no_small_cell_at_any_site_the_check_costs_no_round(missing):
    frame = people(flag=marked(*range(60, 120)), ward=in_turn("east", "west"))
    frame.loc[5:8, "age"] = np.nan
    model, lifted = (fit(frame, policy, missing=missing) for policy in (DEFAULT, LIFTED))
    assert (model.coefficients, model.fit.rounds) == (lifted.coefficients, lifted.fit.rounds)


@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_the_coordinator_never_has_the_sum_of_a_rare_column(missing, judged, monkeypatch):
    advance, totals = Fit.advance, []

    def noting(fit, sums, *more):
        if "sums" in sums:
            totals.append((read_rounded(sums["sums"]) if "squares" in sums else sums["sums"])[0])
        return advance(fit, sums, *more)

    monkeypatch.setattr(Fit, "advance", noting)
    frame = people(bonus=marked(70, rare=SECRET))
    fit(frame, judged, features=("bonus",), missing=missing)
    assert SECRET not in totals
    fit(frame, LIFTED, features=("bonus",), missing=missing)
    assert SECRET in totals


def test_sites_of_one_row_stay_usable():
    frame = people(rows=3, flag=[0, 1] * 4 + [1], once=[0] * 8 + [1])
    sites = {f"s{row}": Table.from_columns(dict(frame[row : row + 1].items())) for row in range(9)}
    assert_is(fit(sites, replace(DEFAULT, min_rows=1)), "salary ~ age + flag", frame)


def test_the_strictest_limit_holds():
    frame = people(flag=marked(0, 70, 71, 130))
    policies = {"a": replace(DEFAULT, min_level_rows=5), "b": DEFAULT, "c": LIFTED}
    assert_is(fit(frame, policies), "salary ~ age", frame)


def test_the_verdict_outlives_crashes():
    frame = people(flag=marked(0), ward=in_turn("east", "west", first=["icu"]))
    model = fit(frame, fault_rate=0.1)
    assert model.coefficients == fit(frame).coefficients


def test_a_rare_target_gives_an_age_away_only_if_the_policy_allows_it(judged):
    frame = people(flag=marked(0))
    options = {"target": "flag", "features": ("age",)}
    slope = fit(frame, LIFTED, **options).coefficients["age"]
    age = frame.age.mean() + slope * len(frame) * frame.age.var(ddof=0)
    assert age == pytest.approx(frame.age[0])
    for loss in ("squared", "poisson", "logistic"):
        with pytest.raises(InputError, match=r'"(min_level_rows|allow_locally_rare)"'):
            fit(frame, judged, loss=loss, **options)


UNEVEN = np.linspace(1, 2, 3 * ROWS)


@pytest.mark.parametrize(
    ("role", "column"),
    [
        ("offset", marked(0)),
        ("weights", marked(0, usual=1, rare=2)),
        ("weights", marked(0, usual=1, rare=0)),
        ("weights", UNEVEN * marked(0, usual=1, rare=1e9)),
        ("weights", UNEVEN * marked(0, 70, usual=1e-9)),
    ],
)
def test_a_weight_or_offset_that_singles_a_row_out_is_refused(role, column, judged):
    frame = people(odd=column)
    assert fit(frame, LIFTED, **{role: "odd"}).fit.status == "optimal"
    with pytest.raises(InputError, match=r'"(min_level_rows|allow_locally_rare)".*"odd"'):
        fit(frame, judged, **{role: "odd"})


def test_rows_of_next_to_no_weight_hide_nobody():
    frame = people(flag=marked(0, 1, 2, 3), w=marked(1, 2, 3, usual=1, rare=1e-12))
    options = {"features": ("flag",), "weights": "w"}
    model = fit(frame, LIFTED, **options)
    assert model.intercept + model.coefficients["flag"] == pytest.approx(SECRET)
    assert fit(frame, **options).coefficients == {}


@pytest.mark.parametrize("rare", ["Aachen", "icu"], ids=["would be the baseline", "would not"])
def test_a_rare_level_is_not_the_difference_of_two_fits(rare, judged):
    frame = people(ward=in_turn("east", "west", first=[rare]))
    model = fit(frame, LIFTED, features=("ward",))
    assert model.intercept + model.coefficients.get("ward=icu", 0) == pytest.approx(SECRET)

    one, other = (fit(frame, judged, features=(name,), l1=1e9) for name in ("age", "ward"))
    assert (other.fit.rows, other.fit.rows_left_out, other.fit.left_out_by) == (len(frame), 0, {})
    assert other.intercept == pytest.approx(one.intercept)
    assert '"min_level_rows"' in said(other)
    assert not any(map(str.isdigit, said(other)))
    assert_is(fit(frame, judged), "salary ~ age + ward", frame.replace(rare, "east"))


def test_a_level_that_is_thin_at_every_site_is_not_called_rare():
    flag = np.where(marked(0, 1, 60, 61, 120), "yes", "no")
    model = fit(people(flag=flag), features=("age", "flag"))
    assert list(model.coefficients) == ["age"]
    assert '5 rows with a level of "flag" that no site may name' in said(model)
    assert "too few rows differ" not in said(model)


def test_levels_that_one_site_takes_for_ids_name_the_key_that_frees_them():
    state = np.array([*["s0", "s1"] * 30, *[f"s{row % 20}" for row in range(120)]], object)
    frame, options = people(state=state), {"features": ("state",)}
    model = fit(frame, **options)
    assert '108 rows with a level of "state"' in said(model)
    assert '"categories"' in said(model)
    freed = fit(frame, replace(DEFAULT, categories=frozenset({"state"})), **options)
    assert (len(freed.coefficients), said(freed)) == (19, "")


@pytest.mark.parametrize("flag", [marked(0), np.where(marked(0), "yes", "no")])
def test_a_path_over_nothing_but_a_withheld_column_names_the_rule(flag):
    with pytest.raises(InputError, match=r'no path.*"min_level_rows"'):
        fit(people(flag=flag), features=("flag",), path=Path(steps=3))


def test_a_flag_in_words_is_withheld_as_one_in_numbers_is():
    words, numbers = (fit(people(flag=flag)) for flag in (in_turn("no", first=["yes"]), marked(0)))
    assert (words.coding, words.fit.warnings) == (numbers.coding, numbers.fit.warnings)


def test_with_no_intercept_a_rare_level_is_in_a_column():
    frame = people(ward=in_turn("east", "west", first=["icu"]))
    means = frame.replace("icu", "east").groupby("ward").salary.mean()
    model = fit(frame, features=("ward",), intercept=False)
    assert list(model.coefficients.values()) == pytest.approx(list(means))


def test_a_level_that_a_laxer_site_names_is_counted_too():
    frame = people(ward=in_turn("east", "west"))
    frame.loc[[0, 170], "ward"] = "Aachen"
    model = fit(frame, {"a": DEFAULT, "b": DEFAULT, "c": LIFTED})
    assert_is(model, "salary ~ age + ward", frame.replace("Aachen", "east"))


def test_on_its_own_counts_a_site_withholds_a_level_that_others_name():
    frame = people(ward=in_turn("east", "west"))
    frame.loc[[0, *range(70, 80)], "ward"] = "icu"
    assert fit(frame).coefficients["ward=icu"] != 0
    assert fit(frame, OWN_COUNTS).coefficients["ward=icu"] == 0
    frame = frame.replace("icu", "Aachen")
    assert list(fit(frame, OWN_COUNTS).coefficients) == ["age"]


def staged(policy, *positive, **options):
    frame = people(stage=in_turn("I", "II", "III", first=["IV"]))
    options = {"loss": "logistic", "l1": 1e9} | options
    return fit(frame, policy, target="stage", positive=positive, **options)


def positives(model):
    return round(model.fit.rows / (1 + np.exp(-model.intercept)))


def test_naming_a_rare_class_looks_like_naming_an_absent_one(judged):
    assert positives(staged(LIFTED, "II", "IV")) == positives(staged(LIFTED, "II")) + 1

    rare, absent = (staged(judged, "II", name, l1=0.01).to_bytes() for name in ("IV", "VI"))
    assert rare.replace(b'"IV', b'"VI') == absent
    messages = []
    for name in ("IV", "VI"):
        with pytest.raises(InputError, match="min_level_rows") as refusal:
            staged(judged, name)
        messages.append(str(refusal.value).replace(f'"{name}"', ""))
    assert messages[0] == messages[1]


def test_a_rare_class_is_not_all_rows_less_each_other_class(judged):
    def rest(policy):
        return 3 * ROWS - sum(positives(staged(policy, name)) for name in ("I", "II", "III"))

    assert (rest(LIFTED), rest(judged)) == (1, 0)
    model = staged(judged, loss="multinomial")
    assert (list(model.classes), model.fit.rows) == (["I", "II", "III"], 3 * ROWS)


def test_many_rows_of_rare_classes_are_negative():
    frame = people(code=in_turn("A", "B", first=list("PQRSTU")))
    model = fit(frame, target="code", loss="logistic", positive=("A",), l1=1e9)
    assert positives(model) == (frame.code == "A").sum()


def test_a_class_that_no_site_may_name_counts_if_it_is_common_overall():
    frame = people(stage=in_turn("I", "II", "III"))
    frame.loc[[0, 70, 130], "stage"] = "IV"
    model = fit(frame, target="stage", loss="logistic", positive=("II", "IV"), l1=1e9)
    assert positives(model) == frame.stage.isin(["II", "IV"]).sum()
    assert model.fit.warnings == ()


def test_a_sparse_file_is_exempt_unless_a_site_says_otherwise():
    frame = people(flag=marked(0), spread=marked(1, 70, 130), full=marked(2, usual=1, rare=0))
    x, y = frame[["flag", "spread", "full"]].to_numpy(), frame.salary.to_numpy()
    sites = {
        site: SparseTable.from_sparse(csr_array(x[rows]), y[rows])
        for site, rows in zip("abc", np.split(np.arange(3 * ROWS), 3), strict=True)
    }
    model = fit(sites, target="label")
    assert model.intercept + sum(model.coefficients[n] for n in "13") == pytest.approx(SECRET)

    ruled = dict.fromkeys(sites, DEFAULT) | {"b": replace(DEFAULT, allow_rare_sparse_columns=False)}
    model = fit(sites, ruled, target="label")
    assert [name for name, value in model.coefficients.items() if value] == ["2"]


def test_a_job_that_the_first_release_began_keeps_its_rows(monkeypatch):
    describe = Site.describe

    def as_released(*arguments):
        description, record = describe(*arguments)
        return description.for_revision(0), replace(record, limits_cells=False)

    monkeypatch.setattr(Site, "describe", as_released)
    frame = people(flag=marked(1), ward=in_turn("east", "west", first=["icu"]))
    assert_is(fit(frame), "salary ~ age + flag + ward", frame[1:])


def visits(header, levels, rows, traits=False):
    who = np.tile(np.repeat(np.arange(levels), rows), 3)
    frame = people(levels * rows, **{header: [f"Smith{chr(65 + n % 26)}{n}" for n in who]})
    return frame.assign(born=1930 + who * 7 % 31) if traits else frame


def names_sent(frame, policy, **options):
    made = federation(frame, policy, l2=0.1, **options)
    made.run()
    sent = any(b"Smith" in message.SerializeToString() for _, message in made.received)
    assert sent or '"categories"' in said(made.model)
    assert made.model.fit.rows == len(frame)
    return sent


@pytest.mark.parametrize(
    "shape",
    [("who", 40, 12), ("who", 25, 24), ("who", 30, 60, True), ("Patient ID", 8, 40)],
    ids=str,
)
def test_repeated_ids_are_named_only_if_the_site_calls_them_categories(shape):
    frame = visits(*shape)
    assert not names_sent(frame, DEFAULT)
    assert not names_sent(frame, DEFAULT, categorical=shape[:1])
    assert names_sent(frame, replace(DEFAULT, categories=frozenset(shape[:1])))


@pytest.mark.parametrize("shape", [("state", 50, 40), ("hour", 24, 28), ("month", 12, 5, True)])
def test_ordinary_categories_are_named(shape):
    assert names_sent(visits(*shape), DEFAULT)


@pytest.mark.parametrize("words", [(0, 1), ("no", "yes"), (False, True)])
def test_events_that_no_site_can_name_are_fitted_if_the_pool_has_enough(words):
    events = marked(0, 60, 61, 120, 121)
    frame = people(ill=np.array(words)[events.astype(int)])
    options = {"target": "ill", "loss": "logistic", "features": ("age",)}
    model, judge = fit(frame, **options), smf.logit("ill ~ age", people(ill=events)).fit(disp=0)
    assert [model.intercept, model.coefficients["age"]] == pytest.approx(list(judge.params))
    assert model.fit.warnings == ()
    with pytest.raises(InputError, match="allow_locally_rare"):
        fit(frame, OWN_COUNTS, **options)
    with pytest.raises(InputError, match="min_level_rows"):
        fit(people(ill=np.array(words)[marked(0, 60).astype(int)]), **options)
