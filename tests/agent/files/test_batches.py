"""A file is read in blocks and batches, and where they are cut must change nothing."""

import gzip
import random

import pytest

from splitfit_agent.files import source
from splitfit_agent.files.formats import delimited
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.files.reading import read_table, read_with_form
from splitfit_core.errors import InputError

KINDS = [
    ["1", "2.5", "-3e2", "", "NA", "1.50"],
    ["1", "02", "3.0", "4", "5", "6", "7", "word"],
    ["1,234", "7", "2,5"],
    ["1,234", "7", "1.234"],
    ["1", "2", "9007199254740993"],
    ["café", "two\nlines", 'a "b"', " x ", "12 High St"],
    ["", "", "", " "],
]


def some_file(seed):
    draw = random.Random(seed)
    separator, kinds = draw.choice(";\t,"), draw.choices(KINDS, k=draw.randint(1, 4))
    rows = [[draw.choice([f"c{n}", f"c{n}", ""]) for n in range(len(kinds))]]
    rows += [[draw.choice(kind) for kind in kinds] for _ in range(draw.randint(0, 14))]

    def quoted(cell):
        return '"' + cell.replace('"', '""') + '"' if set(cell) & {separator, '"', "\n"} else cell

    lines = [separator.join(map(quoted, row)) for row in rows]
    for odd in draw.choices(["", "", separator * (len(kinds) - 1), "1"], k=draw.randint(0, 2)):
        lines.insert(draw.randint(0, len(lines)), odd)
    text = "\n".join(lines) + draw.choice(["", "\n", "\n\n\n", "\n\x1a"])
    text = text.replace("\n", draw.choice(["\n", "\r\n", "\r", "\r\r\n"]))
    data = text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    options = draw.choice([{}, {}, {"decimal": "comma"}, {"na": ("7",)}, {"header": False}])
    return gzip.compress(data) if draw.random() < 0.2 else data, ReadOptions(**options)


def outcome(path, options):
    try:
        table = read_table(path, options)
    except InputError as error:
        return str(error)
    cells = [(cells.dtype, cells.to_list()) for cells in table.cells()]
    return table.names, cells, table._rows.to_list()


def test_small_blocks_and_batches_give_what_one_of_each_does(tmp_path, monkeypatch):
    path, tables = tmp_path / "site", 0
    for seed in range(150):
        data, options = some_file(seed)
        path.write_bytes(data)
        whole = outcome(path, options)
        with monkeypatch.context() as patch:
            patch.setattr(source, "BLOCK_BYTES", 8 + seed % 13)
            patch.setattr(delimited, "BATCH_CELLS", 0)
            patch.setattr(delimited, "_FEWEST_IN_BATCH", 1 + seed % 4)
            assert outcome(path, options) == whole, seed
        tables += not isinstance(whole, str)
    assert tables > 75


def test_numbers_above_a_late_word_keep_their_spelling(tmp_path):
    (tmp_path / "site").write_text("x,y\n" + "007,1\n" * 200_000 + "word,1\n")
    table = read_table(tmp_path / "site")
    assert table.column("x").cells.unique().sort().to_list() == ["007", "word"]
    assert table.column("y").numbers().sum() == 200_001


def test_a_file_that_is_rewritten_between_passes_is_read_again_and_then_refused(
    tmp_path, monkeypatch
):
    path, count_cells, changes = tmp_path / "site", delimited._count_cells, [9, 7, 5, 3]
    path.write_text("x,y\n1,2\n")

    def count_then_change(*arguments):
        shape = count_cells(*arguments)
        if changes:
            path.write_text("x,y\n" + f"{changes.pop()},2\n" * (9 - len(changes)))
        return shape

    monkeypatch.setattr(delimited, "_count_cells", count_then_change)
    with pytest.raises(InputError, match="changed as it was read"):
        read_table(path)
    assert read_table(path).column("x").numbers().tolist() == [9] * 9


@pytest.mark.parametrize(
    "data",
    [b"# note\n1 1:2 2:3", b"0\n0\n1 1:2 2:3", b"# note\n" * 200_000 + b"1 1:2 2:3\n"],
    ids=["comment", "rows of zeros", "a block of comments"],
)
def test_libsvm_is_known_wherever_its_first_pair_is(tmp_path, data):
    (tmp_path / "site").write_bytes(data)
    assert read_with_form(tmp_path / "site", ReadOptions())[1]["format"] == "LIBSVM"


@pytest.mark.parametrize("written", ["utf-16-le", "utf-16", "utf-8"])
def test_the_encoding_utf_16_needs_no_mark_and_spares_a_file_in_utf_8(tmp_path, written):
    (tmp_path / "site").write_bytes("возраст,вес\n1,2\n3,4\n".encode(written))
    assert read_table(tmp_path / "site", ReadOptions(encoding="utf-16")).names == ("возраст", "вес")


def test_row_names_give_no_clue_to_the_decimal_mark(tmp_path):
    (tmp_path / "site").write_text(";a;b\n1,0;1.234;2\n2,0;2.345;3\n")
    assert read_table(tmp_path / "site").column("a").numbers().tolist() == [1.234, 2.345]
