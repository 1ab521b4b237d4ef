"""What a site does in each kind of round. Block b's laps begin at site b mod p, of p sites."""

import math

import numpy as np

from splitfit_agent.linear.backend import quiet
from splitfit_agent.methods.admm import certificate
from splitfit_agent.methods.admm.steps import as_arrays
from splitfit_agent.methods.dso import proximal, published
from splitfit_agent.methods.dso.block import CoefficientBlock
from splitfit_agent.methods.dso.tiles import Tiling, masses, with_ones
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.arrays import Array, Arrays, from_bytes, to_bytes
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Envelope, Request


def survey(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    factors, intercept = request.query.arrays["factors"], request.spec.intercept
    x = with_ones(workspace.rows_scaled_by(factors[1:]).x, intercept)
    counts = np.bincount(x.columns, minlength=len(factors))
    return {}, {"counts": counts, "masses": masses(x.columns, x.values, len(factors)) * factors}


def start(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """Keeps what the first laps need. A block is made at its first visit."""
    inputs, spec, sites = request.query.arrays, request.spec, len(request.sites)
    state = {name: inputs[name] for name in ("scales", "blocks", "target_centre")}
    workspace.cache.pop("tiling", None)
    tiling = _tiling(workspace, state)
    state |= published.start(spec.loss, tiling) if spec.step else proximal.start(tiling)
    state["checked_duals"] = np.zeros(len(tiling.y))
    blocks = len(tiling.tiles)
    for number in range(request.sites.index(workspace.site), blocks, sites):
        l1, l2, sizes = (inputs[name][number::blocks].copy() for name in ("l1", "l2", "sizes"))
        zeros = np.zeros(len(sizes))
        state[f"held/{number}"] = _stored(CoefficientBlock(number, 0, l1, l2, sizes, zeros, zeros))
    return state, {}


@quiet
def visit(
    workspace: Workspace, request: Request, state: Arrays
) -> tuple[Arrays, Arrays, list[Envelope]]:
    """Updates the block whose turn it is, and passes it on."""
    spec, sites, state = request.spec, request.sites, dict(state)
    tiling, place = _tiling(workspace, state), sites.index(workspace.site)
    block = _take_block(request, state, place)
    if spec.step:
        step = spec.step / math.sqrt(1 + block.visits // len(sites))
        changed, block = published.visit(spec.loss, tiling, state, block, step)
    else:
        inputs = request.query.arrays
        balance, relaxation = float(inputs["balance"]), float(inputs["relaxation"])
        changed, block = proximal.visit(spec.loss, tiling, state, block, balance, relaxation)
    state |= changed
    if block.visits % len(sites) == 0:
        w = block.centres if spec.step else proximal.coefficients(block, balance)
        state[f"finished/{block.number}"] = w
    if len(sites) == 1:
        return state | {f"held/{block.number}": _stored(block)}, {}, []
    following = sites[(place + 1) % len(sites)]
    envelope = Envelope(workspace.site, following, f"block {block.number}", to_bytes(block))
    return state, {}, [envelope]


def gather(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """The blocks whose laps end here, and zeros elsewhere."""
    w, blocks = np.zeros(len(state["scales"])), int(state["blocks"])
    for number in range(blocks):
        w[number::blocks] = state.get(f"finished/{number}", 0.0)
    return state, {"w": w}


@quiet
def check(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, Arrays]:
    """The loss at z, the sums that bound the optimum, and how far θ moved since the last check."""
    inputs, spec, tiling = request.query.arrays, request.spec, _tiling(workspace, state)
    if spec.step:
        theta: Array = state["duals"]
    else:
        theta = proximal.duals(spec.loss, tiling, state, float(inputs["balance"]))
    problem = workspace.problem(inputs)
    point = problem.tensors({"z": inputs["z"], "theta": theta})
    loss = problem.total(problem.loss.value(problem.predictor(point["z"]), problem.y))
    values = as_arrays({"loss": loss, **certificate.terms(problem, point["theta"])})
    values["dual_travel"] = np.array(tiling.row_masses @ (theta - state["checked_duals"]) ** 2)
    return state | {"checked_duals": theta}, values


def _tiling(workspace: Workspace, state: Arrays) -> Tiling:
    if "tiling" not in workspace.cache:
        rows = workspace.rows()
        x, y = with_ones(rows.x, workspace.spec.intercept), rows.y - state["target_centre"]
        workspace.cache["tiling"] = Tiling.of(x, y, state["scales"], int(state["blocks"]))
    tiling: Tiling = workspace.cache["tiling"]
    return tiling


def _take_block(request: Request, state: Arrays, place: int) -> CoefficientBlock:
    """Blocks come in a fixed order, so one that is lost, repeated or out of turn is noticed."""
    sites, blocks, turn = len(request.sites), int(state["blocks"]), int(state.get("turn", 0))
    visits, among_own = divmod(turn, blocks // sites)
    number = (place - visits) % sites + among_own * sites
    state["turn"] = np.array(turn + 1)
    held, envelopes = state.pop(f"held/{number}", None), request.query.envelopes
    bodies = [envelope.body for envelope in envelopes] if held is None else [held.tobytes()]
    arrived = [from_bytes(body, CoefficientBlock) for body in bodies]
    if [(block.number, block.visits) for block in arrived] != [(number, visits)]:
        raise SplitfitError(f"it was not handed block {number}, whose turn it is.")
    return arrived[0]


def _stored(block: CoefficientBlock) -> np.typing.NDArray[np.uint8]:
    return np.frombuffer(to_bytes(block), np.uint8)
