"""What a partial likelihood shows of one patient, judged by the sums that were really opened."""

from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

import splitfit
from splitfit.engines import rounds
from splitfit_agent.site import Site
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.records import Records
from splitfit_core.columns.time_grid import MOST_OPENINGS
from splitfit_core.errors import SplitfitError
from splitfit_core.numerics.symmetric import from_triangle
from study.harness import agents_on, cut, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TARGET = 7


def patients():
    """Rows 0, 1 and 600 are censored before anyone dies, and so are in no risk set."""
    rows = table("colon").assign(id=lambda rows: rows.index)
    rows.loc[[0, 1, 600], ["time", "status"]] = 1, 0
    rows.loc[TARGET, ["time", "status", "age"]] = 2000, 0, 79
    marked = rows.id.isin([0, 1, 600, TARGET])
    rows.loc[marked, "sex"] = "M"
    return rows.assign(
        flag=1 * marked,
        ward=np.where(marked, "icu", rows.sex),
        kin=1 * (marked | (rows.sex == "F")),
        wide=1 * (marked | rows.id.isin([8, 700])),
        lone=1 * (rows.id == TARGET),
        years=rows.age / 100,
    )


ROWS = patients()
COX = {"loss": "cox", "event": "status"}
SHARED = {"baseline": "shared", "time_step": 365}
MOVED = f"Surv(time - 1500 * (id == {TARGET}), status)"
agents = agents_on(patients)


def fit(policy, *target, **options):
    return splitfit.fit(cut(ROWS), *target, policy=policy, device="numpy", **options)


def first(opened, name):
    found = next(sums[name] for _, sums in opened if name in sums)
    opened.clear()
    return found


def test_a_time_that_moves_one_patient_would_show_their_row(opened):
    sums = []
    for left in ("Surv(time, status)", MOVED):
        fit({"allow_computed_times": True}, formula=f"{left} ~ sex + offset(years)", **SHARED)
        sums.append(first(opened, "risk_sums") * len(ROWS))
    assert 100 * np.log((sums[0] - sums[1]).max()) + ROWS.age.mean() == pytest.approx(79)


@pytest.mark.parametrize(
    "time",
    [
        f"time - 1500 * (id == {TARGET})",
        "time + 0.001 * age",
        "time - lone",
        "time + 1000 * (time > 1999)",
        "time %/% 30",
        # Rounding would tie the nearest two times, and then the next two.
        "time + 1e13",
        "time * 1e-162 * 1e-162",
        "sqrt(sqrt(time))",
    ],
)
@pytest.mark.parametrize("baseline", [{}, SHARED])
def test_a_time_that_could_reorder_patients_is_refused(agents, time, baseline):
    with pytest.raises(SplitfitError, match='"allow_computed_times"'):
        agents.fit(formula=f"Surv({time}, status) ~ age", **baseline)


def test_a_model_with_such_a_time_is_not_scored(agents):
    model = splitfit.fit(cut(ROWS), formula=f"{MOVED} ~ age", device="numpy")
    with pytest.raises(SplitfitError, match='"allow_computed_times"'):
        splitfit.evaluate(model, agents.connection)


@pytest.mark.parametrize("time", ["time / 365.25", "I(12 * time / 365)", "log1p(time / 7)"])
def test_a_time_may_change_its_unit_or_scale(time):
    plain, model = (fit({}, formula=f"Surv({each}, status) ~ age") for each in ("time", time))
    assert model.coefficients == pytest.approx(plain.coefficients)


def test_two_widths_of_step_can_still_differ_by_one_row(opened):
    # The manual states this limit. One patient's time lies between the two grids' ends.
    rows, sums = ROWS.assign(time=ROWS.time // 365 * 365 + 200), []
    rows.loc[TARGET, "time"] = 366
    for step in (365, 366):
        options = SHARED | {"time_step": step, "policy": {}, "device": "numpy"}
        splitfit.fit(cut(rows), formula="Surv(time, status) ~ sex + offset(years)", **options)
        sums.append(first(opened, "risk_sums") * len(rows))
    assert 100 * np.log((sums[0] - sums[1]).max()) + rows.age.mean() == pytest.approx(79)


def test_a_flag_with_one_row_at_risk_would_show_that_row(opened):
    fit({"min_level_rows": 1}, "time", features=["flag", "age"], **COX)
    hessian = from_triangle(first(opened, "hessian"))[1:, 1:]
    apart = hessian[0, 1] / hessian[0, 0] * ROWS.age.std() / ROWS.flag.std()
    assert ROWS.age.mean() + apart == pytest.approx(79, abs=1)


@pytest.mark.parametrize(
    ("terms", "name"), [("flag", "flag"), ("ward", "ward"), ("sex:kin", "sex:kin")]
)
def test_a_cell_counts_only_the_rows_that_are_at_risk(agents, opened, terms, name):
    with pytest.raises(SplitfitError, match=f'"min_level_rows": "{name}" sets under 3 .* at risk'):
        agents.fit(formula=f"Surv(time, status) ~ age + {terms}")
    assert opened
    assert not any("gradient" in sums or "hessian" in sums for _, sums in opened)


def test_so_does_a_cell_of_a_model_that_is_scored(agents):
    model = splitfit.fit(cut(ROWS), "time", features=["age", "flag"], l2=1, device="numpy", **COX)
    with pytest.raises(SplitfitError, match='"flag" sets under 3'):
        splitfit.evaluate(model, agents.connection)


def test_rows_at_risk_are_counted_over_all_sites_unless_a_site_insists():
    options = {"features": ["age", "wide", "lone"], "l2": 0.01, **COX}
    model = fit({}, "time", **options)
    assert model.coefficients["wide"] != 0
    assert "lone" not in model.coefficients
    with pytest.raises(SplitfitError, match=r'"allow_locally_rare": "wide" sets under 3'):
        fit({"allow_locally_rare": False}, "time", **options)


def test_the_cap_on_openings_outlasts_a_restart(monkeypatch, tmp_path):
    answer, openings = rounds.answer, []

    def restarting(site, request, record):
        if "risk_sums" not in request.query.reply:
            return answer(site, request, record)
        for _ in range(MOST_OPENINGS + 1):
            with closing(open_journal(tmp_path)) as journal:
                Records(journal)[request.job] = record
            with closing(open_journal(tmp_path)) as journal:
                record = Records(journal)[request.job]
            site = Site(site.name, site._data, "numpy", site.policy, restarts=False)
            record = answer(site, replace(request, round=record.round + 1), record)
            openings.append(record.round)
        return record

    monkeypatch.setattr(rounds, "answer", restarting)
    with pytest.raises(SplitfitError, match=f"only {MOST_OPENINGS} times"):
        fit({}, "time", features=["age"], **COX, **SHARED)
    assert len(openings) == MOST_OPENINGS
