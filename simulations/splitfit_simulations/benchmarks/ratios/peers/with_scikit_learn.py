"""Arguments: the folder of arrays, the solver and its tolerance."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import LogisticRegression, lasso_path


def solve(solver: str, tol: float, given: dict[str, Any]) -> Any:
    if solver == "lasso_path":
        return lasso_path(given["x"], given["y"], alphas=given["strengths"], tol=tol)[1].T
    if solver == "graphical_lasso":
        # With its inner tolerance at the default, the outer one is often never met.
        inner = min(tol / 100, 1e-4)
        s = np.corrcoef(given["x"].T)
        return graphical_lasso(s, float(given["l1"]), tol=tol, enet_tol=inner)[1]
    model = LogisticRegression(solver=solver, tol=tol, fit_intercept=False, max_iter=1000)
    return model.fit(given["x"], given["y"]).coef_[0]


def main(folder: Path, solver: str, tol: float) -> None:
    given = {file.stem: np.load(file) for file in folder.glob("*.npy")}
    start = time.perf_counter()
    answer = solve(solver, tol, given)
    print(json.dumps({"seconds": time.perf_counter() - start}))
    np.save(folder / "answer", answer)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
