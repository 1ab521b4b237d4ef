"""Set-up under the default policy asks no more than it needs, on the tables of tests/study."""

import numpy as np
import pytest

import splitfit
from study.harness import cut, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COLON = table("colon")
DOUBTED = "status ~ ns(age, 4) + poly(nodes, 2) + rx + sex"
SKEWED = "status ~ ns(nodes, 5) + rx + poly(age, 2) + perfor"


def fit(rows, **options):
    return splitfit.fit(cut(rows), policy={}, device="cpu", **options)


@pytest.mark.parametrize(
    ("formula", "where", "rounds"),
    [
        (DOUBTED, None, 14),
        (SKEWED, "age >= 50", 13),
        ("Surv(time, status) ~ rx + ns(age, 3) + poly(nodes, 2) + strata(sex)", "age >= 40", 16),
    ],
)
def test_filled_gaps_and_bases_are_checked_before_and_after_and_no_more(formula, where, rounds):
    loss = {} if "Surv" in formula else {"loss": "logistic"}
    model = fit(COLON, formula=formula, where=where, missing="mean", **loss)
    assert model.fit.status == "optimal"
    assert model.fit.rounds <= rounds


@pytest.mark.parametrize("weights", [None, "one"])
def test_the_bases_are_those_of_the_filled_columns(weights):
    rows = COLON.assign(one=1.0, age=COLON.age.mask(np.arange(len(COLON)) % 3 == 0))
    filled = rows.fillna(rows[["age", "nodes"]].mean())
    found = fit(rows, formula=DOUBTED, missing="mean", weights=weights)
    assert found.coefficients == pytest.approx(fit(filled, formula=DOUBTED).coefficients, rel=1e-6)
