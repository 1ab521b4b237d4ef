"""How to read a file. Every command that reads one shares these options."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from splitfit.cli.values import Names, split
from splitfit.text import as_read

if TYPE_CHECKING:
    from splitfit_agent.read_options import ReadOptions

Separator = Annotated[
    str | None,
    Option(
        metavar="NAME",
        envvar="SPLITFIT_SEPARATOR",
        help="comma, semicolon, tab, bar, space, or a character.",
    ),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    Option(envvar="SPLITFIT_DECIMAL", help="The decimal mark, where a column leaves it in doubt."),
]
Encoding = Annotated[
    str | None,
    Option(metavar="NAME", envvar="SPLITFIT_ENCODING", help="The code page, if it is not UTF-8."),
]
Sheet = Annotated[
    str | None, Option(metavar="NAME", envvar="SPLITFIT_SHEET", help="The sheet of a workbook.")
]
Skip = Annotated[
    int | None, Option(metavar="N", envvar="SPLITFIT_SKIP", help="The lines above the header.")
]
Na = Annotated[
    Names, Option(metavar="V,V", envvar="SPLITFIT_NA", help="More marks for a missing value.")
]
Header = Annotated[
    bool, Option(envvar="SPLITFIT_HEADER", help="Without one, the columns are named 1, 2, ...")
]

NAMES = ("separator", "decimal", "encoding", "sheet", "skip", "na", "header")


def given_in(context: Context) -> "ReadOptions":
    from splitfit_agent.read_options import ReadOptions

    given = {name: context.params[name] for name in NAMES}
    given["na"] = tuple(split(list(given["na"] or ())))
    given["sheet"] = given["sheet"] and as_read(given["sheet"])
    return ReadOptions(**given)
