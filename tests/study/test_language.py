"""Formulas and filters are read as R reads them, and anything else gets a clear error."""

import random
from contextlib import suppress

import msgspec
import numpy as np
import pytest

from splitfit.cli.flags.values import references, split
from splitfit.inputs.language import parse_filter, parse_formula
from splitfit.inputs.options import spec_of
from splitfit_agent.tables.expressions import evaluate, holds
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.spec import FitSpec
from splitfit_core.language import spelling
from splitfit_core.language.expression import Expression, Node
from splitfit_core.language.formula import Formula
from splitfit_proto.messages import structs_pb2
from splitfit_proto.transport.structs import from_message, to_message
from study.harness import reference

R = reference("language")
TABLE = Table.from_columns(
    {
        "a": [1.0, -2.0, 0.0, None],
        "b": ["x", "y", None, "x"],
        "c": ["2020-01-01", "2020-01-02 15:30", None, "2021-01-01T00:00:00Z"],
        "d": ["TRUE", "false", None, "T"],
        "e": ["2020-01-02"] * 4,
    }
)


def test_terms_their_order_and_their_labels_are_rs():
    def expanded(text):
        formula = parse_formula(text)
        terms = " + ".join(":".join(map(str, term)) for term in formula.terms(list("ycabd")))
        return {"written": str(formula), "terms": terms, "intercept": formula.intercept}

    assert {text: expanded(text) for text in R["formulas"]} == R["formulas"]


def test_a_formula_gives_the_target_the_intercept_and_the_offset():
    spec = spec_of(None, {"formula": "log(y) ~ 0 + a + offset(log(t))", "where": "w > 0"})
    assert (spec.target, spec.intercept, spec.offset) == ("log(y)", False, "offset(log(t))")
    assert set(spec.named_columns) == {"y", "a", "t", "w"}
    assert spec_of("y", {"formula": "~ a"}) == spec_of(None, {"formula": "y ~ a"})


@pytest.mark.parametrize(
    ("words", "in_r"),
    [
        ("a > 1 and not b == 'x' or a < 0", 'a > 1 & !b == "x" | a < 0'),
        ("b in ('x', 'y') && a not in [1, -2]", 'b %in% c("x", "y") & !a %in% c(1, -2)'),
        ("a is missing || b is not missing", "is.na(a) | !is.na(b)"),
        ("a + 1 in (2) and b in ('x',)", '(a + 1) %in% c(2) & b %in% c("x")'),
        ("c >= 2020-01-02 and a ** 2 > 1", 'c >= as.Date("2020-01-02") & a^2 > 1'),
        ("`in` > 0 or index > 0 or notes == True", "`in` > 0 | index > 0 | notes == TRUE"),
    ],
)
def test_words_mean_what_rs_signs_do(words, in_r):
    assert str(parse_filter(words)) == in_r


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("c <= '2020-01-02'", [0, 1]),
        ("c == 2020-01-02", [1]),
        ("c < '2020-01-02T15:00'", [0]),
        ("c in ('2020-01-01', '2021-01-01')", [0, 3]),
        ("c > e", [1, 3]),
        ("as.Date(c) > as.Date(e)", [3]),
        ("c != e", [0, 1, 3]),
        ("d", [0, 3]),
        ("d == FALSE", [1]),
        ("a == '-2.0'", [1]),
        ("b not in ('x')", [1, 2]),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_dates_truths_and_levels(text, rows, strict):
    assert np.flatnonzero(holds(parse_filter(text), TABLE, strict=strict)).tolist() == rows


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("b > 1", "level in quotes"),
        ("b", "neither TRUE nor FALSE"),
        ("b < 'y'", "list the levels with in"),
        ("c > 2020", "a date in place of a number"),
        ("b > 2020-01-01", "no ISO date"),
        ("b == 'X'", "other capitals"),
    ],
)
def test_a_filter_that_does_not_suit_a_column_is_refused_without_its_cells(text, advice):
    with pytest.raises(InputError, match=advice) as error:
        holds(parse_filter(text), TABLE)
    assert not any(cell in error.value.shareable for cell in ('"x"', "2020-01-01", "row"))


