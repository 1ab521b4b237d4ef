"""What all the rounds of a random intercept show of one person, one group and one site."""

from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from payroll import OLDEST, SECRET, Sites, payroll
from splitfit_agent.policy import DEFAULT, ONE_OWNER
from splitfit_core.errors import InputError
from splitfit_core.numerics.symmetric import from_triangle

AGE = {"target": "salary", "features": ["age"]}
SMALL = '"min_level_rows": the groups of "team" that have some one size hold under 3 rows'


def teams(*alone):
    """Teams of five, but for these people, and for the rest of their teams."""
    frames = {}
    for site, rows in payroll().items():
        team = (rows.id // 5).mask(rows.id.isin(alone), -rows.id)
        frames[site] = rows.assign(team=team, salary=rows.salary + 4e3 * (rows.id // 5 % 3))
    return frames


def solved(frames, sizes, opened, policy=DEFAULT, **options):
    """For each size, the sum of its groups' mean salaries, as a curious coordinator finds it."""
    asked = []

    def note(fit, _):
        if fit.queries[fit.round].step == "mixed":
            asked.append(fit.queries[fit.round].arrays)

    Sites(frames, policy=policy).run(between=note, **AGE, **options)
    weights, totals = [], []
    for arrays, sums in zip(asked, (s for step, s in opened if step == "mixed"), strict=True):
        f = np.array(sizes) / (1 + arrays["sd"] ** 2 * np.array(sizes))
        # The first column is the constant, and the last the residual.
        target = np.append(arrays["coefficients"], 1.0) * arrays["unit"]
        target[0] += arrays["target_centre"]
        for name, weight in (("products", f), ("products_slope", -(f**2))):
            weights.append(weight)
            totals.append(from_triangle(sums[name])[0] @ target)
    return np.linalg.lstsq(np.array(weights), np.array(totals))[0]


def test_with_no_policy_the_rounds_give_away_a_group_of_one(opened):
    frames = teams(OLDEST)
    own, *_ = solved(frames, [1, 4, 5], opened, ONE_OWNER, random_intercept="team")
    assert own == pytest.approx(frames["a"].salary[OLDEST]) == SECRET


@pytest.mark.parametrize("alone", [[OLDEST], [OLDEST, 130], [15, 16, 17]])
def test_the_default_policy_refuses_a_size_that_has_few_rows_before_any_such_sum(alone, opened):
    with pytest.raises(InputError, match=SMALL):
        Sites(teams(*alone)).run(**AGE, random_intercept="team")
    assert [step for step, _ in opened][-1:] == ["groups"]
    assert set(opened[-1][1]) == {"groups", "group_cells", "gram", "saturated"}


def test_groups_of_one_hide_one_another_across_sites(opened):
    frames = teams(OLDEST, 130, 200)
    together, *_ = solved(frames, [1, 4, 5], opened, random_intercept="team")
    assert together == pytest.approx(
        sum(rows.salary[rows.team < 0].sum() for rows in frames.values())
    )
    with pytest.raises(InputError, match="allow_locally_rare"):
        Sites(frames, policy=replace(DEFAULT, allow_locally_rare=False)).run(
            **AGE, random_intercept="team"
        )


def test_two_rows_may_not_be_the_only_ones_that_share_a_group():
    frames = {
        site: rows.assign(team=rows.id.clip(lower=1), salary=rows.salary // 1e4)
        for site, rows in payroll().items()
    }
    with pytest.raises(InputError, match=r"min_level_rows.*under 3 rows share a group"):
        Sites(frames).run(**AGE, loss="poisson", random_intercept="team")


def test_the_rounds_give_each_sites_mean_unless_its_policy_refuses(opened):
    frames = {site: rows.assign(hospital=site) for site, rows in teams().items()}
    means = solved(frames, list(map(len, frames.values())), opened, random_intercept="site")
    assert means == pytest.approx([rows.salary.mean() for rows in frames.values()])
    strict = Sites(frames, policy=replace(DEFAULT, allow_site_effects=False))
    opened.clear()
    # The smallest site has six teams.
    for groups in ("site", "hospital", "team"):
        with pytest.raises(InputError, match='"allow_site_effects"'):
            strict.run(**AGE, random_intercept=groups)
    assert not {"groups", "mixed"} & {step for step, _ in opened}
    pairs = {site: rows.assign(team=rows.id // 2) for site, rows in frames.items()}
    model = Sites(pairs, policy=strict.sites[0].policy).run(**AGE, random_intercept="team")
    assert model.inference.groups == 110


def test_two_filters_may_not_differ_by_one_row_of_a_site(tmp_path):
    with closing(Sites(payroll(), tmp_path)) as sites:
        sites.run(**AGE, random_intercept="site")
        with pytest.raises(InputError, match=r'site "c".*--random-intercept, at this site alone'):
            sites.run(**AGE, random_intercept="site", where="age >= 18")


@pytest.mark.parametrize(
    "rules", [{"allow_curvature": False}, {"columns": frozenset({"salary", "age"})}]
)
def test_a_policy_may_keep_back_the_curvature_or_the_groups_column(rules):
    with pytest.raises(InputError, match=f'rule "{next(iter(rules))}"'):
        Sites(teams(), policy=replace(DEFAULT, **rules)).run(**AGE, random_intercept="team")
