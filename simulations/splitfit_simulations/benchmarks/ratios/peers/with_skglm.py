"""Arguments: the folder of arrays, the solver and its tolerance. Compiling is not timed."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from skglm import datafits, penalties, solvers


def solve(name: str, tol: float, x: Any, signs: Any) -> Any:
    l2, datafit = 1 / len(x), datafits.Logistic()
    if name == "LBFGS":
        solver, penalty = solvers.LBFGS(tol=tol, max_iter=1000), penalties.L2(l2)
    else:
        # No coefficient is zero, so the working set may as well start with all.
        solver = getattr(solvers, name)(tol=tol, fit_intercept=False, p0=x.shape[1])
        penalty = penalties.L1_plus_L2(l2, 0.0)
    return solver.solve(x, signs, datafit, penalty)[0]


def main(folder: Path, name: str, tol: float) -> None:
    x, signs = np.load(folder / "x.npy"), 2 * np.load(folder / "y.npy") - 1
    # Coordinate descent wants columns whole. It is given them for nothing.
    order: Any = "C" if name == "LBFGS" else "F"
    x = np.asarray(x, order=order)
    solve(name, tol, np.array(x[:1000], order=order), signs[:1000])
    start = time.perf_counter()
    answer = solve(name, tol, x, signs)
    print(json.dumps({"seconds": time.perf_counter() - start}))
    np.save(folder / "answer", answer)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
