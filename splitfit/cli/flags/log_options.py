"""A daemon's --log-format and --log-level."""

from typing import Annotated

from typer import Option

from splitfit.cli.logs import LogFormat, LogLevel

LogFormatOption = Annotated[
    LogFormat, Option(envvar="SPLITFIT_LOG_FORMAT", help="json writes one object to a line.")
]
LogLevelOption = Annotated[
    LogLevel, Option(envvar="SPLITFIT_LOG_LEVEL", help="The least that is logged.")
]
