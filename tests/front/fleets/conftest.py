import numpy as np
import pytest
import statsmodels.api as sm


@pytest.fixture(scope="session")
def judge():
    """Holds a logistic model to statsmodels' fit of these files' rows."""

    def check(model, files, tolerance=1e-6):
        rows = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
        pooled = sm.Logit(rows[:, -1], sm.add_constant(rows[:, :-1])).fit(disp=0, tol=1e-12)
        assert model.fit.rows == len(rows)
        ours = [model.intercept, *model.coefficients.values()]
        np.testing.assert_allclose(ours, pooled.params, atol=tolerance)

    return check
