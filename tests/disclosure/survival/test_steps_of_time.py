"""What a grid of times shows of one patient, judged by the sums that were really opened."""

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import splitfit
from splitfit.engines import rounds
from splitfit_core.columns.time_grid import EXITS, MOST_OPENINGS, PRIME
from splitfit_core.job.sums import Layout
from study.harness import cut, on_agents, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COLON = table("colon")
HERE = {"event": "status", "policy": {}, "device": "numpy"}
SHARED = {"loss": "cox", "baseline": "shared"}
COUNTED = ("event_steps", "censored_steps", "entry_steps")


def patients(times, status=1, **more):
    """Three sites, which are dealt the rows in turn."""
    rows = pd.DataFrame({"time": times, "status": status, **more})
    return [rows[first::3] for first in range(3)]


@pytest.mark.parametrize("features", [["age"], ["age", "nodes", "sex"], ["age", "spared"]])
def test_every_step_has_fewer_equations_than_unknowns(features, opened):
    # An infinite estimate spends every round. Each day has a patient or two.
    rows = COLON.assign(spared=1 * COLON.eval("status == 0 and age > 70")).dropna(subset=features)
    assert (rows.time.value_counts() == 1).sum() > 500
    model = splitfit.fit(cut(rows), "time", features=features, time_step=1, **SHARED, **HERE)
    assert any("were merged" in each for each in model.fit.warnings)

    openings = [sums["risk_sums"] for _, sums in opened if "risk_sums" in sums]
    assert 2 < len(openings) <= MOST_OPENINGS
    # At coefficients of 0, the sum is the share of the rows that is at risk.
    leaving = np.rint(-np.diff(openings[0] * len(rows), append=0))
    assert leaving.sum() == len(rows)
    # The rotated means are counted too, as if each were its own step's.
    by_step = [
        each.size / len(leaving)
        for _, sums in opened
        for each in sums.values()
        if each.shape[:1] == leaving.shape
    ]
    assert sum(by_step) > len(openings) * len(features)
    assert (sum(by_step) < leaving * len(features)).all()
    [events] = (sums["step_events"] * len(rows) for _, sums in opened if "step_events" in sums)
    assert events.min() > 2.5
    assert model.fit.rounds <= 25
    assert model.fit.status == ("separable" if "spared" in features else "converged")


def test_a_lone_level_in_a_step_does_not_give_its_row(opened):
    rows = COLON.assign(flag=1 * (COLON.time < 300))
    lone = rows.time.idxmax()
    rows.loc[lone, "flag"] = 1
    options = {"features": ["flag", "age"], "time_step": 365, **SHARED, **HERE}

    def first_means(**more):
        opened.clear()
        splitfit.fit(cut(rows), "time", **options | more)
        return next(sums["rotated_means"] for _, sums in opened if "rotated_means" in sums)

    def flagged_in_the_last_step(means):
        [events] = (sums["step_events"][-1] for _, sums in opened if "step_events" in sums)
        at_risk = next(sums["risk_sums"][-1] for _, sums in opened if "risk_sums" in sums)
        share = means[-1, 0] / np.sqrt(events) * rows.flag.std(ddof=0) + rows.flag.mean()
        return share * at_risk * len(rows)

    # With no masks there is no secret, and this sum is the lone row's own risk.
    bare = first_means(mask=False, policy={"allow_unmasked": True})
    assert flagged_in_the_last_step(bare) == pytest.approx(1)
    hidden = first_means()
    assert flagged_in_the_last_step(hidden) != pytest.approx(1)
    assert hidden.T @ hidden == pytest.approx(bare.T @ bare)
    assert not np.allclose(np.abs(hidden), np.abs(first_means()))


@pytest.mark.parametrize("seed", range(12))
def test_no_count_of_a_curve_is_small(seed, opened):
    random, n = np.random.default_rng(seed), 60 + 40 * seed
    entry, arm = random.uniform(0, 2, n), random.choice(["a", "b", "c"], n, p=[0.6, 0.25, 0.15])
    status = 1 * (random.random(n) < (0.5, 0.9, 0.15)[seed % 3])
    sites = patients(entry + random.exponential(3, n), status, entry=entry, arm=arm)
    more = {"entry": "entry"} if seed % 2 else {}
    result = splitfit.survival(
        sites, "time", by="arm", time_step=10.0 ** -(seed % 5), **more, **HERE
    )
    [sums] = (sums for step, sums in opened if step == "curve_steps")
    assert min(count for kind in COUNTED for count in sums.get(kind, ())) >= 3
    assert result.merged
    assert sum(curve.rows for curve in result.curves) == n
    for point in (point for curve in result.curves for point in curve.points):
        assert point.at_risk >= point.events + point.censored


def test_counts_are_judged_over_all_sites():
    # Each site has one patient in each step.
    result = splitfit.survival(
        patients(np.repeat(np.arange(1, 13), 3)), "time", time_step=1, **HERE
    )
    assert [each.events for each in result.curves[0].points] == [3] * 12
    assert not result.merged


