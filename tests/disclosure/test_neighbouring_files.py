"""Under --epsilon one row decides its own term, and nothing else."""

import csv
import io
import json
import os
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from msgspec.structs import replace

import splitfit
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table
from splitfit_agent.policy import DEFAULT
from splitfit_agent.site import Site
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError
from splitfit_core.job.privacy import Bound, Privacy
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.rounds import Opening, Query, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LEVELS = [("p", "q", "NA", "é"), ("1", "2", "1.234"), ("1", "1.0", "01", "2.50", "2.5", "1e5")]
KINDS = [
    [1, 2, 0, -7, 100000],
    [1.0, 2.5, 1.234, -0.0, 1e5, 12.345],
    ["1.234", "12.345", "2", "1.0", "2.50", "01", "1e5"],
    ["1,234", "2,5", "1"],
    ["p", "q", "P ", "é", "NA", "−5"],
    [True, False],
]
ODD = [None, "", "NA", "word", "a few words of prose", "1,5", "1.234,5", "１２", "inf", "+nan"]
ODD += ["\ufffd", "\ufffc", "a;b;c;d;e", 'x"y', "x\ny", 2**60, 1e300, 0.5, "a", "y", True]
OPTIONS = [{}, {}, {"decimal": "comma"}, {"decimal": "point"}, {"not_na": ("c=NA",)}]
OPTIONS += [{"na": ("-7", "word")}, {"encoding": "cp1252"}]


def spec_of(levels=LEVELS[0], names="acy"):
    a, c, y = names
    bounds = Bound(a, -2e4, 2e4), Bound(c, levels=levels), Bound(y, -2e4, 2e4)
    return FitSpec(target=y, method="private", privacy=Privacy(1.0, 1e-6, bounds))


def seen(table, spec, policy=DEFAULT):
    """What the site says as the job opens, and its rows as they go into the sums."""
    site, sites = Site("a", table, "cpu", policy), ("a", "b")
    try:
        said, record = site.describe(Opening("job", 1, sites, spec), None)
    except InputError as error:
        return error.shareable, []
    query = Query("noisy_moments", PublicColumns(spec).coding, {}, Layout(()))
    rows = site._workspace(Request("job", 2, 1, sites, spec, query), record).rows()
    return said, np.column_stack([rows.x, rows.y]).tolist()


def as_text(path, rows, style):
    text = io.StringIO()
    text.write(style.choice(["", "", "Ward report\n"]))
    writer = csv.writer(text, delimiter=style.choice(",;\t"), lineterminator="\n")
    # pandas gives its index no name, and R gives it no cell.
    index = style.choice([None, [""], []])
    writer.writerow([*(index or []), "a", "c", "y"])
    writer.writerows(
        [*([] if index is None else [row["id"]]), *map(row.get, "acy")] for row in rows
    )
    path.write_text(text.getvalue())


def as_json(path, rows, style):
    name = style.choice(["a", "a", "A", "other"])
    records = [{row.get("key", name): row["a"], "c": row["c"], "y": row["y"]} for row in rows]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def as_workbook(path, rows, style):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, "acy")
        for at, row in enumerate(rows, 1):
            sheet.write_row(at, 0, [row.get(name) for name in ("a", "c", "y", "note")])


def as_parquet(path, rows, style):
    columns = {name: [None if r[name] is None else str(r[name]) for r in rows] for name in "acy"}
    table = pa.table(columns, pa.schema(dict.fromkeys("acy", pa.string())))
    if style.random() < 0.5:
        table = table.set_column(1, "c", table["c"].dictionary_encode())
    pq.write_table(table, path)


def as_libsvm(path, rows, style):
    def line(row):
        a, y = (row[name] if type(row[name]) in (int, float) else 0 for name in "ay")
        return f"{y}" + f" 1:{a}" * bool(a) + " 2:1" * ("key" in row) + "\n"

    path.write_text("".join(map(line, rows)))


def neighbours(draw):
    kinds = {name: draw.choice(KINDS) for name in "ac"} | {"y": draw.choice(KINDS[:4])}
    rows = [
        {"id": f"r{at}", **{name: draw.choice(kind) for name, kind in kinds.items()}}
        for at in range(draw.choice([2, 5, 12]) + 1)
    ]
    added = rows.pop()
    for name in draw.sample("acy", draw.choice([1, 1, 3])):
        added[name] = draw.choice(ODD + draw.choice(KINDS))
    added |= draw.choice([{}, {"key": "a"}, {"key": " A"}, {"note": "seen twice"}])
    at = draw.choice([0, 1, len(rows)])
    return rows, [*rows[:at], added, *rows[at:]]


