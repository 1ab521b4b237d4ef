"""What follows a fit with a random intercept: its table, uses and tests."""

import io

import numpy as np
import pandas as pd
import pytest

import splitfit
from splitfit import InputError
from splitfit.inputs.options import spec_of
from splitfit_core.results.shown.wording import formula_of
from study.harness import cut, reference, table, write

R = reference("mixed_uses")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CHICKS = table("chicks")
SMALL, LARGE = "weight ~ Time + (1 | Chick)", "weight ~ Time + factor(Diet) + (1 | Chick)"


def fit(formula, **options):
    return splitfit.fit(cut(CHICKS, "Chick"), formula=formula, device="numpy", **options)


@pytest.fixture(scope="module")
def large():
    return fit(LARGE, reml=False)


def test_the_text_the_table_and_the_report_give_the_variances(large, command, tmp_path):
    rows = large.table().filter(kind="summary")
    found = {(term, name): value for term, name, value in rows["term", "column", "estimate"].rows()}
    between, within = R["variances"]
    assert found == pytest.approx(
        {
            ("(1 | Chick)", "variance"): between,
            ("(1 | Chick)", "SD"): between**0.5,
            ("(1 | Chick)", "intraclass correlation"): between / (between + within),
            ("(1 | Chick)", "groups"): 50,
            ("(residual)", "SD"): within**0.5,
        },
        rel=1e-5,
    )
    large.save(tmp_path / "model.json")
    assert command("report", tmp_path / "model.json", "--out", tmp_path / "page.html").status == 0
    for text in (large.summary(), (tmp_path / "page.html").read_text()):
        for part in (LARGE, f"variance {int(between)}.", f"{between / (between + within):.4g}"):
            assert part in text


def test_predictions_and_scores_are_at_an_intercept_of_zero_and_say_so(large, command, tmp_path):
    large.save(tmp_path / "model.json")
    new = write({"new": CHICKS.head(5)[["Time", "Diet"]]}, tmp_path)["new"]
    run = command("predict", tmp_path / "model.json", new)
    assert pd.read_csv(io.StringIO(run.out)).prediction.to_list() == pytest.approx(R["predicted"])
    assert "random intercept of zero" in run.err
    with pytest.warns(UserWarning, match="random intercept of zero"):
        scores = splitfit.evaluate(large, cut(CHICKS.drop(columns="Chick")))
    assert scores.rmse == pytest.approx(R["rmse"])


def test_a_dot_leaves_out_the_group_when_it_is_scored_too():
    model = fit("weight ~ . + (1 | Chick)")
    assert set(model.coefficients) == {"Time", "Diet"}
    with pytest.warns(UserWarning, match="random intercept of zero"):
        scores = splitfit.evaluate(model, cut(CHICKS))
    assert scores.deviance == pytest.approx(np.sum((CHICKS.weight - model.predict(CHICKS)) ** 2))


def test_terms_and_the_variance_are_tested_as_by_lme4(large):
    found = splitfit.compare(large, fit("weight ~ Time"), fit(SMALL, reml=False))[1:]
    assert found["statistic"].to_list() == pytest.approx(R["statistic"])
    assert found["df"].to_list() == R["df"]
    assert found["test"].to_list() == ["chi-bar-squared", "chi-squared"]
    assert found["p"].to_list() == pytest.approx([R["p"][0] / 2, R["p"][1]], rel=1e-4, abs=0)


def test_restricted_likelihoods_and_other_groups_are_not_compared(large):
    with pytest.raises(InputError, match='refit "model 1" with --no-reml'):
        splitfit.compare(fit(SMALL), large)
    for other in ("weight ~ Time + (1 | site)", "weight ~ Time * factor(Diet)"):
        with pytest.raises(InputError, match="not nested"):
            splitfit.compare(fit(other, **{"reml": False} if "|" in other else {}), large)


def test_the_random_term_is_read_wherever_it_stands_but_not_beside_surv():
    spec = spec_of(None, {"formula": "y ~ (1 | ward) + 0 + x"})
    assert formula_of(spec) == "y ~ 0 + x + (1 | ward)"
    with pytest.raises(InputError, match="cox cannot go with --random-intercept"):
        spec_of(None, {"formula": "Surv(time, status) ~ age + (1 | site)"})
