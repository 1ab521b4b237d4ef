"""What a job ends with."""

import msgspec

from splitfit_core.results.clearing import ClearingResult
from splitfit_core.results.evaluation import Evaluation
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult, metadata_in
from splitfit_core.results.precision import Precision
from splitfit_core.results.solution import SolutionResult
from splitfit_core.results.summary import Summary
from splitfit_core.results.survival import Survival

Result = (
    ModelResult
    | Precision
    | ClearingResult
    | SolutionResult
    | NetworkResult
    | Summary
    | Evaluation
    | Survival
)

KINDS: dict[str, type[Result]] = {
    "model": ModelResult,
    "precision": Precision,
    "clearing": ClearingResult,
    "solution": SolutionResult,
    "network": NetworkResult,
    "summary": Summary,
    "survival": Survival,
    "evaluation": Evaluation,
}
"""These names are stored and sent."""


def kind_of(result: Result) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(result, kind))


def kind_in(data: bytes) -> str:
    """What a file says that it holds. A model's has no marker."""
    if "splitfit_format" in metadata_in(data):
        return "network"
    try:
        return msgspec.json.decode(data, type=_Marked).kind
    except (msgspec.DecodeError, UnicodeDecodeError):
        return "model"


class _Marked(msgspec.Struct):
    kind: str
