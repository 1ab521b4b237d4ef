"""splitfit fit"""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from splitfit.cli.flags import placement
from splitfit.cli.flags.declared import Keywords, ReadingFlags, flags
from splitfit.cli.flags.values import typed_flags
from splitfit.cli.terminal import tell
from splitfit_core.job import options as concerns
from splitfit_core.text import as_read


def fit(
    context: Context,
    *,
    files: placement.Files = None,
    target: Annotated[
        str | None,
        Option(metavar="COL", help="The column to predict. A formula or LIBSVM data needs none."),
    ] = None,
    study: Annotated[
        Keywords, flags(concerns.StudyOptions, concerns.SurvivalOptions, concerns.RandomOptions)
    ],
    model: Annotated[
        Keywords, flags(concerns.LossOptions, concerns.PenaltyOptions, concerns.InferenceOptions)
    ],
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write the model.")] = None,
    csv: placement.Csv = None,
    columns: Annotated[Keywords, flags(concerns.ColumnOptions)],
    reading: ReadingFlags,
    on_files: placement.OnFiles,
    solving: Annotated[Keywords, flags(concerns.PrivacyOptions, concerns.MethodOptions)],
    on_agents: placement.OnAgents,
    dropout: Annotated[Keywords, flags(concerns.DropoutOptions, concerns.FleetOptions)],
    grace: placement.Grace = placement.DEFAULT_GRACE,
) -> None:
    """Fit the model that pooling the files, or the enrolled agents' data, would give."""
    from splitfit.inputs.idle_options import idle_options
    from splitfit.inputs.options import spec_of

    placement.refuse_idle_options(context)
    typed = typed_flags(context)
    options = study | model | columns | solving | dropout
    chosen = {name: value for name, value in options.items() if name in typed}
    spec = spec_of(None if target is None else as_read(target), chosen)
    for warning in idle_options({name: context.params[name] for name in typed}, spec):
        tell(f"warning: {warning}")
    if files:
        from splitfit.cli.running import local_fit

        local_fit.run(
            spec,
            files,
            reading,
            on_files,
            out,
            lacks_target=target is None and spec.formula is None,
            csv=csv,
        )
    else:
        from splitfit.cli.running import remote_fit

        remote_fit.run(spec, on_agents, out, grace, csv=csv)
