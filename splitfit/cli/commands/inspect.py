"""splitfit inspect"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from splitfit.cli.flags.declared import ReadingFlags
from splitfit.cli.flags.values import typed_flags
from splitfit.cli.terminal import tell
from splitfit_core.errors import InputError
from splitfit_core.job.declaration import flag
from splitfit_core.text import aligned


def inspect(
    context: Context,
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A data file, folder or quoted pattern, or a network."),
    ],
    reading: ReadingFlags,
) -> None:
    """Show how a file is read: its form, and what each column holds. Nothing is sent."""
    from splitfit.inputs.reading import read_options
    from splitfit_agent.files.databases.database import refuse_as_a_file
    from splitfit_agent.files.idle_reading import idle_reading
    from splitfit_agent.files.reading import read_with_form
    from splitfit_agent.setup.inspection import summarise
    from splitfit_agent.tables.sparse_table import SparseTable

    refuse_as_a_file(file)
    if _holds_network(file):
        for name in sorted(typed_flags(context) & reading.keys()):
            raise InputError(f'{flag(name)} is for a data file, and "{file}" holds a network.')
        _show_network(file)
        return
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


def _holds_network(file: Path) -> bool:
    # After the readers: polars can name an old CPU's fault, where NumPy's BLAS may just die of it.
    from splitfit.outputs import result_file

    return result_file.holds_network(file)


def _show_network(file: Path) -> None:
    from splitfit.outputs import network_text, result_file
    from splitfit_core.results.network import NetworkResult

    network = result_file.read(file, NetworkResult)
    for warning in network.fit.warnings:
        tell(f"warning: {warning}")
    print(network_text.summary(network), network_text.tensors(network), sep="\n\n")
