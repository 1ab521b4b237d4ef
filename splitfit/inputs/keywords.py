"""The keywords that Python's functions take. `make stubs` spells them out for type checkers."""

from typing import TypedDict

from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.job.declaration import options_of
from splitfit_core.job.options import CovarianceOptions, Options, SummaryOptions

_READING = {name: option.takes for name, option in options_of(ReadOptions).items()}
_FITTING = {
    name: option.takes
    for name, option in options_of(Options).items()
    if name not in options_of(CovarianceOptions, SummaryOptions)
}

Reading = TypedDict("Reading", _READING, total=False)
FitOptions = TypedDict("FitOptions", _FITTING | _READING, total=False)