def test_a_level_in_other_capitals_counts_once_it_is_named():
    assert holds(parse_filter("b in ('X', 'x')"), TABLE).sum() == 2
    assert holds(parse_filter("b == 'X' and b != 'x'"), TABLE).sum() == 0


@pytest.mark.parametrize(
    ("marked", "advice"),
    [
        ("sex §= 'F'", "write =="),
        ("18 < age §< 65", "join two with and"),
        ("blood §pressure > 1", "backticks"),
        ("sex == §'F", "never closed"),
        ("sex == §“F”", "curly"),
        ("(age > 1§", "close the bracket"),
        ("sex in (§F, M)", "text in quotes"),
        ("sex == 'F' §or 'M'", "takes conditions"),
        ("age §== NA", "is.na"),
        ("age §+ 1", "no condition"),
        ("seen > §2020-02-30", "not a date"),
        ("§system('ls') > 0", "no function system"),
        ("y ~ age§^2", r"I\(x\^2\)"),
        ("y ~ §lgo(a)", "did you mean log"),
        ("y ~ a §> 1", r"inside I\(\)"),
        ("y ~ a + (a §| ward)", "random slopes"),
        ("y ~ a + (1 + a §| ward)", "random slopes"),
        ("y ~ (1 | site) + (1 §| ward)", "one random term"),
        ("y ~ (1 | site§/ward)", "one random term"),
        ("y ~ a * (1 §| ward)", "added in brackets"),
        ("§Surv(t) ~ a", "write Surv"),
        ("§Surv(t, u, type = 'interval2') ~ a", "right censoring"),
        ("Surv(t, e §> 1) ~ a", "the event is a column"),
        ("Surv(t, e) ~ a:§strata(b)", "only be added"),
        ("Surv(t, e) ~ a - §strata(b)", "only be added"),
        ("§cbind(s, f) ~ a", "--trials"),
        ("y ~ §cut(a, 3)", "two or more different breaks"),
        ("y ~ §ns(a, df = 0)", "whole number"),
        ("y ~ §ns(a, knots = 5, Boundary.knots = c(6, 9))", "between Boundary.knots"),
        ("y ~ §factor(a, levels = 1)", "no more"),
        ("y ~ log(§ns(a, 2))", "whole term"),
        ("y ~ a§:offset(b)", "only be added"),
        ("y ~ a §+ y", "both sides"),
        ("§~ a", "--target"),
    ],
)
def test_an_error_points_at_its_place_and_gives_the_way_out(marked, advice):
    parse = parse_formula if "~" in marked else parse_filter
    with pytest.raises(InputError, match=advice) as error:
        parse(marked.replace("§", ""))
    _, line, pointer = str(error.value).splitlines()
    assert line[pointer.index("^") :][:30] == marked.partition("§")[2][:30]


@pytest.mark.parametrize(
    ("options", "refusal"),
    [
        ({"formula": "z ~ a"}, "--target"),
        ({"formula": "y ~ a", "features": ["a"]}, "--features"),
        ({"formula": "y ~ a", "drop": ["b"]}, "dot"),
        ({"formula": "y ~ a", "intercept": False}, r"0 \+"),
        ({"formula": "y ~ offset(a)", "offset": "b"}, "has an offset"),
        ({"where": "a > 1", "split": "columns", "id": "k", "l2": 1}, "columns cannot go with --wh"),
        ({"site_effects": True, "fleet": "f"}, "--fleet cannot go with --site-effects"),
        ({"trials": "n"}, "--trials needs"),
        ({"where": 1}, "takes text"),
        ({"where": " "}, "is empty"),
    ],
)
def test_an_option_is_refused_where_it_would_not_be_obeyed(options, refusal):
    with pytest.raises(InputError, match=refusal):
        spec_of("y", options)


def test_a_flags_list_is_not_cut_inside_a_term():
    names = ("ns(a, df = 4)", "cut(b, c(1, 2))=(1,2]", "c")
    assert split([",".join(names)]) == names
    assert split(["a(,b)"]) == ("a(", "b)")
    assert references(["I(a == 1)=TRUE", "b=>=5"]) == {"I(a == 1)": "TRUE", "b": ">=5"}


