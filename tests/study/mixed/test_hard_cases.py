"""Seeded tables that no public one resembles, against lme4 where R is installed."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import special

import splitfit
from study.harness import HERE, cut
from study.mixed.lme4 import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The loss, the groups and their largest size, their SD, the intercept and the slope.
CASES = {
    "squared, huge variance": ("squared", 40, 6, 300.0, 0, 1),
    "squared, tiny variance": ("squared", 30, 600, 0.04, 0, 1),
    "squared, no variance": ("squared", 200, 3, 0.0, 0, 1),
    "squared, close fit": ("squared", 4, 50, 2.0, 1e4, 1e3),
    "logistic, large variance": ("logistic", 120, 5, 5.0, 0, 1),
    "logistic, tiny variance": ("logistic", 10, 600, 0.1, 0, 0.5),
    "logistic, rare": ("logistic", 30, 100, 1.5, -5, 1),
    "logistic, steep": ("logistic", 50, 20, 1.0, 0, 6),
    "poisson, large variance": ("poisson", 60, 5, 3.0, 0, 0.5),
    "poisson, large counts": ("poisson", 8, 200, 0.02, 7, 0.3),
    "poisson, single rows": ("poisson", 200, 1, 0.7, 1, 1.5),
    "poisson, rare": ("poisson", 100, 10, 1.0, -3, 0.5),
}
SCRIPT = """
source("../common.R")
source("lme4.R")
fits <- lapply(split(read.csv(commandArgs(TRUE)[2]), ~case), function(rows) {
  formula <- y ~ x + w + (1 | group)
  if (rows$loss[1] == "squared") return(linear_mixed(formula, rows))
  general_mixed(formula, rows, if (rows$loss[1] == "poisson") poisson else binomial)
})
save_reference("", fits)
"""


def drawn(case, seed=0):
    """`w` is constant within groups."""
    loss, groups, largest, sd, intercept, slope = CASES[case]
    random = np.random.default_rng([seed, list(CASES).index(case)])
    group = np.repeat(np.arange(groups), random.integers(1, largest + 1, groups))
    x, (w, u) = random.normal(size=len(group)), random.normal(size=(2, groups))[:, group]
    e = intercept + slope * x + 0.3 * w + sd * u
    if loss == "squared":
        y = random.normal(e)
    else:
        y = random.poisson(np.exp(e)) if loss == "poisson" else random.binomial(1, special.expit(e))
    return pd.DataFrame({"case": case, "loss": loss, "group": group, "x": x, "w": w, "y": y})


def fitted(rows, **options):
    sites, loss = cut(rows, "group"), rows.loss[0]
    return splitfit.fit(sites, formula="y ~ x + w + (1 | group)", loss=loss, **options)


@pytest.fixture(scope="module")
def by_lme4(tmp_path_factory):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("lme4")
    script, fits, rows = (folder / name for name in ("fit.R", "fits.json", "rows.csv"))
    script.write_text(SCRIPT)
    pd.concat(map(drawn, CASES)).to_csv(rows, index=False)
    command = ["Rscript", script, fits, rows]
    ran = subprocess.run(command, cwd=HERE / "mixed", capture_output=True, text=True)
    if "there is no package called" in ran.stderr:
        pytest.skip(ran.stderr)
    assert ran.returncode == 0, ran.stderr
    return json.loads(fits.read_text())


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_it_matches_lme4(case, by_lme4):
    assert_matches(fitted(drawn(case)), by_lme4[case])


@pytest.mark.parametrize("case", ["squared, huge variance", "logistic, steep", "poisson, rare"])
def test_columns_far_from_zero_and_nearly_collinear_change_only_the_coefficients(case):
    """lme4's own errors fail on these, so the judge is the fit that it has agreed with."""
    rows = drawn(case)
    # With few binary digits, the columns are moved with no rounding.
    rows[["x", "w"]] = (rows[["x", "w"]] * 64).round() / 64
    moved = rows.assign(x=1e6 + rows.x, w=(rows.x + rows.w / 2**14) / 2**10 - 5)
    near, far = (fitted(each, reml=rows.loss[0] != "squared").inference for each in (rows, moved))
    assert far.log_likelihood == pytest.approx(near.log_likelihood, rel=1e-9)
    assert far.random_sd == pytest.approx(near.random_sd, rel=1e-4)
    assert far.terms[-1].statistic == pytest.approx(near.terms[-1].statistic, abs=1e-4)
