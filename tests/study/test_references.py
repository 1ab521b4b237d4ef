"""The committed values are what R gives, and the harness deals rows as R's scripts do."""

import json
import shutil
import subprocess

import pytest

from study.harness import HERE, agents_on, assert_matches, cut, reference, table

SCRIPTS = sorted((HERE / "references").glob("*.R"))

births = agents_on("birthwt")


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, item in items for at, leaf in leaves(item, (*path, key)).items()}


@pytest.mark.long
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_reference_values_are_current(script, tmp_path):
    fresh = tmp_path / "fresh.json"
    ran = subprocess.run(
        ["Rscript", script.name, fresh], cwd=script.parent, capture_output=True, text=True
    )
    if "there is no package called" in ran.stderr:
        pytest.skip(ran.stderr)
    assert ran.returncode == 0, ran.stderr
    committed = leaves(reference(script.stem))
    for at, value in committed.items():
        if type(value) in (int, float):
            committed[at] = pytest.approx(value, rel=1e-7, abs=1e-10)
    assert leaves(json.loads(fresh.read_text())) == committed


def test_python_and_r_cut_the_same_sites():
    def sizes(sites):
        return {site: len(rows) for site, rows in sites.items()}

    assert sizes(cut(table("birthwt"))) == reference("glm")["sites"]
    assert sizes(cut(table("epil"), "subject")) == reference("glm")["sites_by_subject"]


def test_a_logistic_fit_on_agents_matches_r(births):
    model = births.fit("low", loss="logistic", features=["age", "lwt", "race", "smoke"])
    assert_matches(model, reference("glm")["logistic"])
