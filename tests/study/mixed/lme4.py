"""Holds a model to what `mixed`, in lme4.R, says of the same rows."""

import pytest

from study.harness import INTERCEPT


def assert_matches(model, expected):
    inference, errors = model.inference, expected["errors"]
    assert (model.fit.status, model.fit.gap) == ("converged", None)
    assert model.fit.rounds <= 30
    assert (model.fit.rows, inference.groups) == (expected["rows"], expected["groups"])
    assert inference.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-9)
    assert inference.aic == pytest.approx(expected["aic"], rel=1e-9)
    terms = {term.column or INTERCEPT: term for term in inference.terms}
    assert {name: term.standard_error for name, term in terms.items()} == pytest.approx(
        errors, rel=2e-3
    )
    for name, estimate in expected["estimates"].items():
        assert terms[name].estimate == pytest.approx(estimate, abs=1e-3 * errors[name]), name
    scale = expected["residual_sd"] or 1
    assert inference.random_sd == pytest.approx(expected["random_sd"], rel=1e-3, abs=1e-5 * scale)
    residual_sd = expected["residual_sd"]
    assert inference.residual_sd == (residual_sd and pytest.approx(residual_sd, rel=1e-5))
