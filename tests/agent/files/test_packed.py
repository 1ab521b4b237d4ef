"""Compressed files and JSON arrays, as their own tools and pandas write them."""

import io
import json
import lzma
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import zstandard

from splitfit.inputs.site_names import site_names
from splitfit_agent.files import file_limits
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.read_options import DETECT, ReadOptions
from splitfit_agent.files.reading import read_stream, read_table, read_with_form
from splitfit_core.errors import InputError

ROWS = pd.DataFrame(
    {"x": np.random.default_rng(0).normal(size=300).round(6), "town": ["Köln", "Bern", None] * 100}
)
CSV = ROWS.to_csv(index=False).encode()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, held in files.items():
            archive.writestr(name, held)
    return data.getvalue()


PACK = {
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
    "zip": lambda data: zipped({"rows.csv": data}),
}


def cells(table):
    return [table.column(name).cells.to_list() for name in ROWS]


def read(data, options=DETECT):
    return read_stream(io.BytesIO(data), "site", options)


@pytest.mark.parametrize("tool", ["xz -c", "zstd -qc", "zip -q -"])
def test_each_tool_s_own_file_gives_the_rows(tmp_path, tool):
    if not shutil.which(name := tool.split()[0]):
        pytest.skip(f"{name} is not installed")
    (tmp_path / "rows.csv").write_bytes(CSV)
    packed = subprocess.check_output([*tool.split(), "rows.csv"], cwd=tmp_path)
    (tmp_path / "site").write_bytes(packed)
    table, form = read_with_form(tmp_path / "site", DETECT)
    assert (cells(table), form["compression"]) == (cells(read(CSV)), name)


@pytest.mark.parametrize("ending", ["zip", "xz", "zst"])
@pytest.mark.parametrize("kind", ["csv", "json"])
def test_pandas_file_serves_a_job_a_restart_and_a_private_job(tmp_path, kind, ending):
    path = tmp_path / f"north.{kind}.{ending}"
    ROWS.to_csv(path, index=False) if kind == "csv" else ROWS.to_json(path, orient="records")
    table, snapshot = DataFile(path).now()
    assert cells(table) == cells(DataFile(path).as_of(snapshot)) == cells(read(CSV))
    x, town = cells(table.reread(list(ROWS), True))
    assert [list(map(float, x)), town] == cells(table)
    assert site_names([path]) == ["north"]


@pytest.mark.parametrize("name", PACK)
def test_no_cut_or_damage_gives_some_of_the_rows(tmp_path, name):
    whole = PACK[name](CSV)
    middle = len(whole) // 2
    damaged = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for data in [damaged, whole[:-1], *(whole[:size] for size in range(8, len(whole), 199))]:
        (tmp_path / "site").write_bytes(data)
        with pytest.raises(InputError, match="damaged or cut short"):
            read_table(tmp_path / "site")


@pytest.mark.parametrize("name", ["xz", "zstd"])
def test_every_stream_of_a_file_counts(name):
    first, second = PACK[name](CSV), PACK[name](CSV.partition(b"\n")[2])
    assert len(read(first + second)) == 2 * len(ROWS)
    with pytest.raises(InputError, match=f"{name} data is damaged"):
        read(first + b"?" + second[1:])


@pytest.mark.parametrize("name", PACK)
def test_growth_is_limited(monkeypatch, name):
    monkeypatch.setattr(file_limits, "_ALWAYS_UNPACKED", 2**16)
    with pytest.raises(InputError, match="unpacks to over 200 times"):
        read(PACK[name](b"x,y\n" + b"1,2\n" * 2**18))


def test_a_zip_holds_one_file_whatever_a_mac_adds():
    assert len(read(zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": "?"}))) == len(ROWS)
    for files in ({}, {"a.csv": CSV, "b.csv": CSV}):
        with pytest.raises(InputError, match=f"zip of {len(files)} files"):
            read(zipped(files))
    with pytest.raises(InputError, match="other than Deflate"):
        read(zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2))


def test_zstd_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(InputError, match="`pip install zstandard`"):
        read(PACK["zstd"](CSV))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [0, 2])
def test_an_array_has_no_limit_on_a_line(monkeypatch, encoding, indent):
    expected = cells(read(CSV))
    monkeypatch.setattr(file_limits, "LONGEST_LINE", 100)
    data = ROWS.to_json(orient="records", indent=indent, force_ascii=False).encode(encoding)
    assert cells(read(data)) == expected
    assert cells(read(data, ReadOptions(last_rows=5))) == [each[-5:] for each in expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"x": 1},\n{"x": 2},\n{"x"', "cut short or not one array, at line 3"),
        ('[{"x": 1}]\n[{"x": 2}]\n', "not one array"),
        ('[{"x": 1}, 2]', "row 2 of its JSON array is not an object"),
        ('[{"x": 1, "x": 2}]', "each key once"),
        ("[]", "empty"),
        (json.dumps([{str(n): 1} for n in range(20_001)]), "over 20,000 columns"),
    ],
    ids=range(6),
)
def test_a_faulty_array_is_refused(tmp_path, text, message):
    (tmp_path / "site").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "site")


@pytest.mark.parametrize("name", PACK)
def test_a_job_finds_its_rows_after_a_rotation_packs_them(tmp_path, name):
    (path := tmp_path / "log.csv").write_bytes(CSV)
    table, snapshot = DataFile(path).now()
    (tmp_path / f"log.csv.1.{name}").write_bytes(PACK[name](CSV + b"1.5,Bern\n"))
    path.write_text("x,town\n")
    assert cells(DataFile(path).as_of(snapshot)) == cells(table)
