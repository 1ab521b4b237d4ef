"""The site's half of the differentially private method. It keeps nothing between rounds."""

import math

from splitfit_agent.methods.private import noise
from splitfit_agent.methods.private.terms import SUMS
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays
from splitfit_core.errors import SplitfitError
from splitfit_core.job.privacy import reply_of
from splitfit_core.job.rounds import Request
from splitfit_core.masking.noise_shares import noise_share, precision_of


def answer(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """The site works out the noise itself, from the options that it agreed to and its policy."""
    spec, query = request.spec, request.query
    share = share_of_the_noise(workspace, request)
    sums = SUMS[query.step](workspace, query.arrays)
    # Any other might round or refuse a reply before the other sites' noise is in it.
    if query.reply != reply_of(len(sums)):
        raise SplitfitError("the request asks for noisy sums in an encoding that is not theirs.")
    if spec.fleet:  # Its keepers add the noise.
        return {}, {"noisy": noise.in_units(sums)}
    return {}, {"noisy": noise.added(sums, math.sqrt(share / precision_of(spec, query.step)))}


def share_of_the_noise(workspace: Workspace, request: Request) -> float:
    """Of the variance that a sum needs."""
    privacy = request.spec.guarantee
    assert privacy is not None
    common = float(request.query.arrays.get("honest", privacy.honest))
    if not 0 <= common <= privacy.honest:
        raise SplitfitError("the request trusts more sites than the job's --honest does.")
    return noise_share(request.spec, len(request.sites), common, workspace.policy.most_honest)
