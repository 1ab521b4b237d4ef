"""What a user of R types first, and what the command line answers."""

import pytest

import splitfit
from study.harness import agents_on, cut, table

colon = agents_on("colon")


@pytest.fixture
def refusal(colon, command):
    def run(*arguments):
        done = command(*arguments, "--state", colon.state)
        assert done.status == 2
        return done.err

    return run


@pytest.mark.parametrize("columns", [(), ("--features", "age")])
@pytest.mark.parametrize(
    ("by", "advice"),
    [
        ("site", '"site" for --by; only sums over sites are opened'),
        ("rx,sex", '"rx,sex" for --by; name one column'),
        ("time", "for a range of numbers, use --where"),
    ],
)
def test_a_table_one_says_why_it_has_no_groups(refusal, by, advice, columns):
    assert advice in refusal("describe", "--by", by, *columns)


def test_a_factor_that_a_filter_leaves_one_level_is_not_estimated():
    model = splitfit.fit(
        cut(table("colon")), formula="status ~ age + sex", loss="logistic", where="sex == 'M'"
    )
    assert model.table().filter(term="sex")["kind"].to_list() == ["not estimated"]


def test_a_fault_is_marked_on_a_line_of_its_own(refusal):
    assert refusal("fit", "--target", "time", "--where", "sex = 'M'").splitlines() == [
        "error: --where, at character 5: to compare, write ==.",
        "  sex = 'M'",
        "      ^",
    ]


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--formula", "time ~ relevel(rx, ref = 'Obs')"], "--reference arm=placebo"),
        (["--formula", "time ~ rcs(age, 4)"], "ns(age, df = 3)"),
        (["--formula", "status ~ age", "--loss", "binomial"], "use --loss logistic"),
        (["--formula", "time ~ age", "--formula", "time ~ sex"], "one model at a time"),
        (["--target", "time", "--where", "age > 50", "--where", "surg == 1"], "join the cond"),
    ],
)
def test_a_habit_from_r_is_answered_with_what_to_write(refusal, arguments, advice):
    assert advice in refusal("fit", *arguments)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--formula", "time ~ age + site"], "add --site-effects"),
        (["--target", "time", "--where", "site != 'c'"], "with --sites"),
        (["--target", "time", "--where", "sex == M"], "A level goes in quotes"),
    ],
)
def test_a_name_that_is_no_column_is_answered_with_what_was_meant(refusal, arguments, advice):
    assert advice in refusal("fit", *arguments)
