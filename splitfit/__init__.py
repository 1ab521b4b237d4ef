"""Fit one model to data that stays where it is.

Names are imported when they are first used, so that `import splitfit` costs nothing.
"""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from splitfit.api import connect as connect
    from splitfit.api import covariance as covariance
    from splitfit.api import describe as describe
    from splitfit.api import evaluate as evaluate
    from splitfit.api import fit as fit
    from splitfit.api import survival as survival
    from splitfit.estimators import FederatedClassifier as FederatedClassifier
    from splitfit.estimators import FederatedRegressor as FederatedRegressor
    from splitfit.extensions import add_loss as add_loss
    from splitfit.extensions import add_penalty as add_penalty
    from splitfit.model import Model as Model
    from splitfit.model import compare as compare
    from splitfit.outputs.convergence import ConvergenceWarning as ConvergenceWarning
    from splitfit.remote.approving import approve as approve
    from splitfit.remote.approving import deny as deny
    from splitfit.remote.approving import pending as pending
    from splitfit.remote.serving import serve as serve
    from splitfit_core.errors import InputError as InputError
    from splitfit_core.errors import SplitfitError as SplitfitError

# polars only warns of a CPU that it cannot run on, and then dies of an illegal instruction.
warnings.filterwarnings("error", "Missing required CPU features", RuntimeWarning, "polars")

_HOMES = {
    "ConvergenceWarning": "splitfit.outputs.convergence",
    "FederatedClassifier": "splitfit.estimators",
    "FederatedRegressor": "splitfit.estimators",
    "InputError": "splitfit_core.errors",
    "Model": "splitfit.model",
    "SplitfitError": "splitfit_core.errors",
    "add_loss": "splitfit.extensions",
    "add_penalty": "splitfit.extensions",
    "approve": "splitfit.remote.approving",
    "compare": "splitfit.model",
    "connect": "splitfit.api",
    "covariance": "splitfit.api",
    "deny": "splitfit.remote.approving",
    "describe": "splitfit.api",
    "evaluate": "splitfit.api",
    "fit": "splitfit.api",
    "pending": "splitfit.remote.approving",
    "serve": "splitfit.remote.serving",
    "survival": "splitfit.api",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'splitfit' has no attribute '{name}'")
        from splitfit_core.libraries import is_full, needs_full

        if _HOMES[name] in ("splitfit.api", "splitfit.estimators") and not is_full():
            raise needs_full(f"splitfit.{name}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
