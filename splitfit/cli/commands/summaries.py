"""splitfit describe, splitfit covariance and splitfit survival"""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from splitfit.cli.flags import placement
from splitfit.cli.flags.declared import Keywords, ReadingFlags, named
from splitfit.cli.flags.values import listed
from splitfit_core.text import as_read


def describe(
    context: Context,
    *,
    files: placement.Files = None,
    columns: Annotated[
        Keywords,
        named(
            features="Show only these columns.",
            drop=None,
            categorical=None,
            by="Give a Table 1, with a column for each of these levels.",
            where=None,
        ),
    ],
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write it as JSON.")] = None,
    csv: placement.Csv = None,
    reading: ReadingFlags,
    policy: placement.PolicyFile = None,
    masking: Annotated[Keywords, named(mask=None)],
    on_agents: placement.OnAgents,
) -> None:
    """Show the columns that all sites have, with pooled summaries, within each site's policy."""
    from splitfit.inputs import summaries

    placement.refuse_idle_options(context)
    # Unlike a fit, a summary refuses an empty --drop.
    columns["drop"] = listed("--drop", context.params["drop"])
    spec = summaries.of_summary(columns | masking)
    if files:
        from splitfit.cli.running import local_fit

        place = placement.OnFiles(device="cpu", policy=policy)
        local_fit.run(spec, files, reading, place, out, csv=csv)
    else:
        from splitfit.cli.running import remote_fit

        remote_fit.run(spec, on_agents, out, csv=csv)


def covariance(
    context: Context,
    *,
    files: placement.Files = None,
    l1: Annotated[float, Option(metavar="X", help="Strength of the penalty. More is sparser.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write the matrix and its edges.")
    ] = None,
    csv: placement.Csv = None,
    options: Annotated[
        Keywords,
        named(
            features="Use only these columns.",
            drop=None,
            where=None,
            standardize="Invert the correlation matrix, and not the covariance.",
            penalize_diagonal=None,
            tol="Stop at this gap for each column.",
            max_iterations=None,
        ),
    ],
    reading: ReadingFlags,
    on_files: placement.OnFiles,
    masking: Annotated[Keywords, named(mask=None)],
    on_agents: placement.OnAgents,
    dropout: Annotated[Keywords, named(min_sites=None)],
    grace: placement.Grace = placement.DEFAULT_GRACE,
) -> None:
    """Find a sparse inverse covariance of the pooled rows, by the graphical lasso."""
    from splitfit.inputs import summaries

    placement.refuse_idle_options(context)
    spec = summaries.of_covariance({"l1": l1} | options | masking | dropout)
    if files:
        from splitfit.cli.running import local_fit

        local_fit.run(spec, files, reading, on_files, out, csv=csv)
    else:
        from splitfit.cli.running import remote_fit

        remote_fit.run(spec, on_agents, out, grace, csv=csv)


def survival(
    context: Context,
    *,
    files: placement.Files = None,
    target: Annotated[str, Option(metavar="COL", help="The time to the event, or to censoring.")],
    options: Annotated[
        Keywords,
        named(
            event=None,
            time_step=None,
            by="Give a curve for each of these levels, and the log-rank test.",
            entry=None,
            positive="The values of --event that mean the event.",
            where=None,
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write it as JSON, for splitfit report.")
    ] = None,
    csv: placement.Csv = None,
    reading: ReadingFlags,
    on_files: placement.OnFiles,
    masking: Annotated[Keywords, named(mask=None)],
    on_agents: placement.OnAgents,
) -> None:
    """Give Kaplan–Meier curves of the pooled rows, with medians and the log-rank test."""
    from splitfit.inputs import summaries

    placement.refuse_idle_options(context)
    spec = summaries.of_survival({"target": as_read(target)} | options | masking)
    if files:
        from splitfit.cli.running import local_fit

        local_fit.run(spec, files, reading, on_files, out, csv=csv)
    else:
        from splitfit.cli.running import remote_fit

        remote_fit.run(spec, on_agents, out, csv=csv)
