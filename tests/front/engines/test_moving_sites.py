"""Dask may move a site to another worker between any two rounds, and pickles it to do so."""

import cloudpickle
import pytest

import splitfit
from splitfit.engines.inprocess import SitesHere
from study.harness import cut, table

SITES = cut(table("colon"))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "status ~ rx + ns(age, df = 3)", "where": "age > 30", "loss": "logistic"},
        {"formula": "extent ~ age + sex", "loss": "ordinal"},
        {"formula": "Surv(time, status) ~ rx + age"},
        {"formula": "Surv(time, status) ~ rx + age", "baseline": "shared", "time_step": 365},
        {"formula": "status ~ age + (1 | site)", "loss": "logistic"},
    ],
    ids=["spline", "ordinal", "cox", "shared", "mixed"],
)
def test_sites_that_are_pickled_before_every_round_give_the_same_model(options, monkeypatch):
    def after_moving(self, request):
        self._sites = cloudpickle.loads(cloudpickle.dumps(self._sites))
        return total(self, request)

    total, unmoved = SitesHere.total, splitfit.fit(SITES, **options)
    monkeypatch.setattr(SitesHere, "total", after_moving)
    assert splitfit.fit(SITES, **options).coefficients == pytest.approx(unmoved.coefficients)