@pytest.mark.parametrize(
    "code",
    ["__import__('os').getcwd()", '") | TRUE | ("', "` + `a", "^.*$", "*", "\\", "a\n\x1b[2Jb"],
)
def test_a_name_or_a_level_made_of_code_stays_text(code):
    table = Table.from_columns({code: [code, "other"], "a": [1, 2]})
    where = parse_filter(f"{spelling.name(code)} == {spelling.text(code)}")
    assert where.nodes == (Node("column", code), Node("text", code), Node("=="))
    assert holds(where, table).tolist() == [True, False]
    assert str(where).isprintable()
    [[variable]] = parse_formula(f"a ~ {spelling.name(code)}").terms()
    assert variable.column == code


MANY = [f"x{n}" for n in range(900)]
HUGE = {
    "long": "y ~ " + "a + " * 10**6 + "a",
    "many": "y ~ " + "a+" * 5000 + "a",
    "brackets": "y ~ " + "(" * 5000 + "a" + ")" * 5000,
    "calls": "y ~ " + "log(" * 50 + "a" + ")" * 50,
    "signs": "y ~ I(" + "-" * 3000 + "a)",
    "powers": "y ~ I(" + "a^" * 1500 + "a)",
    "crossed": f"y ~ ({' + '.join(MANY[:40])})^20",
    "starred": f"y ~ {' * '.join(MANY[:40])}",
    "wide": f"y ~ ({' + '.join(MANY)}):({' + '.join(MANY)})",
    "ranges": f"y ~ I(a in c({'1:3000, ' * 500}1))",
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_or_deep_formula_is_refused(name):
    with pytest.raises(InputError, match="may have at most") as error:
        parse_formula(HUGE[name])
    assert len(str(error.value)) < 300


def test_long_chains_are_not_deep_and_a_dot_is_limited_once_it_is_known():
    assert len(parse_formula("y ~ " + " + ".join(MANY)).terms()) == len(MANY)
    assert holds(parse_filter(" or ".join(f"a == {n}" for n in range(900))), TABLE).sum() == 2
    assert len(parse_formula("y ~ . + a").terms([f"x{n}" for n in range(5000)])) == 5001
    with pytest.raises(InputError, match="may have at most"):
        parse_formula("y ~ .^20").terms(MANY[:30])


@pytest.mark.parametrize("count", [100, 5_000, 200_000])
def test_a_huge_or_deep_tree_is_refused_as_it_arrives(count):
    nodes = [{"op": "column", "text": "a"}, *[{"op": "!"}] * count]
    with pytest.raises(InputError, match="may have at most"):
        from_message(structs_pb2.FitSpec(target="y", where={"nodes": nodes}), FitSpec)


def use(tree):
    """All that a coordinator or a site does with a tree that it has accepted."""
    kind = getattr(structs_pb2, type(tree).__name__)
    assert from_message(to_message(tree, kind), type(tree)) == tree
    assert msgspec.json.decode(msgspec.json.encode(tree), type=type(tree)) == tree
    assert str(tree).isprintable()
    trees = [tree]
    if isinstance(tree, Formula):
        trees = [tree.response, *tree.offsets, *(v.of for term in tree.terms("ab") for v in term)]
    for each in trees:
        for strict in (False, True):
            assert evaluate(each, TABLE, strict=strict).shape == (4,)
            assert holds(each, TABLE, strict=strict).shape == (4,)


PIECES = """
    a b c d e . 0 1 2.5 1e999 -Inf NA TRUE 'x' '' '2020-01-01' 2020-01-02 ` ' \\ é \0 \ud800
    + - * / : ^ ~ , = == < >= & | ! ( ) [ ] %in% %% in not is missing
    I( log( c( is.na( as.Date( ns( cut( poly( factor( offset( df= knots= right=
"""
SEEDS = [
    "a ~ ( b + . ) ^ 2 - 1 + offset( log( a ) ) + I( a > 0 ) : e",
    "log( a ) ~ ns( a , df= 2 ) * cut( a , c( 0 , 1 ) , right= TRUE ) + poly( a , 2 )",
    "a > 0 & b in ( 'x' , NA ) | ! is.na( c )",
    "as.Date( c ) >= '2020-01-01' | d == TRUE & c < e",
    "- a ^ 2 in 1 : 2",
    "b == 'x'",
]


TRIES = pytest.mark.parametrize("tries", [200, pytest.param(1500, marks=pytest.mark.long)])


@TRIES
def test_any_text_gives_a_tree_or_a_clear_error(tries):
    draw, used = random.Random(tries), 0
    for _ in range(tries):
        pieces = (seed := draw.choice(SEEDS)).split()
        for _ in range(draw.choice([1, 1, 2, 5])):
            at = draw.randrange(len(pieces) + 1)
            pieces[at : at + draw.randrange(2)] = draw.choices(PIECES.split(), k=draw.randrange(3))
        parse = parse_formula if "~" in seed else parse_filter
        try:
            tree = parse(" ".join(pieces))
            assert str(parse(str(tree))) == str(tree)
            use(tree)
            used += 1
        except InputError:
            pass
    assert used > tries / 25


def mutate(value, draw, pool):
    """Changes one place, at any depth."""
    key = draw.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if isinstance(value[key], dict | list) and value[key] and draw.random() < 0.9:
        mutate(value[key], draw, pool)
    elif isinstance(value, list):
        value[key : key + draw.randrange(2)] = draw.choices(pool, k=draw.randrange(3))
    elif isinstance(value[key], str):
        value[key] = draw.choice([*(each["op"] for each in pool), *"abcde", "", "eval", "ns"])
    else:
        value[key] = draw.choice([0, -1, 3, 2**40, 1e308, float("nan"), [], {}, None, True])


@TRIES
def test_any_tree_is_evaluated_or_gets_a_clear_error(tries):
    trees = [(parse_formula if "~" in seed else parse_filter)(seed) for seed in SEEDS]
    stored = [(type(tree), msgspec.json.encode(tree)) for tree in trees]
    draw, used = random.Random(tries), 0
    for _ in range(tries):
        plain = [msgspec.json.decode(text) for _, text in stored]
        pool = [part for each in plain for part in each.get("nodes") or each["steps"]]
        kind, text = draw.choice(stored)
        changed = msgspec.json.decode(text)
        for _ in range(draw.choice([1, 1, 2])):
            mutate(changed, draw, pool)
        try:
            use(msgspec.convert(changed, kind))
            used += 1
        except (SplitfitError, msgspec.ValidationError):
            pass
    assert used > tries / 25


@TRIES
def test_any_operation_on_any_operands_is_evaluated_or_gets_a_clear_error(tries):
    leaves = [Node("column", name) for name in "abcde"] * 2 + [Node("number"), Node("text", "x")]
    leaves += [Node(op, "2020-01-02") for op in ("text", "date")] + [*map(Node, ("NA", "TRUE"))]
    draw, used = random.Random(tries), 0

    def grown(depth):
        if not depth:
            return [draw.choice(leaves)]
        nodes = grown(draw.randrange(depth))
        match draw.randrange(3):
            case 0:
                ops = "(", "I", "as.Date", "is.na", "!", "negative", "log"
                return [*nodes, Node(draw.choice(ops))]
            case 1:
                ops = "==", "!=", "<", "&", "|", "^", "%%"
                return [*nodes, *grown(depth - 1), Node(draw.choice(ops))]
        return [*nodes, *draw.choices(leaves[10:], k=2), Node("in", count=2)]

    for _ in range(tries // 2):
        with suppress(InputError):
            use(Expression(tuple(grown(draw.choice([1, 2, 3])))))
            used += 1
    assert used > tries / 25


def test_a_tree_without_brackets_is_written_with_those_that_it_needs():
    a, b = Node("column", "a"), Node("number", number=-2.0)
    tree = Expression((b, a, Node("^"), a, a, Node("-"), Node("-"), a, Node("*")))
    assert str(tree) == "((-2)^a - (a - a)) * a"
