"""splitfit inspect"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from splitfit.cli.flags.declared import ReadingFlags
from splitfit.cli.terminal import tell
from splitfit_core.text import aligned


def inspect(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A data file, or a folder or quoted pattern of them.")
    ],
    reading: ReadingFlags,
) -> None:
    """Show how a file is read: its form, and what each column holds. Nothing is sent."""
    from splitfit.inputs.reading import read_options
    from splitfit_agent.files.idle_reading import idle_reading
    from splitfit_agent.files.reading import read_with_form
    from splitfit_agent.setup.inspection import summarise
    from splitfit_agent.tables.sparse_table import SparseTable

    options = read_options(reading)
    table, form = read_with_form(file, options)
    for warning in idle_reading(options, {str(file): table}):
        tell(f"warning: {warning}")
    facts = form | {"rows": str(len(table)), "columns": str(table.width)}
    if isinstance(table, SparseTable):
        facts["columns"] = f"label, and {table.span.first} to {table.span.last}"
    columns = [(name, *summarise(table, name)) for name in dict.fromkeys(table.names)]
    heading = ("column", "read as", "missing", "values")
    print(aligned(list(facts.items())), aligned([heading, *columns]), sep="\n\n")
