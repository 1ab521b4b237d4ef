"""What a site answers in a private network's job. It keeps nothing between rounds.

It works out the noise itself, from the options that it agreed to and its policy.
"""

import logging
import math
import os
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from splitfit_agent.linear.device import Device
from splitfit_agent.methods.network.descent import Gradients, descend
from splitfit_agent.methods.network.learner import Learner
from splitfit_agent.methods.network.private import suitability
from splitfit_agent.methods.network.private.preparing import checked_learner, learner_for
from splitfit_agent.methods.network.private.secret_draws import poisson_sample, with_noise
from splitfit_agent.methods.network.seeding import seeded
from splitfit_agent.methods.private import noise
from splitfit_agent.methods.private.accounts import calibrated
from splitfit_agent.methods.private.steps import share_of_the_noise
from splitfit_agent.policy import Policy
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.coding import Description
from splitfit_core.columns.tensors import MOVING, length
from splitfit_core.errors import SplitfitError
from splitfit_core.job import privacy
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_core.job.training import Training
from splitfit_core.masking.noise_shares import precision_of

log = logging.getLogger(__name__)


def describe(
    factory: object, spec: FitSpec, policy: Policy, device: Device | None = None
) -> Description:
    terms, limit = spec.training, policy.most_honest
    assert terms is not None
    learner = checked_learner(factory, spec, device.torch if device else torch.device("cpu"))
    return Description(
        (),
        tensors=learner.tensors.specs,
        warnings=tuple(suitability.warnings(learner, terms)),
        max_honest=limit if terms.shares_noise and limit < terms.honest else None,
    )


def start(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    # A model that has trained here holds this site's own steps, and no first weights.
    workspace.cache.clear()
    tensors = learner_for(workspace, request.query).tensors
    reply: Arrays = {role: tensors.read(role) for role in MOVING}
    if _terms(request).send_frozen:
        reply["frozen"] = tensors.read("frozen")
    elif "frozen" in request.query.reply:
        raise SplitfitError("it was asked for frozen weights, which the job is not to send.")
    return {}, reply


def count(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    spec = request.spec
    if spec.fleet:
        raise SplitfitError("a device's rows are not counted in a private network's job.")
    _check_encoding(request, privacy.count_reply())
    rows = np.array([learner_for(workspace, request.query).rows * noise.UNIT], object)
    variance = share_of_the_noise(workspace, request) / precision_of(spec, "count")
    multiplier, step = calibrated(spec)
    return {}, {
        "noisy": noise.added(rows, math.sqrt(variance)).reshape(()),
        "noise_multiplier": np.array(multiplier),
        "divergences": np.array(step.divergences),
    }


def train(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    learner = learner_for(workspace, request.query)
    size = length(learner.tensors.specs, "parameters")
    _check_encoding(request, privacy.training_reply(size, on_a_fleet=bool(request.spec.fleet)))
    learner.tensors.write(request.query.arrays)
    # Under a known seed, a row more would change the dropout of those after it.
    with seeded(learner.device, os.urandom(16)):
        if request.spec.fleet:
            return {}, {"noisy": _clipped_move(learner, request)}
        return {}, {"noisy": _noisy_steps(learner, workspace, request)}


def _noisy_steps(learner: Learner, workspace: Workspace, request: Request) -> Array:
    """One step's sum of gradients, in clips, or else the move of several. The tally is last."""
    from splitfit_agent.methods.network.private.row_gradients import RowGradients

    terms = _terms(request)
    if "gradients" not in workspace.cache:
        workspace.cache["gradients"] = RowGradients(learner, terms.clip)
    share = share_of_the_noise(workspace, request)
    deviation = calibrated(request.spec).noise_multiplier * math.sqrt(share)

    def noisy_sum() -> Array:
        rows = poisson_sample(learner.rows, terms.batch_share).tolist()
        return with_noise(workspace.cache["gradients"].summed(rows), deviation)

    if terms.shares_noise:
        return noisy_sum()
    # The site's own count of rows is a secret, so it divides by that of an average site.
    batch = terms.batch_share * float(request.query.arrays["rows"]) / len(request.sites)
    weights, tallies = learner.tensors.trainable(), []

    def gradients() -> Iterator[Tensor]:
        for _ in range(terms.local_steps):
            noisy = noisy_sum()
            tallies.append(noisy[-1])
            mean = torch.from_numpy(noisy[:-1] * (terms.clip / batch))
            runs = torch.split(mean, [each.numel() for each in weights])
            for each, run in zip(weights, runs, strict=True):
                each.grad = run.view(each.shape).to(each)
            yield torch.zeros(())

    move = _move(learner, gradients(), request)
    return np.append(move, sum(tallies))


def _clipped_move(learner: Learner, request: Request) -> Array:
    """In clips, on the lattice of the keepers' noise. The tally is last."""
    terms = _terms(request)
    try:
        move = _move(learner, learner.gradients(terms.local_steps), request) / terms.clip
        if not np.isfinite(move).all():
            raise FloatingPointError("the move is not finite")
    except Exception as error:  # An excuse would tell of the rows, with no noise.
        log.warning("training failed, so this device sends a move of zero", exc_info=error)
        learner.model.zero_grad()
        return np.zeros(length(learner.tensors.specs, "parameters") + 1)
    move /= max(float(np.linalg.norm(move)) / privacy.KEPT_OF_A_CLIP, 1.0)
    on_the_lattice: Array = np.trunc(np.append(move, privacy.TALLY) * noise.UNIT) / noise.UNIT
    return on_the_lattice


def _move(learner: Learner, gradients: Gradients, request: Request) -> Array:
    terms, inputs = _terms(request), request.query.arrays
    rate = float(inputs.get("learning_rate", terms.learning_rate))
    _, move = descend(
        learner, gradients, rate, 0.0, inputs["parameters"], precise=terms.rescales_moves
    )
    return move.astype(np.float64)


def _check_encoding(request: Request, layout: Layout) -> None:
    # Any other might round or refuse a reply before all the noise is in it.
    if request.query.reply != layout:
        raise SplitfitError("the request asks for noisy sums in an encoding that is not theirs.")


def _terms(request: Request) -> Training:
    assert request.spec.training is not None
    return request.spec.training