@pytest.mark.parametrize("write", [as_text, as_json, as_workbook, as_parquet, as_libsvm, None])
def test_a_row_changes_nothing_that_a_site_says_nor_any_other_row(tmp_path, write):
    compared = used = 0
    for seed in range(40):
        draw = random.Random(seed)
        options, spec = ReadOptions(**draw.choice(OPTIONS)), spec_of(draw.choice(LEVELS))
        policy = draw.choice([DEFAULT, replace(DEFAULT, columns=frozenset("acy"))])
        if write is as_libsvm:
            spec, policy = spec_of(("0", "1"), ("1", "2", "label")), DEFAULT
        both = []
        for rows in neighbours(draw):
            if write is None:
                table = Table.from_columns({name: [row[name] for row in rows] for name in "acy"})
            else:
                write(tmp_path / "site", rows, random.Random(seed))
                try:
                    table = read_table(tmp_path / "site", options)
                except InputError:
                    break  # No job of any kind could use it.
            both.append(seen(table, spec, policy))
        else:
            (said, fewer), (also_said, more) = both
            assert said == also_said, seed
            assert fewer in [more, *(more[:at] + more[at + 1 :] for at in range(len(more)))], seed
            compared, used = compared + 1, used + bool(fewer)
    assert compared > 30
    assert used > 5


def rows_of(tmp_path, text, names="acy", **options):
    (tmp_path / "site").write_bytes(text if isinstance(text, bytes) else text.encode())
    return seen(read_table(tmp_path / "site", ReadOptions(**options)), spec_of(("p", "q"), names))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,c,y\n1.5,p,2\nNA,p,1\n\n3,q,4\n", {}),
        ('Ward report\n\n"Y"; C ;a\n2;p;1,5\n4;q;3\n', {}),
        ("Ward report, May\na,c,y\n1.5,p,2\n3,q,4\n", {"skip": 1}),
        ("sep=|\na|c|y\n1.5|p|2\n3|q|4\n", {}),
        ("a;c;y,,\n1,5;p;2,\n3;q;4,,\n", {}),
        ("a,c,y\n1.5,p,2,\n3,q,4,\n", {}),
        ('"a" "c" "y" "z"\n"1" 1.5 "p" 2 1\n"2" 3 "q" 4 1\n', {}),
        ('"a","c","y","z"\n"1",1.5,"p",2,\n"2",3,"q",4,1\n', {}),
        ("a\tc\ty\r\n1.5\tp\t2\r\n3\tq\t4\r\n".encode("utf-16"), {"encoding": "cp1252"}),
        ("1.5,p,2\n3,q,4\n", {"header": False, "names": "123"}),
        ('{"a":1.5,"c":"p","y":2}\n{"c":"p","y":2}\n{"A":"3","c":"q","y":4}\n', {}),
    ],
)
def test_ordinary_layouts_are_read_as_ever(tmp_path, text, options):
    assert rows_of(tmp_path, text, **options)[1] == [[1.5, 0, 2], [3, 1, 4]]


def test_a_job_cannot_search_the_rows_by_naming_their_cells_as_columns(tmp_path):
    text = ",name,town,job\n0,,Leeds,1\nr1,Ann,York,nurse\n2,Bob,Hull,3\n"
    (tmp_path / "plain").write_text(text.replace("0,,Leeds,1\n", ""))
    assert "Ann" in read_table(tmp_path / "plain").names
    for file in (text, (tmp_path / "plain").read_text()):
        assert 'no column "Ann"' in rows_of(tmp_path, file, ("Ann", "York", "nurse"))[0]


def test_a_row_does_not_make_a_column_of_a_file_with_no_header(tmp_path):
    without, having = (
        rows_of(tmp_path, f"1,p,\n2,q,{cell}\n", "123", header=False) for cell in ("", "4")
    )
    assert (without[0], without[1], having[1]) == (having[0], [], [[2, 1, 4]])


