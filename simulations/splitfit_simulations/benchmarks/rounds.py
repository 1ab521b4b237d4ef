"""Rounds to a certified gap on the public cases.

The arguments are the folder that holds them, and a device if it is not "cpu".
"""

import sys
from pathlib import Path

from msgspec.structs import replace

from splitfit_coordinator.methods.admm.plan import LARGEST_HESSIAN
from splitfit_core.job.losses import LOSSES
from splitfit_simulations.cases import CASES
from splitfit_simulations.fits import fit_here


def main(folder: Path, device: str = "cpu") -> None:
    print("| Case | Sites | Rows | Rounds | Relative gap | `--no-polish` | `--metric diagonal` |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, case in CASES.items():
        tables, tol = case.load(folder), 1e-6 if LOSSES[case.spec.loss].smooth else 1e-4
        specs = (
            case.spec,
            replace(case.spec, polish=False, tol=tol),
            replace(case.spec, metric="diagonal", tol=tol, max_rounds=300),
        )
        # ADMM alone takes many minutes on wide data.
        tried = specs[:1] if max(t.width for t in tables.values()) > LARGEST_HESSIAN else specs
        fits = [fit_here(spec, tables, device).fit for spec in tried]
        rounds = [f"over {fit.rounds}" if fit.stopped_short else str(fit.rounds) for fit in fits]
        rounds += ["not run"] * (len(specs) - len(tried))
        fit = fits[0]
        gap = "none" if fit.gap is None else f"{fit.gap / abs(case.optimum):.0e}"
        cells = [name, str(fit.sites), f"{fit.rows:,}", rounds[0], gap, *rounds[1:]]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
