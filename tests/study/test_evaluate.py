"""`evaluate` beside R and scikit-learn, on files and on real agents under the default policy."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn import metrics

import splitfit
from splitfit_core.errors import InputError
from study.harness import agents_on, cut, reference, table

colon = agents_on("colon")
EXPECTED = reference("tables")
ON_MEN = {
    "logistic": "status ~ rx + age * obstruct + log(nodes + 1)",
    "probit": "status ~ rx + obstruct",
    "squared": "log(time) ~ rx + poly(age, 2) + nodes",
    "gamma": "time ~ rx + nodes",
}


def fit(rows, *target, **options):
    return splitfit.fit([rows], *target, device="numpy", **options)


def on_men(loss):
    return fit(table("colon"), formula=ON_MEN[loss], loss=loss, where="sex == 'M'", tol=1e-13)


def assert_matches(scores, expected):
    for key, value in expected.items():
        found = getattr(scores if hasattr(scores, key) else scores.calibration, key)
        near = 0.005 if key == "auc" and not scores.auc_exact else 1e-7
        assert found == pytest.approx(value, rel=1e-6, abs=near), key
    bins, rows = scores.calibration.bins, scores.rows
    assert len(bins) > 2
    assert sum(each.rows for each in bins) == pytest.approx(rows, abs=len(bins) / 2)


@pytest.mark.long
@pytest.mark.parametrize("loss", ON_MEN)
def test_scores_are_rs_on_files_and_at_the_sites(colon, loss):
    model = on_men(loss)
    here = splitfit.evaluate(model, cut(table("colon")), where="sex == 'F'")
    there = splitfit.evaluate(model, colon.connection, where="sex == 'F'")
    for scores in (here, there):
        assert_matches(scores, EXPECTED[loss])
        assert scores.fit.rows_filtered_out == (table("colon")["sex"] == "M").sum()
    assert (here.calibration.overlapping, there.calibration.overlapping) == (False, True)
    assert (here.auc_exact, there.auc_exact) in [(True, False), (None, None)]


def test_offsets_and_trials_are_rs():
    epil, formula = table("epil"), "y ~ trt + age + offset(log(base))"
    model = fit(epil, formula=formula, loss="poisson", where="period < 3", tol=1e-13)
    assert_matches(splitfit.evaluate(model, cut(epil), where="period >= 3"), EXPECTED["poisson"])
    with pytest.warns(UserWarning, match="fitted where period < 3"):
        assert splitfit.evaluate(model, [epil]).rows == len(epil)
    esoph, formula = table("esoph"), "ncases ~ alcgp + tobgp"
    model = fit(esoph, formula=formula, loss="logistic", trials="people", tol=1e-13)
    assert_matches(splitfit.evaluate(model, cut(esoph)), EXPECTED["trials"])


def test_the_command_saves_scores_and_a_table_of_bins(colon, command, tmp_path):
    rows, model = table("colon"), fit(table("colon"), formula=ON_MEN["logistic"], loss="logistic")
    model.save(path := tmp_path / "model.json")
    out, export = tmp_path / "scores.json", tmp_path / "bins.csv"
    for source in (colon.files.values(), ["--state", colon.state]):
        done = command("evaluate", path, *source, "--out", out, "--csv", export)
        assert done.status == 0, done.err
        scores, bins = json.loads(out.read_text()), pd.read_csv(export)
        assert (scores["rows"], scores["rmse"]) == (model.fit.rows, None)
        assert scores["deviance"] == pytest.approx(model.inference.deviance)
        assert scores["calibration"]["slope"] == pytest.approx(1, abs=1e-4)
        assert scores["fit"]["rows_left_out"] == rows["nodes"].isna().sum()
        assert '"log(nodes + 1)"' in done.out
        risks = rows.assign(risk=model.predict(rows))
        means = risks.groupby(pd.cut(risks["risk"], [0, *bins["below"].fillna(1)]), observed=True)
        near = 0.06 if scores["calibration"]["overlapping"] else 1e-12
        assert bins["observed"].tolist() == pytest.approx(means["status"].mean().tolist(), abs=near)
        assert bins["expected"].tolist() == pytest.approx(means["risk"].mean().tolist(), abs=near)
        assert bins["rows"].between(75, 110).all()
    assert "the model itself" in command("evaluate", path, colon.files["a"], "--out", path).err
    assert "scores from `splitfit evaluate`" in command("evaluate", out, colon.files["a"]).err


def of_classes(y, p, w, _):
    return 2 * metrics.log_loss(y, p, sample_weight=w, normalize=False)


def of_negative_binomial(y, mean, w, model):
    def likelihood(mean):
        return stats.nbinom.logpmf(y, model.theta, model.theta / (model.theta + mean))

    return 2 * w @ (likelihood(y) - likelihood(mean))


def mean_of(metric, times=1, **options):
    return lambda y, mean, w, _: times * w.sum() * metric(y, mean, sample_weight=w, **options)


@pytest.mark.parametrize(
    ("target", "options", "deviance"),
    [
        ("bwt", {"offset": "lwt"}, mean_of(metrics.mean_squared_error)),
        (
            "bwt",
            {"loss": "quantile", "quantile": 0.3},
            mean_of(metrics.mean_pinball_loss, 2, alpha=0.3),
        ),
        (
            "ftv",
            {"loss": "tweedie", "power": 1.3},
            mean_of(metrics.mean_tweedie_deviance, power=1.3),
        ),
        ("ftv", {"loss": "negative-binomial", "l2": 0.1}, of_negative_binomial),
        ("race", {"loss": "multinomial"}, of_classes),
        ("band", {"loss": "ordinal"}, of_classes),
        ("low", {"loss": "logistic", "l1": 0.01}, of_classes),
    ],
)
@pytest.mark.parametrize("policy", [None, pytest.param({}, marks=pytest.mark.long)])
def test_weighted_deviances_are_scikit_learns(target, options, deviance, policy):
    rows = table("birthwt").assign(
        w=lambda t: 1 + t["lwt"] % 4 / 2, band=lambda t: t["bwt"] // 1300
    )
    rows["band"] = rows["band"].clip(upper=2)
    model = fit(rows[:120], target, features=["age", "smoke"], weights="w", **options)
    scores, mean = splitfit.evaluate(model, cut(rows), policy=policy), model.predict(rows)
    assert scores.deviance == pytest.approx(deviance(rows[target], mean, rows["w"], model))
    if scores.rmse is not None:
        rmse = metrics.root_mean_squared_error(rows[target], mean, sample_weight=rows["w"])
        assert scores.rmse == pytest.approx(rmse)
    if scores.auc is not None:
        area = metrics.roc_auc_score(rows[target], mean, sample_weight=rows["w"])
        assert scores.auc == pytest.approx(area, abs=1e-12 if policy is None else 0.005)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("form", [np.asarray, np.round, sparse.csr_array])
def test_on_local_data_the_auc_is_exact_with_ties_or_without(loss, form):
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 3))
    y, x = 1 * (x @ [1, -2, 0.5] + random.logistic(size=len(x)) > 1), form(x)
    model = fit((x[:300], y[:300]), loss=loss, l2=0.01)
    scores = splitfit.evaluate(model, [(x[:1000], y[:1000]), (x[1000:], y[1000:])])
    margins = np.round(x @ np.array(list(model.coefficients.values())), 12)
    assert scores.auc == pytest.approx(metrics.roc_auc_score(y, margins), abs=1e-12)
    assert (scores.calibration is None) == (loss == "hinge")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_an_auc_from_ranks_is_near_the_exact_one(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(random.choice([200, 1000, 5000]), 3))
    x = np.column_stack([x[:, 0] > 0, np.exp(x[:, 1]), x[:, 2]]).round(9 * (seed % 2))
    y = 1 * (x @ [1, 0.3, seed / 2] + random.logistic(size=len(x)) > random.uniform(0, 4))
    model = fit((x, y), loss="logistic")
    scores = splitfit.evaluate(model, [(x[::2], y[::2]), (x[1::2], y[1::2])], policy={})
    assert scores.auc == pytest.approx(metrics.roc_auc_score(y, model.predict(x)), abs=0.005)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("policy", [None, {}])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "nodes ~ 1"},
        {"formula": "time ~ 0 + rx + nodes", "missing": "mean"},
        {"formula": "time ~ .", "drop": ["differ", "status"], "reference": {"rx": "Obs"}},
        {
            "target": "time",
            "epsilon": 5,
            "bounds": {"ranges": {"time": [0, 3500], "age": [18, 90]}},
        },
    ],
)
def test_any_model_is_scored_on_its_own_predictions(options, policy):
    rows = table("colon")
    model = splitfit.fit(cut(rows), device="numpy", **options)
    errors = (model.predict(rows) - rows[model._record.options.target]).dropna()
    scores = splitfit.evaluate(model, cut(rows), policy=policy)
    assert (scores.rows, scores.deviance) == (len(errors), pytest.approx(errors @ errors))


def test_rows_left_out_are_explained_and_other_classes_are_negative():
    rows = table("birthwt")
    model = fit(rows, "ftv", loss="logistic", positive=[1, 2], features=["race", "age"])
    rows.loc[:19, "race"], rows.loc[20:24, "age"], rows.loc[30:39, "ftv"] = "new", None, 9
    with pytest.warns(UserWarning, match="Left out 25 of 189|a rare class"):
        scores = splitfit.evaluate(model, cut(rows), policy={})
    assert scores.fit.left_out_by == {"race": 20, "age": 5}
    kept = rows[25:]
    loss = metrics.log_loss(kept["ftv"].isin([1, 2]), model.predict(kept), normalize=False)
    assert scores.deviance == pytest.approx(2 * loss)
    with pytest.raises(InputError, match=r'does not know, in "race"'):
        splitfit.evaluate(model, [rows[:20]])
    with pytest.raises(InputError, match='no column "age"'):
        splitfit.evaluate(model, [rows.drop(columns="age")])


def test_one_class_or_a_separated_one_gets_the_scores_that_exist():
    rows = table("birthwt")
    model = fit(rows, "low", loss="logistic", features=["lwt"])
    with pytest.warns(UserWarning, match="only one class"):
        assert splitfit.evaluate(model, [rows], where="low == 0").auc is None
    with pytest.warns(UserWarning, match="no calibration slope"):
        scores = splitfit.evaluate(model, [rows.assign(low=1 * (rows["lwt"] < 120))])
    assert (scores.auc, scores.calibration.slope) == (1, None)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A site effect")
def test_site_effects_go_by_the_sites_names(colon):
    model = colon.fit("status", loss="logistic", features=["age"], site_effects=True)
    scores = splitfit.evaluate(model, colon.connection)
    assert scores.deviance == pytest.approx(model.inference.deviance)
