"""Arguments: the folder of arrays, the solver and its tolerance. Compiling is not timed."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from gglasso.solver import single_admm_solver


def solve(solver: str, tol: float, x: Any, l1: float) -> Any:
    s, run = np.corrcoef(x.T), getattr(single_admm_solver, solver)
    return run(s, l1, np.eye(len(s)), tol=1e-12, rtol=tol)["Theta"]


def main(folder: Path, solver: str, tol: float) -> None:
    x, l1 = np.load(folder / "x.npy"), float(np.load(folder / "l1.npy"))
    solve(solver, tol, x[:50, :20], l1)
    start = time.perf_counter()
    answer = solve(solver, tol, x, l1)
    print(json.dumps({"seconds": time.perf_counter() - start}))
    np.save(folder / "answer", answer)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
