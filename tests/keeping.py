"""Devices and keepers with real keys and certificates, and no network."""

import time
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

import numpy as np

from splitfit_agent.keeper.keeper import Keeper
from splitfit_agent.masking.sealing import mask
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import DEFAULT
from splitfit_coordinator.membership.issuer import Issuer
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.fleet.seals import layout_of, unmask
from splitfit_core.fleet.sweeps import MOST_DEVICES, Plan, Sweep
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, fixed128, fixed512
from splitfit_proto.transport.certificates import Holder, new_key

ISSUER = Issuer.create()
SPEC = FitSpec(target="y", method="fleet", fleet="cars")
LAYOUT = Layout((fixed128("pull", 3, scale=1.0), fixed512("loss")))


@cache
def member(name, role="device", issuer=ISSUER):
    key = new_key()
    holder = Holder(name, role, "invitation")
    certificate = issuer.for_client(holder, key.public_key(), time.time() + 3600)
    return Identity(Path(), "127.0.0.1:1", issuer.certificate, certificate, key)


def sweep_for(
    keys, number=2, *, began=None, z=None, job="job", spec=SPEC, layout=LAYOUT, step="pull"
):
    """Fresh unless it `began` earlier, and at a z of its own unless one is given."""
    inputs = {"z": np.array([number, 0.0]) if z is None else np.array(z, float)}
    query = Query(step, Coding((Feature("x"),)), inputs, layout)
    plan = Plan(query, ("pull",), fresh=began is None)
    return Sweep(job, number, "ann", spec, plan, began or number, tuple(keys))


def replies(sweep, devices, whole=True, policy=DEFAULT):
    """Device number n replies with n in every entry."""
    layout = layout_of(sweep)

    def reply(number):
        values = {field.name: np.full(field.shape, float(number)) for field in layout.fields}
        words = layout.pack(values, MOST_DEVICES)
        return mask(sweep, words, whole, member(f"cars-{number}"), policy)

    return list(map(reply, devices))


def seals_of(replied):
    return [seals for _, seals in replied]


def unmasked(sweep, replied, answers):
    layout = layout_of(sweep)
    total = layout.zeros()
    layout.add(total, np.array([words for words, _ in replied]))
    return layout.unpack(unmask(sweep, total, answers))


class Kept(ExitStack):
    """Keepers by name, each with a folder of that name in `root`."""

    def __init__(self, root):
        super().__init__()
        self.root, self.keepers = root, {}

    def start(self, name, policy=DEFAULT):
        """Or start it again."""
        if name in self.keepers:
            self.keepers[name].close()
        keeper = Keeper(self.root / name, member(name, "agent"), policy)
        self.keepers[name] = self.enter_context(closing(keeper))
        return keeper

    def keys(self, names):
        return [(self.keepers.get(name) or self.start(name)).key for name in names]

    def open(self, sweep, replied, names=None):
        names = names or [key.keeper for key in sweep.keepers]
        answers = {name: self.keepers[name].open(sweep, seals_of(replied)) for name in names}
        return unmasked(sweep, replied, answers)
