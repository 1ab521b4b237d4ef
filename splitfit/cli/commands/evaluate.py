"""splitfit evaluate"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from splitfit.cli.flags import placement
from splitfit.cli.flags.declared import Keywords, ReadingFlags, named
from splitfit.cli.terminal import tell


def evaluate(
    context: Context,
    model_path: Annotated[Path, Argument(metavar="MODEL", help="A model that fit wrote.")],
    *,
    files: placement.Files = None,
    rows: Annotated[Keywords, named(where=None)],
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write the scores.")] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write the calibration table, as CSV.")
    ] = None,
    reading: ReadingFlags,
    on_files: placement.OnFiles,
    masking: Annotated[Keywords, named(mask=None)],
    on_agents: placement.OnAgents,
) -> None:
    """Score a saved model on files or at the sites: deviance, RMSE or AUC, and calibration."""
    from splitfit.inputs import summaries
    from splitfit.outputs import result_file
    from splitfit_core.errors import InputError
    from splitfit_core.results.model import ModelResult

    placement.refuse_idle_options(context)
    model = result_file.read(model_path, ModelResult)
    if any(path and result_file.same_place(path, model_path) for path in (out, csv)):
        raise InputError(f'"{model_path}" is the model itself; write the scores to another file.')
    spec = summaries.of_evaluation(model, rows | masking)
    for doubt in summaries.doubts_about(model, spec):
        tell(f"warning: {doubt}")
    if files:
        from splitfit.cli.running import local_fit

        local_fit.run(spec, files, reading, on_files, out, csv=csv)
    else:
        from splitfit.cli.running import remote_fit

        remote_fit.run(spec, on_agents, out, csv=csv)
