"""An agent of the first release refuses what it does not know, but cannot say what that is."""

from splitfit_core.arrays import without_defaults
from splitfit_core.job.declaration import flag
from splitfit_core.job.options import RELEASED_ORDER
from splitfit_core.job.spec import FitSpec

_UNKNOWN_OPTION = "the job uses an option that this agent does not know; upgrade it."


def explained(reason: str, spec: FitSpec) -> str:
    for kind, choice in (("loss", spec.loss), ("method", spec.method)):
        if reason.startswith(f'there is no {kind} "{choice}"'):
            return (
                f'the job uses the {kind} "{choice}", which this agent does not know; upgrade it.'
            )
    newer = [flag(name) for name in without_defaults(spec) if name not in RELEASED_ORDER]
    newer = ["--no-reml" if each == "--reml" else each for each in newer]
    newer = ["splitfit evaluate"] if spec.scored else newer
    if reason == _UNKNOWN_OPTION and newer:
        return f"{reason} The first release has no {', '.join(newer)}."
    return reason
