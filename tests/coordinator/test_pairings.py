"""Every loss with every penalty, on sites sorted by label, against CVXPY."""

import numpy as np
import pytest

from pooled import CONVEX, generate
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES
from splitfit_core.job.options import Group, Limit, Path
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout

GROUPS = (Group("a", ("1", "2", "3")), Group("b", ("4", "5")))
POSITIVE = (Limit(lower=0.0),)
PENALTIES = {
    "none": {},
    "lasso": {"l1": 0.02},
    "ridge": {"l2": 0.1},
    "elastic net, one column free": {"l1": 0.02, "l2": 0.1, "unpenalized": ("2",)},
    "group lasso": {"group_lasso": 0.03, "groups": GROUPS},
    "sparse group lasso": {"group_lasso": 0.02, "groups": GROUPS, "l1": 0.01, "limits": POSITIVE},
    "lp 1.5": {"lp": 0.05, "norm": 1.5, "unpenalized": ("6",)},
    "lp 3 and ridge": {"lp": 0.05, "norm": 3.0, "l2": 0.05},
    "max norm": {"lp": 0.1, "norm": 0.0},
    "non-negative": {"limits": POSITIVE},
    "box": {"limits": (Limit(lower=-0.1, upper=0.2), Limit("3", lower=0.05))},
    "l1 ball": {"ball": 0.4, "norm": 1.0},
    "l2 ball": {"ball": 0.3},
    "simplex": {"simplex": True},
}


def assert_certified(data, model, **options):
    fit, optimum = model.fit, data.optimum(**options)
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(data.objective_of(model, **options), abs=1e-10)
    assert fit.objective == pytest.approx(optimum, rel=2 * fit.tol, abs=1e-8)
    for stop in model.history:
        assert stop.gap is None or stop.gap >= stop.objective - optimum - 1e-9


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", CONVEX)
def test_every_pairing_is_certified_at_cvxpys_optimum(loss, penalty):
    options = {"loss": loss, **PENALTIES[penalty]}
    if (loss, penalty) == ("multinomial", "simplex"):
        with pytest.raises(InputError, match="each class"):
            FitSpec(target="y", **options)
        return
    seed = list(PENALTIES).index(penalty) + 100 * list(LOSSES).index(loss)
    data = generate(seed, loss, rows=150, spread=0.5)
    options["standardize"] = seed % 3 > 0
    model = data.fit(3, **options)
    assert_certified(data, model, **options)
    assert model.fit.rounds <= (45 if LOSSES[loss].needs_smoothing else 15)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_admm_alone_takes_every_penalty_in_a_diagonal_metric(penalty):
    data, options = generate(1, "logistic"), {"loss": "logistic", **PENALTIES[penalty]}
    model = data.fit(**options, metric="diagonal", tol=1e-6)
    assert not model.fit.stopped_short
    assert data.objective_of(model, **options) == pytest.approx(data.optimum(**options), rel=2e-6)


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("loss", CONVEX)
def test_weights_and_an_offset(loss, polish):
    data, rng = generate(2, loss), np.random.default_rng(0)
    data.weights = rng.exponential(5, 200) * (rng.random(200) > 0.1)
    data.offset = None if loss == "multinomial" else rng.normal(3, 0.5, 200)
    assert_certified(data, data.fit(loss=loss, l1=0.01, polish=polish), loss=loss, l1=0.01)


@pytest.mark.parametrize(
    "options",
    [{"loss": "huber", "huber_delta": delta} for delta in (1e-3, 0.1, 1e3)]
    + [{"loss": "quantile", "quantile": level} for level in (0.02, 0.9)],
)
def test_robust_losses_at_their_extremes_with_outliers(options):
    data = generate(3, "huber")
    data.y[:10] += 1000
    model = data.fit(**options)
    assert_certified(data, model, **options)
    assert model.fit.rounds <= 60


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_a_wide_lasso_is_polished_on_a_working_set(loss, monkeypatch):
    sizes, pack = [], Layout.pack
    monkeypatch.setattr(Layout, "pack", lambda self, *a: sizes.append(self.words) or pack(self, *a))
    data = generate(4, loss, rows=80, columns=1500, correlation=0.1, signal=3)
    options = {"loss": loss, "l1": 0.05, "unpenalized": ("7",)}
    model = data.fit(**options)
    assert_certified(data, model, **options)
    assert model.fit.rounds <= (60 if loss == "hinge" else 20)
    assert max(sizes) < 1500**2 / 20


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"group_lasso": 1, "lp": 1}, "no exact prox"),
        ({"ball": 1, "limits": (Limit(upper=1),)}, "limits of 0 only"),
        ({"simplex": True, "l1": 1}, "no place"),
        ({"groups": GROUPS}, "needs --group-lasso"),
        ({"ball": 1, "norm": 3}, "1 or 2"),
        ({"lp": 1, "norm": 0.5}, "1 or more"),
        ({"sandwich": True, "l2": 1}, "no penalty"),
        ({"rho": 1.0, "path": Path()}, "one strength"),
        ({"quantile": 0.9}, "needs --loss quantile"),
        ({"path": Path(), "limits": (Limit(lower=1),)}, "must allow 0"),
        ({"unpenalized": ("77",)}, 'no column "77"'),
        ({"limits": (Limit("1", 2, 1),)}, "above --upper"),
        ({"group_lasso": 1, "groups": (*GROUPS, Group("c", ("1",)))}, "overlaps"),
    ],
)
def test_a_pairing_that_cannot_work_is_refused_with_its_reason(options, reason):
    with pytest.raises(InputError, match=reason):
        generate(0, "squared").fit(**options)
