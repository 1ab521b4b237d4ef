"""What a site answers. Its one lasting state is the dual u:

    x ≈ argmin f(x) + (ρ/2)‖x − z + u‖², by a few steps from z,    u ← u + x − z

FedAvg has ρ = 0 and no u.
"""

import logging

import numpy as np
import torch

from splitfit_agent.linear.device import Device
from splitfit_agent.methods.network import checks
from splitfit_agent.methods.network.batches import too_few
from splitfit_agent.methods.network.descent import descend
from splitfit_agent.methods.network.learner import Learner
from splitfit_agent.methods.network.rounding import encode
from splitfit_agent.methods.network.seeding import seeded
from splitfit_agent.policy import Policy
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Arrays, digest
from splitfit_core.columns.coding import Description
from splitfit_core.columns.tensors import MOVING, length, stamp
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import DIVERGED_MOVE

_TRIALS = 20

log = logging.getLogger(__name__)


def describe(
    factory: object, spec: FitSpec, policy: Policy, device: Device | None = None
) -> Description:
    assert spec.training is not None
    cpu = torch.device("cpu")
    learner = Learner(factory, spec, device.torch if device else cpu, policy.min_rows)
    if learner.rows or not learner.problems:
        policy.check_rows(learner.rows, 0)
    warnings = checks.check(learner, spec)
    for warning in warnings:
        log.info("%s", warning)
    with seeded(cpu, 0):
        held_out = learner.holds_out_enough()
        # Draws with replacement may fall short in one round and not in another.
        joins = any(learner.joins_batches(spec.training.local_steps) for _ in range(_TRIALS))
    if joins:
        log.warning("batches are joined until each has the %d rows of min_rows", policy.min_rows)
    return Description(
        (),
        tensors=learner.tensors.specs,
        held_out=held_out,
        withholds=learner.held_out_rows is not None and not held_out,
        joins_batches=joins,
        warnings=warnings,
    )


def start(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    # A model that has trained here holds this site's own steps, and no first weights.
    if state:
        raise SplitfitError("it was asked to start a job that has started.")
    workspace.cache.clear()
    learner = _learner(workspace, request, state)
    reply: Arrays = {role: learner.tensors.read(role) for role in MOVING}
    reply["rows"] = np.array(float(learner.rows))
    assert request.spec.training is not None
    if request.spec.training.send_frozen:
        reply["frozen"] = learner.tensors.read("frozen")
    elif "frozen" in request.query.reply:
        raise SplitfitError("it was asked for frozen weights, which the job is not to send.")
    return {"task": _fingerprint(learner)}, reply


def train(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    learner, inputs, terms = (
        _learner(workspace, request, state),
        request.query.arrays,
        request.spec.training,
    )
    assert terms is not None
    rho, u = 0.0 if terms.fedavg else float(inputs["rho"]), state.get("dual", np.float32(0))
    rate = float(inputs.get("learning_rate", terms.learning_rate))
    # ρ grows as the rate falls, and the dual is stored at the scale of the full rate.
    factor, precise = rate / terms.learning_rate, terms.rescales_moves
    anchor = inputs["parameters"] - np.multiply(
        u, factor, dtype=np.float64 if precise else np.float32
    )
    draw = _draw(workspace, request, state)
    learner.tensors.write(inputs)
    with seeded(workspace.device.torch, *draw):
        gradients = learner.gradients(terms.local_steps)
        loss, move = descend(learner, gradients, rate, rho / factor, anchor, precise=precise)
    moves: Arrays = {role: learner.tensors.read(role) - inputs[role] for role in MOVING[1:]}
    moves["parameters"] = move
    distance = float(torch.from_numpy(moves["parameters"]).norm())
    if not (np.isfinite(loss) and distance < DIVERGED_MOVE):
        if "overflows" in (layout := request.query.reply):
            return state, {each.name: np.broadcast_to(np.nan, each.shape) for each in layout.fields}
        raise InputError("training diverged; lower the learning rate, or check its rows for NaN.")
    share = learner.rows / float(inputs["rows"])
    sent = encode(request.query, learner.tensors.specs, moves.pop("parameters"), share, state, draw)
    if not terms.fedavg:
        state = state | {"dual": u + sent.move / factor} | sent.unsent
    moves |= {"share": np.array(1.0), "loss": np.array(loss), "spread": np.array(distance**2)}
    return state, {name: share * value for name, value in moves.items()} | sent.fields


def evaluate(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    learner = _learner(workspace, request, state)
    learner.tensors.write(request.query.arrays)
    with seeded(workspace.device.torch, *_draw(workspace, request, state)):
        scores, layout = learner.score(), request.query.reply
    if scores is None:
        if "overflows" not in layout:
            raise too_few("the scores would come from", workspace.policy.min_rows)
        # This spoils the whole sum, where zeros would show the other sites' scores.
        scores = {field.name: np.nan for field in layout.fields}
    assert request.spec.training is not None
    if request.spec.training.scores_every:
        state = state | {"scorings": np.array(state.get("scorings", 0) + 1)}
    return state, {name: np.array(value) for name, value in scores.items()}


def _learner(workspace: Workspace, request: Request, state: Arrays) -> Learner:
    if "learner" not in workspace.cache:
        policy = workspace.policy
        device = workspace.device.torch
        made = Learner(workspace.installed, workspace.spec, device, policy.min_rows)
        if made.problems:
            raise checks.as_one([*map(InputError, made.problems)])
        policy.check_rows(made.rows, length(made.tensors.specs, "parameters"))
        if "task" in state and not np.array_equal(state["task"], _fingerprint(made)):
            raise SplitfitError(
                "its model or its count of rows has changed since the job began; submit it again."
            )
        workspace.cache["learner"] = made
    learner: Learner = workspace.cache["learner"]
    # The factory has been called again since the site was described, if it ever was.
    agreed = request.query.arrays.get("model")
    if agreed is not None and not np.array_equal(agreed, stamp(learner.tensors.specs)):
        raise InputError(
            "its model differs from the job's in a tensor's name, shape, type or frozen values."
        )
    return learner


def _fingerprint(learner: Learner) -> np.typing.NDArray[np.uint8]:
    return np.frombuffer(digest(learner.tensors.specs, learner.rows), np.uint8)


def _draw(workspace: Workspace, request: Request, state: Arrays) -> tuple[object, ...]:
    """Rounds of scoring do not count, so that they do not change the batches."""
    assert request.spec.training is not None
    seed = request.spec.training.seed
    return (
        request.job if seed is None else seed,
        workspace.site,
        request.round - int(state.get("scorings", 0)),
    )
