"""--rename and --recode. Tables that pandas harmonised, and least squares, are the judges."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import splitfit
from fleet import Fleet
from splitfit.cli.flags.recoding import as_typed, recodings, renamings
from splitfit.inputs.reading import read_options
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.files.databases.database import database_of
from splitfit_agent.files.databases.queried import Queried
from splitfit_agent.files.reading import read_table
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.site import Site
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec

AGREED = {"rename": {"Geschlecht": "sex"}, "recode": {"sex": {1: "F", 2: "M", 3: "M", 9: None}}}
CODED = pd.DataFrame({"Geschlecht": [1, 2, 3, 9, 1], "y": [1.5, 2, 3, 4, 5]})
SEXES = ["F", "M", "M", None, "F"]


def write(kind, folder):
    path = folder / kind
    if kind == "folder":
        path.mkdir()
        CODED[:2].to_csv(path / "1.csv", index=False)
        CODED[2:].astype(float).to_csv(path / "2.csv", index=False)
    elif kind == "sqlite":
        with closing(sqlite3.connect(path)) as writer:
            CODED.to_sql("visits", writer, index=False)
    elif kind == "json":
        CODED.to_json(path, orient="records", lines=True)
    elif kind == "stata":
        CODED.to_stata(path, write_index=False)
    else:
        getattr(CODED, f"to_{kind}")(path, index=False)
    return path


@pytest.mark.parametrize("kind", ["csv", "parquet", "stata", "json", "sqlite", "folder"])
def test_every_source_is_recoded_now_later_and_row_by_row(kind, tmp_path):
    path, options = write(kind, tmp_path), read_options(AGREED)
    table, snapshot = DataFile(path, options).now()
    again = DataFile(path, options).as_of(snapshot)
    assert again.fingerprint() == table.fingerprint()
    for each in (table, again, *(table.row_by_row(["sex", "y"], own) for own in (False, True))):
        assert sorted(each.names) == ["sex", "y"]
        assert each.column("sex").labels().to_list() == SEXES
    assert table.row_by_row(["y"]).column("y").numbers().tolist() == CODED.y.tolist()


def test_value_labels_become_numbers(tmp_path):
    pd.DataFrame({"ill": pd.Categorical(["ja", "nein"])}).to_stata(path := tmp_path / "a.dta")
    column = read_table(path, read_options({"recode": {"ill": {"ja": 1, "nein": 0}}})).column("ill")
    assert (column.numbers().tolist(), column.is_levels) == ([1, 0], False)


def test_a_query_is_recoded(tmp_path):
    database = database_of(
        f"sqlite:///{write('sqlite', tmp_path)}", "SELECT * FROM visits", None, None
    )
    table = Queried(database, read_options(AGREED))()
    order = np.argsort(table.column("y").numbers())
    assert table.column("sex").labels().gather(order).to_list() == SEXES


def test_levels_swap_become_numbers_and_keep_their_spelling(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b,c,R\n1,yes,250.10,NA\n2,no,250.1,x\n")
    recode = {"a": {1: 2, 2: 1}, "b": {"yes": 1, "no": 0, "No": 0}, "c": {"250.1": "7"}}
    reading = {"rename": {"R": "region"}, "not_na": "region=NA"}
    table = read_table(path, read_options({**reading, "recode": recode | {"region": {"x": "y"}}}))
    assert [table.column(name).numbers().tolist() for name in "ab"] == [[2, 1], [1, 0]]
    assert table.column("c").labels().to_list() == ["250.10", "7"]
    assert table.column("region").labels().to_list() == ["NA", "y"]
    assert table.notes == (f'in "{path}", column "b" has no "No" for --recode.',)


def test_the_time_column_goes_by_its_new_name(tmp_path):
    (path := tmp_path / "a.csv").write_text("Zeit,y\n2001-01-01,1\n2999-01-01,2\n")
    options = read_options({"rename": {"Zeit": "time"}, "time_column": "time", "last": "1d"})
    assert read_table(path, options).column("y").numbers().tolist() == [2]


def test_any_word_survives_the_way_from_the_settings():
    rng = np.random.default_rng(0)
    for _ in range(200):
        column, old, new = ("".join(rng.choice(list('a,:=" '), 4)) for _ in range(3))
        assert renamings(as_typed("rename", {old: new})) == {old: new}
        assert recodings(as_typed("recode", {column: {old: new}})) == {column: {old: new}}


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        ("--rename agee=x", 'no column "agee" for --rename; did you mean "age"'),
        ("--rename age=x,hiv=X", 'calls both "age" and "hiv"'),
        ("--rename age=hiv,hiv=age", "cannot pass the name"),
        ("--rename hiv=age,age=years", "cannot pass the name"),
        ("--rename hiv=AGE", 'there is a column "age" already'),
        ("--rename id=key", '"ID" would be taken for "id"'),
        ("--rename age=x,age=z", 'has "age" twice'),
        ("--rename age", "takes OLD=NEW"),
        ("--rename age=", "a name on each side"),
        ("--recode 1=F", "takes a column and its levels"),
        ("--recode sex:1=F", 'no column "sex" for --recode'),
        ("--recode hiv:1=a,1.0=b", "two levels"),
        ("--recode hiv:1=NA", "leave its new level empty"),
        ("--rename hiv=x --recode hiv:1=a", "takes its new name"),
    ],
)
def test_mistakes_are_named(command, arguments, why):
    Path("a.csv").write_text("age,hiv,id,ID\n50,1,1,2\n60,0,3,4\n")
    done = command("inspect", "a.csv", *arguments.split())
    assert (done.status, why in done.err) == (2, True), done.err


@pytest.mark.long
def test_every_command_refuses_what_does_not_fit(command):
    write("csv", Path())
    Path("a.svm").write_text("1 1:2\n0 2:1\n")
    Path("agent.toml").write_text('file = "csv"\n[recode.sex]\n1 = "F"\n')
    Path("bad.toml").write_text('file = "csv"\n[recode.y]\n1.5 = "F"\n')
    assert command("fit", "csv", "--target", "y", "--out", "m.json").status == 0
    for arguments, why in {
        "fit a.svm --rename label=y": "cannot go with sparse data",
        "fit csv --target y --rename x=z": 'no column "x" for --rename',
        "predict m.json csv --rename x=z": 'no column "x" for --rename',
        "agent --check --config agent.toml --state s --device numpy": '"sex" for --recode',
        "agent --check --config bad.toml --state s": "a key with a point needs quotes",
    }.items():
        done = command(*arguments.split())
        assert (done.status, why in done.out + done.err) == (2, True), done.err


@pytest.mark.filterwarnings("ignore:Left out", "ignore:.*for --recode")
def test_python_fits_and_predicts_files_of_which_one_agrees_already(tmp_path):
    path = write("csv", tmp_path)
    (other := tmp_path / "b.csv").write_text("sex,y\nF,2.5\nM,4\n")
    model = splitfit.fit([path, other], "y", **AGREED)
    assert model.predict(path, **AGREED) == pytest.approx([3, 3, 3, np.nan, 3], nan_ok=True)
    table = read_table(other, read_options(AGREED))
    for own in (False, True):
        assert table.row_by_row(["sex", "y"], own).column("sex").labels().to_list() == ["F", "M"]
    with pytest.raises(InputError, match="are for files"):
        splitfit.fit([CODED], "y", **AGREED)


@pytest.mark.parametrize("row", ['{"y": 1}', '{"y": 1, "Geschlecht": 7, "sex": 1}'])
def test_no_record_makes_a_private_reading_fail(row, tmp_path):
    (path := tmp_path / "a.jsonl").write_text(f'{{"y": 2}}\n{row}\n')
    table = DataFile(path, read_options(AGREED))().row_by_row(["sex", "y"])
    assert table.column("sex").labels().to_list() == [None, "F" if "sex" in row else None]


def test_a_private_reading_refuses_a_header_and_tells_others_no_name(tmp_path):
    options = read_options({"rename": {"Geschlecht": "y"}})
    with pytest.raises(InputError, match='column "y" already') as refused:
        read_table(write("csv", tmp_path), options).row_by_row(["y"])
    assert "Geschlecht" not in refused.value.shareable


def describe(path, reading, record=None, policy=ONE_OWNER, feature="sex"):
    site = Site("a", DataFile(path, read_options(reading)), "numpy", policy)
    spec = FitSpec(target="y", features=(feature,))
    return site.describe(Opening(job="j", round=1, sites=("a",), spec=spec, analyst="x"), record)


def test_an_open_job_ends_when_the_settings_change(tmp_path):
    path = write("csv", tmp_path)
    _, record = describe(path, AGREED)
    describe(path, AGREED, record)
    with pytest.raises(SplitfitError, match="changed since the job began"):
        describe(path, AGREED | {"recode": {"sex": {1: "M", 2: "F", 3: "F", 9: None}}}, record)


def test_a_site_whose_settings_do_not_fit_tells_others_no_name(tmp_path):
    with pytest.raises(InputError, match='no column "hiv" for --rename') as refused:
        describe(write("csv", tmp_path), {"rename": {"hiv": "sex"}})
    assert "hiv" not in refused.value.shareable


def test_a_policy_goes_by_the_new_names(tmp_path):
    path, loose = write("csv", tmp_path), {"min_rows": 1, "min_level_rows": 1, "min_sites": 1}

    def allowing(name):
        return Policy.of({**loose, "allow_unmasked": True, "columns": [name, "y"]})

    describe(path, AGREED, policy=allowing("sex"))
    for feature in ("sex", "Geschlecht"):
        with pytest.raises(SplitfitError):
            describe(path, AGREED, policy=allowing("Geschlecht"), feature=feature)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The fit ran its fixed rounds")
def test_a_private_fit_sees_the_new_names_and_levels(command):
    male = np.arange(4000) % 2
    pd.DataFrame({"Geschlecht": 1 + male, "y": 1 + 2 * male}).to_csv("a.csv", index=False)
    bounds = {"levels": {"sex": ["F", "M"]}, "ranges": {"y": [0, 4]}}
    model = splitfit.fit("a.csv", "y", epsilon=1000, delta=1e-6, bounds=bounds, **AGREED)
    assert model.predict({"sex": ["F", "M"]}) == pytest.approx([1, 3], abs=0.3)


@pytest.mark.long
def test_three_agents_that_differ_in_names_and_codes_fit_the_pooled_model(tmp_path):
    rng = np.random.default_rng(0)
    x, male = rng.normal(size=240).round(4), rng.random(240) < 0.5
    y = (3 + 2 * x - male + rng.normal(size=240)).round(4)
    words = np.where(male, rng.choice(["man", "boy"], 240), "woman")
    pd.DataFrame({"x": x, "Geschlecht": 1 + male, "y": y})[:80].to_csv(tmp_path / "a", index=False)
    pd.DataFrame({"dose, mg": x, "sex": words, "y": y})[80:160].to_parquet(tmp_path / "b")
    pd.DataFrame({"x": x, "sex": 1 - male, "out": y})[160:].to_csv(tmp_path / "c", index=False)
    (tmp_path / "a.toml").write_text('rename.Geschlecht = "sex"\n[recode.sex]\n1 = "F"\n2 = "M"')
    settings = {
        "a": ["--config", "a.toml"],
        "b": ["--rename", '"dose, mg"=x', "--recode", "sex:man=M,boy=M,woman=F"],
        "c": ["--recode", "sex:0=M,1=F"],
    }
    spec = FitSpec(target="y", features=("x", "sex"))
    with Fleet(tmp_path) as fleet:
        fleet.start_coordinator()
        for name, flags in settings.items():
            environment = {"SPLITFIT_TOKEN": fleet.invite(name)}
            environment |= {"SPLITFIT_RENAME": "out=y"} if name == "c" else {}
            place = "--state", f"{name}-state", "--device", "numpy"
            fleet.start("agent", name, *place, *flags, environment=environment)
        fleet.connect()
        fleet.wait_for_sites(*settings)
        model = fleet.finish(fleet.analyst.submit(spec, list(settings)).id)
    expected = np.linalg.lstsq(np.c_[np.ones(240), x, male], y)[0]
    assert model.fit.rows == 240
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(expected, abs=1e-4)
