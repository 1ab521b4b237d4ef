"""A Table 1 shows no small cell, and nor do the sums that the coordinator opens for it."""

import numpy as np
import pandas as pd
import pytest

import splitfit
from splitfit.inputs.summaries import of_summary
from splitfit_agent.policy import DEFAULT
from splitfit_agent.tables.table import Table
from splitfit_coordinator.fit import Fit
from splitfit_simulations.faults import Federation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SECRET = 123_456.0


def people(arms=("a", "b"), rows=180, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame({"arm": np.resize(arms, rows), "pay": random.normal(4e4, 5e3, rows)})


def sites_of(rows):
    return {
        site: rows[at : at + len(rows) // 3]
        for site, at in zip("nsw", range(0, len(rows), len(rows) // 3), strict=True)
    }


def table_one(rows, **policy):
    return splitfit.describe(sites_of(rows), by="arm", policy=policy)


@pytest.fixture
def sums(monkeypatch):
    """By step, each query's arrays and the sums that the coordinator opened."""
    seen, advance = {}, Fit.advance

    def note(fit, opened, round, *rest):
        query = fit.queries[round]
        seen.setdefault(query.step, []).append((query.arrays, opened))
        return advance(fit, opened, round, *rest)

    monkeypatch.setattr(Fit, "advance", note)
    return seen


def test_a_small_cell_takes_enough_others_with_it(sums):
    rows = people().assign(stage=np.resize(["I", "I", "I", "I", "II", "II"], 180))
    rows.loc[[0, 2, 4, 6, 8, 10, 1], "stage"] = "IV"
    summary = table_one(rows)
    column = summary.by_group.columns["stage"]
    assert [each.levels for each in column.groups.values()] == [
        {"I": None, "II": 28, "IV": None},
        {"I": None, "II": 30, "IV": None},
    ]
    assert column.overall.levels == {"I": 115, "II": 58, "IV": 7}
    assert "I or IV, n (%)" in summary.summary()
    assert 'some levels of "stage" are withheld' in " ".join(summary.fit.warnings)
    for step in ("table_cells", "table_gaps", "table_sums"):
        [(_, opened)] = sums[step]
        assert not any(np.isin(each.astype(float), (1, 2, 6)).any() for each in opened.values())
    lifted = table_one(rows, min_level_rows=1).by_group.columns["stage"]
    assert lifted.groups["b"].levels["IV"] == 1


def test_an_empty_cell_is_shown():
    rows = people().assign(drug=np.resize(["none", "low", "none", "high"], 180))
    cell = table_one(rows).by_group.columns["drug"].groups["a"]
    assert cell.levels == {"high": 0, "low": 0, "none": 90}


@pytest.mark.parametrize("seed", range(40))
def test_no_margins_solve_for_one_or_two_rows(seed, sums):
    """No sum of one or two cells that is small follows from what the coordinator knows."""
    random = np.random.default_rng(seed)
    rows = people(rows=150)
    for name in ("arm", "kind"):
        levels = random.integers(2, 5)
        rows[name] = random.choice(list("abcd")[:levels], 150, p=random.dirichlet([1.5] * levels))
    rows.loc[random.choice(150, random.integers(0, 4)), "kind"] = None
    rows = rows.groupby("arm").filter(lambda each: len(each) >= 7)
    rows = rows[: len(rows) // 3 * 3]
    summary = table_one(rows[["arm", "kind"]])
    if "kind" not in summary.by_group.columns or any("counted" in w for w in summary.fit.warnings):
        return
    column = summary.by_group.columns["kind"]
    kinds = rows["kind"].where(
        rows["kind"].isin(column.overall.levels) | rows["kind"].isna(), "(other)"
    )
    truth = pd.crosstab(kinds, rows["arm"]).reindex(
        index=column.overall.levels, columns=column.groups, fill_value=0
    )
    [(asked, opened)] = sums["table_sums"]
    levels, groups = truth.shape
    shown = np.array(
        [
            [
                bool(cell) and cell.levels.get(level, 0) is not None
                for cell in column.groups.values()
            ]
            for level in truth.index
        ]
    )
    assert (opened["counts"][:levels] == truth.to_numpy() * shown).all()
    cells = np.eye(levels * groups).reshape(levels, groups, -1)
    known = np.vstack([cells.sum(1), cells.sum(0)[asked["opened"][0] > 0], cells[shown]])
    counts = truth.to_numpy().ravel()
    small = np.flatnonzero((counts > 0) & (counts < 3))
    for one in small:
        for chosen in (
            [one],
            *([one, other] for other in np.flatnonzero(counts < 3) if other != one),
        ):
            wanted = np.isin(np.arange(len(counts)), chosen)
            if wanted @ counts < 3:
                assert np.linalg.matrix_rank(np.vstack([known, wanted])) > np.linalg.matrix_rank(
                    known
                )


def test_a_row_with_no_group_is_not_the_summary_less_the_groups():
    rows = people().astype({"arm": object})
    rows.loc[7] = None, SECRET
    summary = table_one(rows)
    column = summary.by_group.columns["pay"]
    total = sum(each.mean * each.values for each in column.groups.values())
    assert total == pytest.approx(rows["pay"].sum())
    assert 'counted in the group "a"' in " ".join(summary.fit.warnings)


@pytest.mark.parametrize("others", [np.nan, 0.0, 7.5])
def test_a_group_whose_mean_is_one_persons_is_withheld_with_another(others, sums):
    rows = people(("a", "b", "c", "c", "a"))
    rows["pay"] = rows["pay"].where(rows["arm"] != "b", others)
    rows.loc[1, "pay"] = SECRET
    rows.loc[rows.index[rows["arm"] == "c"][:1], "arm"] = "a"
    groups = table_one(rows).by_group.columns["pay"].groups
    assert [name for name, cell in groups.items() if cell] == ["a"]
    [(_, opened)] = sums["table_sums"]
    assert not any(opened[name][0, 1:].any() for name in ("values", "sums", "squares"))


def test_a_flag_with_one_event_in_a_group_gives_no_mean():
    rows = people().assign(flag=0)
    rows.loc[[0, 2, 4, 6, 8, 10, 1], "flag"] = 1
    column = table_one(rows).by_group.columns["flag"]
    assert [(each.mean, each.levels) for each in column.groups.values()] == [
        (None, {"0": None, "1": None})
    ] * 2


def test_no_count_is_opened_near_the_extremes_and_a_small_group_gets_no_quartiles(sums):
    rows = people()
    rows.loc[:9, "arm"] = "c"
    column = table_one(rows).by_group.columns["pay"]
    assert (column.groups["c"].values, column.groups["c"].quartiles) == (10, None)
    edges = np.hstack([asked["edges"].ravel() for asked, _ in sums["table_ranks"]])
    edges = edges[np.isfinite(edges)]
    assert (
        rows["pay"].nsmallest(3).max() < edges.min() < edges.max() < rows["pay"].nlargest(3).min()
    )
    assert not np.isin(column.overall.quartiles, rows["pay"]).any()


def test_a_site_that_judges_alone_withholds_a_column_with_a_cell_that_is_small_there():
    rows = people().assign(flag=np.resize([0, 0, 1, 1], 180))
    rows.loc[5:59:2, "flag"] = 0
    assert table_one(rows).by_group.columns["flag"].groups["b"].levels["1"] == 31
    columns = table_one(rows, allow_locally_rare=False).by_group.columns
    assert set(columns["flag"].groups.values()) == {None}
    assert columns["pay"].groups["b"].values == 90


def test_masked_agents_give_the_same_table_through_kills():
    rows = people().assign(drug=np.resize(["none", "low", "none", "high"], 180))
    tables = {
        site: Table.from_columns({n: own[n].to_numpy() for n in own})
        for site, own in sites_of(rows).items()
    }
    federation = Federation(of_summary({"by": "arm"}), tables, fault_rate=0.1)
    federation.policies = dict.fromkeys(tables, DEFAULT)
    for site in tables:
        federation.restart_agent(site)
    federation.run()
    assert federation.model.by_group == table_one(rows).by_group
