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
