"""splitfit publish"""

from typing import Annotated

from typer import Option

from splitfit.cli.commands.jobs import Job
from splitfit.cli.flags.state_folder import State, analyst_folder
from splitfit.cli.terminal import tell


def publish(
    job: Job,
    fleet: Annotated[str, Option(metavar="NAME", help="Whose devices get the model.")],
    state: State = None,
) -> None:
    """Send a job's model or network to a fleet's devices. Publish an earlier job to roll back."""
    from splitfit.remote.connection import Connection
    from splitfit_core.results.network import NetworkReport

    with Connection(analyst_folder(state)) as connection:
        status = connection.publish(job, fleet)
        report = connection.result(job).fit
    if report.stopped_short:
        outcome = report.outcome if isinstance(report, NetworkReport) else report.status
        tell(f'warning: The model\'s fit stopped short, with status "{outcome}".')
    tell(
        f'Published job {job} to "{fleet}". Devices that have it: {status.up_to_date:,} of '
        f"{status.enrolled:,}. The others get it when they next check in."
    )
