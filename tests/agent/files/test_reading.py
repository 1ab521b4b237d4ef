import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_data import shared_path
from splitfit_agent.files.reading import read_table
from splitfit_agent.tables.table import Table
from splitfit_core.errors import InputError

CLEAN = "age,dose,town\n63,0.7,Zürich\n41,0.0000338,New York\n58,,Oslo\n"
EXPECTED = Table.from_columns(
    {"age": [63, 41, 58], "dose": [0.7, 3.38e-5, None], "town": ["Zürich", "New York", "Oslo"]}
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "site[1].csv"

    def read(contents):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_table(path)

    return read


SAVED = {
    "clean": CLEAN,
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces around commas": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",New York", ', "New York"'),
    "other spellings": CLEAN.replace("63,0.7", "63.0,.7").replace("0.0000338", "3.38e-005"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + "  \n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons": CLEAN.replace(",", ";"),
    "excel's separator note": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "quoted names": CLEAN.replace("age,dose,town", '"age","dose","town"'),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "runs of spaces": CLEAN.replace(",,", ",NA,")
    .replace("New York", '"New York"')
    .replace(",", "   "),
    "semicolons padded with commas": "age;dose;town,,\n63;0,7;Zürich;;,\n"
    "41;0,0000338;New York;;,\n58;;Oslo;;,,\n;;;;,,\n",
    "title": "Doses by town\n\n" + CLEAN,
    "title with a comma": "Doses, by town\nSaved,2024\n" + CLEAN,
    "padded title": "Doses,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n"),
    "separator after each row": CLEAN.replace("\n", ",\n").replace("town,", "town"),
    "r's write.table": CLEAN.replace("\n63", '\n"7",63')
    .replace("\n41", '\n"9",41')
    .replace("\n58", '\n"8",58'),
    "r's write.csv": "".join(f'"{n or ""}",{line}\n' for n, line in enumerate(CLEAN.splitlines())),
    "json lines": '{"age": 63, "dose": 0.7, "town": "Z\\u00fcrich"}\n'
    '{"town": "New York", "age": 41, "dose": 3.38e-5}\n{"age": 58, "dose": NaN, "town": "Oslo"}',
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("?", "NA", "n/a", "NaN", "null", '""')},
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    assert read(SAVED[form]).fingerprint() == EXPECTED.fingerprint()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ("", "empty"),
        ("a,b,c\n1,2,3\n4,5\n", "row 3 has 2 cells, but the header has 3"),
        ("a,b\n1,2\n\n3,4,5\n", "row 4 has 3 cells, but the header has 2"),
        ("a,b\n63,0,7\n41,1,5\n", "row 2 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', "row 2 has a quote that is never closed"),
        (b"PK\x03\x04\x00\x00", "not an Excel workbook"),
        (b"\x89PNG\x00\x00", "not text"),
        (b"PAR1\x00\x00", "damaged"),
        ('{"a": 1}\n{"a": 1, "a": 2}\n', "line 2 is not one JSON object"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, contents, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(contents)
    assert "site[1].csv" in str(refusal.value)
    assert not any(char.isdigit() for char in refusal.value.shareable.replace("UTF-8", ""))


def test_a_missing_file_and_an_empty_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="holds no data file"):
        read_table(tmp_path)


def test_types_are_judged_on_the_whole_column(read):
    table = read("a,b\n" + "1,1\n" * 5000 + "0.5,oops\n")
    assert table.column("a").numbers()[-1] == 0.5
    with pytest.raises(InputError, match=r'"oops"\) in row 5002'):
        table.column("b").numbers()


def test_faults_of_one_column_leave_the_others_usable(read):
    table = read('a,b,b,c\n1,2,3,Москва\n4,5,6,7" nail\n'.encode("cp1251"))
    assert table.column("a").numbers().tolist() == [1, 4]
    with pytest.raises(InputError, match='2 columns are named "b"'):
        table.column("b")
    with pytest.raises(InputError, match="not UTF-8"):
        table.column("c").labels()


def test_commas_in_a_semicolon_file_are_not_separators(read):
    table = read("id;dose, mg\n1;2,5\n2;3,5\n")
    assert table.names == ("id", "dose, mg")
    assert table.column("dose, mg").numbers().tolist() == [2.5, 3.5]


@pytest.mark.parametrize("name", ["*", "^a.*$", "row", "site", "x^2", "#id"])
def test_any_name_is_only_a_name(read, name):
    table = read(f"{name},ab\n1,2\n")
    assert table.column(name).numbers().tolist() == [1]
    assert table.split("ab")[0]["2"].names == (name,)


def test_a_blank_line_in_a_file_of_one_column_is_a_missing_value(read):
    np.testing.assert_array_equal(read("a\n1\n\n3\n").column("a").numbers(), [1, np.nan, 3])


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(*[st.text('xy,;\t" \n', max_size=5)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
)
def test_cells_come_back_as_a_csv_writer_was_given_them(read, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [("a", "b", "c"), *((*row, "z") for row in rows)]
    )
    table = read(text.getvalue())
    for name, cells in zip("ab", zip(*rows, strict=True), strict=True):
        found = [(cell or "").split() for cell in table.column(name).cells]
        assert found == [cell.split() for cell in cells]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.text('x1,;\t" \n\r\ufeff', max_size=25))
def test_any_text_gives_a_table_or_one_sentence(read, text):
    try:
        table = read(text)
    except InputError as refusal:
        table, message = None, str(refusal)
    assert table.names if table is not None else "\n" not in message


def test_real_files_match_numpy():
    path = shared_path("parkinsons.csv")
    table = read_table(path)
    found = np.column_stack([table.column(name).numbers() for name in table.names])
    np.testing.assert_array_equal(found, np.loadtxt(path, delimiter=",", skiprows=1))
