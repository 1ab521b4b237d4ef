"""No order of rows and no rare class leaves a fold's fit without a class."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import special, stats
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import accuracy_score, log_loss, roc_auc_score
from sklearn.model_selection import KFold, PredefinedSplit, StratifiedKFold, cross_val_predict

import splitfit
from splitfit_agent.methods.path import folds
from splitfit_agent.site import Site
from splitfit_coordinator.fit import Fit
from splitfit_core.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def sites_of(*targets, shift=1.5):
    rng = np.random.default_rng(0)
    return [
        {"u": shift * y + rng.normal(size=len(y)), "v": rng.normal(size=len(y)), "y": y}
        for y in map(np.asarray, targets)
    ]


def pooled(sites):
    u, v, y = (np.concatenate([site[name] for site in sites]) for name in "uvy")
    return np.c_[u, v], y


def ridge_path(sites, **options):
    usual = {"vary": "l2", "l2": 0.02, "steps": 3, "standardize": False}
    return splitfit.fit(sites, "y", **usual | options)


def judged(x, y, splits, weights=None):
    """Held-out probabilities from scikit-learn's fits at the path's last strength."""
    weights = np.ones(len(y)) if weights is None else weights
    found = np.zeros((len(y), len(set(y))))
    for train, test in splits:
        fit = LogisticRegression(C=1 / (0.02 * weights[train].sum()), tol=1e-10, max_iter=1000)
        found[test] = fit.fit(x[train], y[train], weights[train]).predict_proba(x[test])
    return found


@pytest.fixture
def deals(monkeypatch):
    """Each site's latest folds, by its place."""
    seen, dealt = {}, folds.dealt

    def note(y, target, count, place, deal):
        seen[place] = dealt(y, target, count, place, deal)
        return seen[place]

    monkeypatch.setattr("splitfit_agent.methods.path.steps.dealt", note)
    return seen


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
def test_classes_that_cycle_with_the_folds_score_as_in_scikit_learn(loss, classes, deals):
    sites = sites_of(*[np.arange(rows) % classes for rows in (120, 78)])
    model, (x, y) = ridge_path(sites, loss=loss, cv=classes), pooled(sites)
    score, fold = model.path.steps[-1].held_out, np.concatenate([deals[0], deals[1]])
    assert (model.fit.status, model.fit.warnings) == ("optimal", ())
    assert np.ptp(np.bincount(fold * classes + y)) <= len(sites)
    same = judged(x, y, PredefinedSplit(fold).split())
    assert score.deviance == pytest.approx(2 * log_loss(y, same), rel=1e-4)
    assert score.accuracy == pytest.approx(accuracy_score(y, same.argmax(1)))
    theirs = judged(x, y, StratifiedKFold(classes).split(x, y))
    assert score.accuracy == pytest.approx(accuracy_score(y, theirs.argmax(1)), abs=0.04)


@pytest.mark.parametrize("cycle", [2, 3])
def test_numbers_that_cycle_with_the_folds_score_as_in_shuffled_folds(cycle):
    sites = sites_of(*[np.arange(120.0) % cycle] * 2)
    x, y = pooled(sites)
    ridge = Ridge(0.02 * len(y) * (1 - 1 / cycle))
    theirs = cross_val_predict(ridge, x, y, cv=KFold(cycle, shuffle=True, random_state=0))
    rmse = ridge_path(sites, cv=cycle).path.steps[-1].held_out.rmse
    assert rmse == pytest.approx(np.sqrt(np.mean((theirs - y) ** 2)), rel=0.05)


def test_numbers_leave_the_files_order_just_when_scipys_f_test_says_so():
    rng, in_turn, moved = np.random.default_rng(1), np.arange(50) % 4, []
    for _ in range(60):
        y = rng.normal(size=50) + rng.uniform(0, 0.9) * in_turn
        moved.append((folds.dealt(y, "real", 4, 0, 1) != in_turn).any())
        assert moved[-1] == (stats.f_oneway(*(y[k::4] for k in range(4))).pvalue < 1e-3)
    assert 10 < sum(moved) < 50


def with_rare(rows, at, loss):
    many = loss == "multinomial"
    y = np.arange(rows) % 2 * many
    y[at] = 1 + many
    return y


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
@pytest.mark.parametrize(
    "places", [([0, 2], [], []), ([0], [0], [0]), ([0], [], [0]), ([], [4], [7])]
)
def test_a_rare_class_is_in_every_fit_wherever_its_rows_are(loss, places, deals):
    sites = sites_of(*(with_rare(20, at, loss) for at in places))
    model, (_, y) = ridge_path(sites, loss=loss, cv=2), pooled(sites)
    fold = np.concatenate([deals[place] for place in range(3)])
    assert set(y[fold == 0]) == set(y[fold == 1])
    assert model.fit.status == "optimal"