def test_a_parquet_cell_that_cannot_be_read_costs_only_its_row(tmp_path):
    times = pa.array([0, 10**9, -5, 0], pa.int64()).cast(pa.time64("ns"))
    pq.write_table(
        pa.table({"a": [1.0, 2, 3, 4], "c": times, "y": [5, 6, 7, 8]}), tmp_path / "site"
    )
    _, rows = seen(read_table(tmp_path / "site"), spec_of(("00:00:00", "00:00:01")))
    assert rows == [[1, 0, 5], [2, 1, 6], [4, 0, 8]]


def test_a_pipe_is_read_again_from_memory_and_a_changed_file_not_at_all(tmp_path):
    out, into = os.pipe()
    os.write(into, b"a,c,y\n1,q,2\n")
    os.close(into)
    table = read_table(f"/dev/fd/{out}")
    os.close(out)
    assert seen(table, spec_of(("p", "q")))[1] == [[1, 1, 2]]
    (tmp_path / "site").write_text("a,c,y\n1,q,2\n")
    table = read_table(tmp_path / "site")
    (tmp_path / "site").write_text("a,c,y\n1,q,2\n3,p,4\n")
    assert seen(table, spec_of(("p", "q")))[1] == [[1, 1, 2]]
    (tmp_path / "site").write_text("a,c,y\n1,q,3\n")
    assert "changed" in seen(table, spec_of())[0]


def fit_by_ward(tmp_path, last, levels, **options):
    rows = [f"{at % 7},{2 * (at % 7)},{'north' if at % 3 else 'south'}\n" for at in range(300)]
    (tmp_path / "all.csv").write_text("x,y,ward\n" + "".join(rows) + last)
    bounds = {"ranges": {"x": [0, 6], "y": [0, 12]}, "levels": levels}
    file = tmp_path / "all.csv"
    options |= {"target": "y", "site_column": "ward", "epsilon": 1e5, "bounds": bounds}
    return splitfit.fit(file, **options)


@pytest.mark.parametrize(
    ("levels", "options", "sites"),
    [
        ({}, {}, ["all"]),
        ({}, {"policy": {}}, ["all-1", "all-2"]),
        ({"ward": ["north", "south", "west"]}, {}, ["north", "south", "west"]),
    ],
)
def test_no_row_makes_or_names_a_site(tmp_path, levels, options, sites):
    fewer, more = (fit_by_ward(tmp_path, last, levels, **options) for last in ("", "1,2,Ann\n"))
    assert list(fewer.fit.site_names) == list(more.fit.site_names) == sites
    assert fewer.fit.warnings == more.fit.warnings
    assert bool(levels) != any("--bounds" in warning for warning in more.fit.warnings)
    assert (fewer.fit.rows, fewer.coefficients["x"]) == (300, pytest.approx(2, abs=0.05))
    plain = splitfit.fit(tmp_path / "all.csv", target="y", site_column="ward")
    assert "Ann" in plain.fit.site_names


def test_a_title_of_several_cells_needs_skip_only_under_a_policy(tmp_path):
    assert "--skip" in rows_of(tmp_path, "Report,May\na,c,y\n" + "1,p,2\n" * 9)[0]
    bounds = {"ranges": {"a": [0, 6], "y": [0, 12]}}
    assert splitfit.fit(tmp_path / "site", target="y", epsilon=1e5, bounds=bounds).fit.rows == 9


def test_a_workbook_is_read_from_its_table_with_each_cell_of_its_own_type(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "site") as book:
        book.add_worksheet("Notes").write_row(0, 0, ["About", "this"])
        sheet = book.add_worksheet()
        for at, row in enumerate([["Report"], "acy", ["1.234", "p", 1.234], ["2", "q", 1 / 3]]):
            sheet.write_row(at + 1, 1, row)
    table = read_table(tmp_path / "site", ReadOptions(decimal="comma"))
    assert seen(table, spec_of(("p", "q")))[1] == [[1234, 0, 1.234], [2, 1, pytest.approx(1 / 3)]]


def test_a_key_that_no_row_has_gives_a_warning_and_no_refusal(tmp_path):
    (tmp_path / "site").write_text('{"x": 1, "y": 2}\n' * 50)
    bounds = {"ranges": {"typo": [0, 6], "y": [0, 12]}}
    model = splitfit.fit(tmp_path / "site", target="y", epsilon=5, bounds=bounds)
    assert any("within its noise of zero" in warning for warning in model.fit.warnings)