def test_the_search_shows_neither_a_small_count_nor_the_longest_time(opened):
    def seen(*late):
        opened.clear()
        times = [*np.repeat(np.arange(1, 13), 3), *late]
        splitfit.survival(patients(times), "time", time_step=1, **HERE)
        tests = [
            sums["event_steps"].reshape(-1, 3) for step, sums in opened if step == "grid_search"
        ]
        return np.vstack(tests) % PRIME, opened[-1][1]["event_steps"].tolist()

    (first, counts), (again, _), (other, others) = seen(14, 15), seen(14, 15), seen(900, 10**6)
    assert counts == others == [*[3] * 11, 5]
    assert np.array_equal((first == 0).sum(axis=1), (other == 0).sum(axis=1))
    # Neither the place of a 0 nor any other sum follows from the count.
    assert not np.array_equal(first == 0, again == 0)
    assert len(np.unique(first[first > 0])) == np.count_nonzero(first)
    assert not np.intersect1d(first[first > 0], again).size


def test_a_groups_few_events_are_not_shown():
    arm = ["a"] * 30 + ["b"] * 12 + ["c"] * 4
    status = [1] * 20 + [0] * 10 + [1] + [0] * 11 + [1, 1, 0, 0]
    options = {"by": "arm", "time_step": 100, **HERE}
    rows = pd.DataFrame({"time": np.arange(1, 47), "status": status, "arm": arm})
    sites = [rows[:15], rows[15:]]
    result = splitfit.survival(sites, "time", **options)
    assert [(each.group, each.rows, each.events) for each in result.curves] == [
        ("a", 30, 20),
        ("b", 12, 0),
    ]
    assert any('the curve of "c"' in each for each in result.fit.warnings)
    assert any("counts them as censored" in each for each in result.fit.warnings)


def fit_when(monkeypatch, change, **options):
    """As if the coordinator had asked for `change(query)`."""
    answer = rounds.answer

    def changed(site, request, record):
        return answer(site, replace(request, query=change(request.query)), record)

    monkeypatch.setattr(rounds, "answer", changed)
    options = {"features": ["age"], "time_step": 30} | SHARED | HERE | options
    return splitfit.fit(cut(COLON), "time", **options)


def test_a_site_keeps_the_cap_itself_even_through_a_step_of_set_up(monkeypatch):
    answer, asked = rounds.answer, {}

    def repeated(site, request, record):
        asked[request.query.step] = request.query
        if "risk_sums" not in request.query.reply:
            return answer(site, request, record)
        for count in range(MOST_OPENINGS + 1):
            asked["openings"] = count
            for query in (request.query, asked["cells"]):
                record = answer(site, replace(request, round=record.round + 1, query=query), record)
        return record

    monkeypatch.setattr(rounds, "answer", repeated)
    with pytest.raises(splitfit.InputError, match=r'"min_level_rows".* only 15 times'):
        splitfit.fit(cut(COLON), "time", features=["age"], time_step=30, **SHARED, **HERE)
    assert asked["openings"] == MOST_OPENINGS


def other_steps(query):
    if "hazard" not in query.arrays:
        return query
    return replace(query, arrays=query.arrays | {EXITS: query.arrays[EXITS] + 1})


def other_spans(query):
    if query.step != "grid_search":
        return query
    return replace(query, arrays={kind: spans + 1 for kind, spans in query.arrays.items()})


def fewer_rows(query):
    if query.step != "grid_search":
        return query
    fields = (replace(each, shape=(each.shape[0], 3)) for each in query.reply.fields)
    return replace(query, reply=Layout(tuple(fields)))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (other_steps, "may not change its steps"),
        (other_spans, "not on the grid"),
        (fewer_rows, "too few rows in a step"),
        (lambda query: replace(query, envelopes=()), "did not arrive"),
    ],
)
def test_a_site_refuses_what_would_undo_the_merging(change, said, monkeypatch):
    with pytest.raises(splitfit.SplitfitError, match=said):
        fit_when(monkeypatch, change)


def test_a_site_that_goes_by_its_own_counts_names_the_rule():
    strict = HERE | {"policy": {"allow_locally_rare": False}, "time_step": 30}
    with pytest.raises(splitfit.InputError, match=r'"allow_locally_rare".*widen --time-step'):
        splitfit.survival(cut(COLON), "time", **strict)
    with pytest.raises(splitfit.InputError, match=r'"allow_locally_rare".*under 30'):
        splitfit.fit(cut(COLON), "time", features=["age"], **SHARED, **strict)


def test_a_group_may_not_differ_by_one_patient_from_an_earlier_job(tmp_path):
    rows = COLON.assign(number=np.arange(len(COLON)))
    one = rows.number[rows.sex == "F"].iloc[0]
    options = {"event": "status", "time_step": 365}
    with on_agents(cut(rows), tmp_path) as agents:
        splitfit.survival(agents.connection, "time", by="sex", **options)
        where = f"sex == 'F' and number != {one}"
        with pytest.raises(splitfit.SplitfitError, match="earlier job"):
            splitfit.survival(agents.connection, "time", where=where, **options)