def test_a_second_deal_scores_as_in_scikit_learn_and_survives_restarts(
    deals, restart_every_round, monkeypatch
):
    sites = sites_of(*(with_rare(20, at, "logistic") for at in ([0], [], [0])))
    model, (x, y) = ridge_path(sites, loss="logistic", cv=2), pooled(sites)
    assert "folds" in [progress.step for progress in model.history]
    fold = np.concatenate([deals[place] for place in range(3)])
    expected = 2 * log_loss(y, judged(x, y, PredefinedSplit(fold).split()))
    assert model.path.steps[-1].held_out.deviance == pytest.approx(expected, rel=1e-3)

    answer = Site.answer

    def answer_after_a_restart(site, request, record):
        site.forget(request.job)
        return answer(site, request, record)

    restart_every_round()
    monkeypatch.setattr(Site, "answer", answer_after_a_restart)
    assert ridge_path(sites, loss="logistic", cv=2).path == model.path


def test_masked_agents_deal_again_as_sites_in_one_process_do():
    sites = sites_of(*(with_rare(20, at, "logistic") for at in ([0], [], [0])))
    here, there = (
        ridge_path(sites, loss="logistic", cv=2, engine=engine) for engine in ("inprocess", "grpc")
    )
    assert "folds" in [progress.step for progress in there.history]
    assert there.path == here.path


@pytest.mark.parametrize(("loss", "value"), [("hinge", '"1"'), ("multinomial", '"2"')])
def test_a_class_that_no_deal_can_spread_is_named(loss, value):
    sites = sites_of(with_rare(20, [3, 8], loss), with_rare(20, [], loss))
    with pytest.raises(InputError, match=f'is {value} only at site "site-1"'):
        ridge_path(sites, loss=loss, cv="sites")
    for site in sites:
        site["w"] = 1.0 * (np.arange(20) != 8)
    with pytest.raises(InputError, match=f"is {value} in only one row"):
        ridge_path(sites, loss=loss, cv=3, weights="w")


def test_a_share_scores_as_its_successes_and_failures_would(deals):
    rng = np.random.default_rng(2)
    x, trials = rng.normal(size=(120, 2)), rng.integers(1, 12, 120)
    y = rng.binomial(trials, special.expit(x @ [1.2, -0.5])) / trials
    table = {"u": x[:, 0], "v": x[:, 1], "y": y, "t": trials}
    sites = [
        {name: cells[at] for name, cells in table.items()} for at in np.split(np.arange(120), 2)
    ]
    score = ridge_path(sites, loss="logistic", weights="t", cv=3).path.steps[-1].held_out

    fold = np.tile(np.concatenate([deals[0], deals[1]]), 2)
    won, weights = np.repeat([1, 0], 120), np.tile(trials, 2) * np.r_[y, 1 - y]
    p = judged(np.r_[x, x], won, PredefinedSplit(fold).split(), weights)[:, 1]
    least = log_loss(won, np.tile(y, 2), sample_weight=weights)
    assert score.deviance == pytest.approx(
        2 * (log_loss(won, p, sample_weight=weights) - least), rel=1e-3
    )
    assert score.accuracy == pytest.approx(accuracy_score(won, p > 0.5, sample_weight=weights))
    assert score.auc == pytest.approx(roc_auc_score(won, p, sample_weight=weights), abs=0.01)


def test_rows_of_no_weight_take_no_turn():
    sites = sites_of(*[np.arange(80) // 2 % 2] * 2)
    kept = [{name: cells[::2] for name, cells in site.items()} for site in sites]
    weighted = [site | {"w": 1.0 - np.arange(80) % 2} for site in sites]
    score = ridge_path(weighted, loss="logistic", cv=2, weights="w").path.steps[-1].held_out
    expected = ridge_path(kept, loss="logistic", cv=2).path.steps[-1].held_out
    assert (score.deviance, score.auc) == pytest.approx((expected.deviance, expected.auc))


def test_beside_an_agent_of_the_first_release_rows_go_in_turn_with_a_warning(deals, monkeypatch):
    begin, answer = Fit.begin, Site.answer

    def begin_with_one_old(spec, descriptions, *rest, **named):
        old = {"site-1": replace(descriptions["site-1"], revision=0)}
        return begin(spec, {**descriptions, **old}, *rest, **named)

    def answer_nothing_new(site, request, record):
        assert "fold_classes" not in request.query.reply
        return answer(site, request, record)

    monkeypatch.setattr(Fit, "begin", begin_with_one_old)
    monkeypatch.setattr(Site, "answer", answer_nothing_new)
    model = ridge_path(sites_of(*[np.arange(40) % 2] * 2), loss="logistic", cv=2)
    assert deals[1].tolist() == [0, 1] * 20
    assert "earlier release" in model.fit.warnings[-1]
