import cvxpy as cp
import numpy as np
import pytest

from pooled import CVXPY_LOSSES, generate
from splitfit_agent.linear.design import Design
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.losses import built_in_loss
from splitfit_agent.linear.x_update import normal_equations, x_update
from splitfit_core.job import losses
from splitfit_core.job.spec import FitSpec


@pytest.mark.parametrize("loss", [name for name in CVXPY_LOSSES if name != "multinomial"])
@pytest.mark.parametrize("solver", ["full", "diagonal", "inversion lemma", "conjugate gradients"])
def test_x_update_is_cvxpys(loss, solver, monkeypatch, tensor):
    if solver == "conjugate gradients":
        monkeypatch.setattr(normal_equations, "LARGEST_FACTOR", 0)
    data = generate(0, loss, rows=8 if solver == "inversion lemma" else 60, columns=12)
    rng = np.random.default_rng(1)
    z, y = 0.1 * rng.normal(size=(2, 13))
    root = rng.normal(0, 0.1, (30, 13)) if solver == "full" else np.diag(rng.uniform(0.2, 1, 13))
    metric = root.T @ root if solver == "full" else np.diag(root) ** 2

    design = Design(tensor(data.x), intercept=True)
    problem = LocalProblem(
        design,
        tensor(data.y),
        built_in_loss(FitSpec(target="y", loss=loss)),
        losses.LOSSES[loss],
        tensor(np.full(len(data.y), 0.01)),
    )
    ours, _ = x_update(problem, *map(tensor, (metric, z, y)), accuracy=1e-12)

    x = cp.Variable(13)
    local = cp.sum(CVXPY_LOSSES[loss](x[0] + data.x @ x[1:], data.y)) / 100
    objective = cp.Minimize(local + y @ x + cp.sum_squares(root @ (x - z)) / 2)
    cp.Problem(objective).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    np.testing.assert_allclose(ours, x.value, atol=2e-5)
