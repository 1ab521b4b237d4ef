"""The arguments name the modules to run. With none, all run."""

import sys
from importlib import import_module

from splitfit_simulations.benchmarks.ratios.ratio import HEADER

MEASURES = (
    "wire",
    "logistic",
    "lasso_path",
    "graphical_lasso",
    "cox",
    "growth",
    "memory",
    "footprint",
    "back_ends",
)
"""Each module's `ratios` yields its lines of the table."""


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in MEASURES]:
        sys.exit(f"there is no measure {unknown[0]}; choose from {', '.join(MEASURES)}.")
    print(HEADER, flush=True)
    for name in names or MEASURES:
        for ratio in import_module(f"{__package__}.{name}").ratios():
            print(ratio, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
