"""A secret that a job's sites share and the coordinator lacks, and what they draw from it."""

import hashlib
import math
import os

import numpy as np

from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_core.arrays import Array, Arrays
from splitfit_core.columns.time_grid import Keys, as_keys
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Envelope, Request
from splitfit_core.masking.masks import KEY_BYTES, label

_TOPIC = "secret of the grid"
# A rotation's cost grows as the cube of its rows, so a long grid is rotated in blocks.
_MOST_ROTATED = 256


def deal(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    """The first site draws it, and seals it for each of the others."""
    dealer, *others = request.sites
    if workspace.site != dealer:
        return state, {}
    secret = os.urandom(KEY_BYTES)
    envelopes = [Envelope(dealer, site, _TOPIC, secret) for site in others]
    return state | {"secret": np.frombuffer(secret, np.uint8)}, {}, envelopes


def received(workspace: Workspace, request: Request, state: Arrays) -> tuple[Arrays, bytes]:
    """The state that keeps it, and the secret. That is empty if there is nothing to hide."""
    for envelope in request.query.envelopes:
        if (envelope.sender, envelope.topic) == (request.sites[0], _TOPIC):
            state = state | {"secret": np.frombuffer(envelope.body, np.uint8)}
    if "secret" in state:
        return state, state["secret"].tobytes()
    # With no masks the coordinator reads this site's own sums in any case.
    if workspace.policy.min_level_rows > 1 and request.spec.masks(len(request.sites)):
        raise SplitfitError(f'the letter from site "{request.sites[0]}" did not arrive.')
    return state, b""


def draws(secret: bytes, use: bytes, *shape: int) -> Keys:
    """Of 63 bits each, and the same at every site."""
    stream = hashlib.shake_256(label("grid", secret, use)).digest(8 * math.prod(shape))
    return as_keys(np.frombuffer(stream, "<u8") >> 1).reshape(shape)


def rotated(rows: Array, secret: bytes, use: bytes, *, back: bool = False) -> Array:
    """Q·rows, for a uniform orthogonal Q. That shows rowsᵀ·rows and no more."""
    if not secret:
        return rows
    blocks = np.array_split(rows, math.ceil(len(rows) / _MOST_ROTATED))
    for number, block in enumerate(blocks):
        radii, angles = (draws(secret, label(use, number), 2, len(block), len(block)) + 0.5) / 2**63
        q, r = np.linalg.qr(np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles))
        q *= np.sign(r.diagonal())
        blocks[number] = (q.T if back else q) @ block
    return np.vstack(blocks)
