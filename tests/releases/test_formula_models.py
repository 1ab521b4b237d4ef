"""The released reader refuses a model whose columns it would misread, and reads the others."""

import subprocess

import pytest

import splitfit
from releases.processes import Release
from study.harness import cut, table


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A site effect")
def test_the_released_reader_is_right_or_refuses(released_source, tmp_path):
    rows = table("birthwt")[["bwt", "age", "race"]]
    rows.to_csv(tmp_path / "new.csv", index=False)

    def as_released(**options):
        model = splitfit.fit(cut(rows), "bwt", **options)
        model.save(tmp_path / "model.json")
        arguments = "predict", tmp_path / "model.json", tmp_path / "new.csv"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with Release(released_source).start("splitfit", *arguments, **pipes) as process:
            return model, *process.communicate(timeout=120)

    for options in ({"formula": "bwt ~ age * race"}, {"site_effects": True}):
        _, out, err = as_released(**options)
        assert not out
        assert "has format 3; upgrade" in err
    model, out, _ = as_released(reference={"race": "white"})
    assert list(map(float, out.split()[1:])) == pytest.approx(model.predict(rows))
