"""Which spans of time hold enough rows over all sites, with no count opened.

The usual pooled count shows a small count to the coordinator, and on a fine grid that is a
patient's time. So for a span with c rows in all, the sites sum r·(c − j) modulo a prime for each j
under the limit. They draw the factors r and the order from a secret that the coordinator lacks.
One sum is 0 if c is under the limit, whatever c is, and the others are uniform.
`splitfit_coordinator.methods.time_grid.search` reads them.
"""

import hashlib
import os

import numpy as np

from splitfit_agent.methods.time_grid.placing import flag, placed
from splitfit_agent.policy import PolicyError
from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_core.arrays import Array, Arrays, digest
from splitfit_core.columns.time_grid import PRIME, SPAN, Keys, as_keys, fewest_rows
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Envelope, Request
from splitfit_core.masking.masks import KEY_BYTES, label

_TOPIC = "secret of the grid"


def deal(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    """The first site draws the secret, and seals it for each of the others."""
    dealer, *others = request.sites
    if workspace.site != dealer:
        return state, {}
    secret = os.urandom(KEY_BYTES)
    envelopes = [Envelope(dealer, site, _TOPIC, secret) for site in others]
    return state | {"secret": np.frombuffer(secret, np.uint8)}, {}, envelopes


def answer(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    spec, query, limit = request.spec, request.query, workspace.policy.min_level_rows
    for envelope in query.envelopes:
        if (envelope.sender, envelope.topic) == (request.sites[0], _TOPIC):
            state = state | {"secret": np.frombuffer(envelope.body, np.uint8)}
    # With no masks the coordinator reads this site's own counts in any case.
    if "secret" not in state and limit > 1 and spec.masks(len(request.sites)):
        raise SplitfitError(f'the letter from site "{request.sites[0]}" did not arrive.')
    secret = state["secret"].tobytes() if "secret" in state else b""
    rows, values = placed(workspace, spec.time_step, spec.by), {}
    for field in query.reply.fields:
        kind, (_, fewest) = field.name, field.shape
        if fewest < fewest_rows(kind, limit):
            raise PolicyError.of("min_level_rows", "it was asked about too few rows in a step")
        spans = _checked(query.arrays[kind])
        ends = np.searchsorted(np.sort(rows.of_kind(kind, counted=True)), spans)
        # No factor may serve twice, or the ratio of two sums would be that of two counts.
        seed = label("grid", secret, request.round, kind, digest(query.arrays, query.reply))
        first = workspace.site == request.sites[0]
        values[kind] = _blinded(as_keys(ends[:, 1] - ends[:, 0]), fewest, seed, first=first)
    return state, values


def strays(workspace: Workspace, request: Request, state: Arrays) -> Taken:
    """Whether any row is outside the steps that hold enough of its kind."""
    rows = placed(workspace, request.spec.time_step, request.spec.by)
    kinds = request.query.arrays.items()
    found = any(not np.isin(rows.of_kind(kind), as_keys(steps)).all() for kind, steps in kinds)
    return state, {"strays": flag(found)}


def _checked(given: Array) -> Keys:
    """Halves of halves only. Spans that ended anywhere could be slid along to find each time."""
    spans = as_keys(given)
    starts, widths = spans[:, 0], spans[:, 1] - spans[:, 0]
    if ((widths < 1) | (widths > SPAN) | ((widths | starts) & (widths - 1) != 0)).any():
        raise SplitfitError("it was asked about a span of time that is not on the grid.")
    return spans


def _blinded(counts: Keys, fewest: int, seed: bytes, *, first: bool) -> Array:
    """This site's terms. The first site takes away each j."""
    shape = len(counts), fewest
    stream = hashlib.shake_256(seed).digest(8 * len(counts) * (fewest + 1))
    draws = as_keys(np.frombuffer(stream, "<u8") >> 1).reshape(-1, fewest + 1)
    factors = 1 + draws[:, 1:] % (PRIME - 1)
    tested = (np.arange(fewest) + draws[:, :1] % fewest) % fewest
    terms = factors * ((counts[:, None] - first * tested) % PRIME) % PRIME
    # The sum is not taken modulo the prime, and its carries would tell which sites have rows.
    padding = np.frombuffer(os.urandom(2 * terms.size), "<u2").reshape(shape)
    return np.asarray(terms + PRIME * as_keys(padding), float)
