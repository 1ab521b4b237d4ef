"""What a keeper opens, and what it refuses."""

import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from splitfit_agent.keeper.memory import Members, Memory
from splitfit_agent.masking.sealing import check_keepers, unseal
from splitfit_agent.membership.identity import Identity
from splitfit_agent.methods.private import noise
from splitfit_agent.policy import Policy
from splitfit_agent.storage.audit import Audit, Entry
from splitfit_agent.storage.journal import open_journal
from splitfit_core.arrays import digest, without_defaults
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.seals import (
    KeeperRefusalError,
    Seals,
    Shares,
    holdings,
    key_statement,
    layout_of,
    noise_in_a_share,
    sum_of_masks,
)
from splitfit_core.fleet.sweeps import KeeperKey, Sweep
from splitfit_core.job import privacy
from splitfit_core.job.sums import Words
from splitfit_core.masking.noise_shares import precision_of
from splitfit_proto.transport.certificates import to_der
from splitfit_state.database import StorageError
from splitfit_state.folder import make_private

IDLE_SECONDS = 30 * 24 * 3600
"""After this long with no opening, a job's devices are forgotten."""

_Seeds = dict[int, bytes]


class Keeper:
    """A refusal is a `KeeperRefusalError`. Threads may share one keeper."""

    def __init__(self, folder: Path, identity: Identity, policy: Policy) -> None:
        make_private(folder)
        self._identity, self.policy = identity, policy
        self._memory, self._journal = Memory(folder), open_journal(folder)
        self._secret = X25519PrivateKey.from_private_bytes(self._memory.secret)
        self._public = self._secret.public_key().public_bytes_raw()
        self._lock = threading.Lock()
        # What `check` unsealed of one sweep, so that `open` need not verify it all again.
        self._checked: tuple[bytes, dict[Seals, _Seeds | None]] = b"", {}

    @property
    def key(self) -> KeeperKey:
        """Its public key lasts as long as the folder."""
        name, certificate = self._identity.name, to_der(self._identity.certificate)
        signature = self._identity.sign(key_statement(name, self._public))
        return KeeperKey(name, self._public, certificate, signature)

    @property
    def fewest(self) -> int:
        return self.policy.fewest_devices

    def check(self, sweep: Sweep, seals: Iterable[Seals]) -> set[str]:
        """The devices whose seals would spoil an opening. This gives away nothing of any mask."""
        with self._answering(sweep):
            members = self._memory.members(sweep)
            return {each.device for each in seals if self._seeds(sweep, each, members) is None}

    def open(self, sweep: Sweep, seals: Iterable[Seals]) -> Shares:
        """The same seals again, in any order, get the same answer."""
        with self._answering(sweep):
            named = sorted(seals, key=lambda each: each.device)
            shares, again = self._open(sweep, named)
            self._checked = b"", {}
            newcomers = 0 if _is_fresh(sweep) else sum(each.whole for each in named)
            detail = f"{_step(sweep)}: {len(named)} devices of {sweep.spec.fleet}"
            detail += f", {newcomers} of them new" * bool(newcomers) + ", again" * again
            sent = "noisy sum of masks" if sweep.noisy else "sum of masks"
            self._note(sweep, sent, sum(words.nbytes for words in shares.values()), detail)
            return shares

    def close(self) -> None:
        self._memory.close()
        self._journal.close()

    @contextmanager
    def _answering(self, sweep: Sweep) -> Iterator[None]:
        with self._lock:
            try:
                self._check_sweep(sweep)
                yield
            except StorageError:
                raise
            except SplitfitError as error:
                self._note(sweep, "refusal", 0, str(error))
                raise KeeperRefusalError(str(error), shareable=error.shareable) from None

    def _check_sweep(self, sweep: Sweep) -> None:
        keys = {key.keeper: key.public_key for key in sweep.keepers}
        if keys.get(self._identity.name) != self._public:
            raise SplitfitError("the sweep was not sealed to its key.")
        self.policy.check_fleet_job(sweep)
        check_keepers(sweep, self._identity, self.policy)
        layout = layout_of(sweep)
        if not 1 <= sweep.began <= sweep.number < 2**63:
            raise SplitfitError("the sweep's number is not valid.")
        if sweep.noisy:
            steps = privacy.STEPS if sweep.spec.training is None else ("train",)
            noisy = privacy.reply_of(sum(field.size for field in layout.fields))
            if not _is_fresh(sweep) or _step(sweep) not in steps or layout != noisy:
                raise SplitfitError("a private job opens only fresh sums of its own noisy steps.")

    def _open(self, sweep: Sweep, named: Sequence[Seals]) -> tuple[Shares, bool]:
        """The answer, and whether it has been given before."""
        job, private = sweep.job, sweep.noisy
        asked = digest(sweep.digest, [each.statement(sweep) for each in named])
        if (latest := self._memory.latest(job)) and sweep.number <= latest.sweep:
            if latest != (sweep.number, asked):
                raise SplitfitError(f"sweep {sweep.number} is over, and cannot be opened anew.")
            if not private:
                return self._masks(sweep, named, Members(frozenset(), False)), True
            if (answer := self._memory.noisy_answer(job)) is None:
                raise SplitfitError(f"it no longer has its noisy answer to sweep {sweep.number}.")
            return answer, True

        members = self._memory.members(sweep)
        self._check_sizes(sweep, named, members)
        # Noise, which the devices pay for at each reply, is what protects a private sum.
        fresh_at = _point(sweep) if _is_fresh(sweep) and not private else None
        if fresh_at and self._memory.began_a_sum_at(job, fresh_at):
            raise SplitfitError("it has already opened a fresh sum at this z.")
        shares = self._masks(sweep, named, members)
        if private:
            for words in shares.values():
                layout_of(sweep).add(words, _noise(sweep))
        devices, now = (each.device for each in named), time.time()
        self._memory.remember(sweep, asked, fresh_at, devices, shares if private else None, now)
        self._memory.forget(before=now - IDLE_SECONDS)
        return shares, False

    def _check_sizes(self, sweep: Sweep, named: Sequence[Seals], members: Members) -> None:
        if len({each.device for each in named}) < len(named):
            raise SplitfitError("a device is named twice in the sum.")
        if len(named) < (fewest := self._fewest_with(named)):
            raise SplitfitError(f"a sum needs {fewest} devices or more, and this has {len(named)}.")
        # The others' changes may all be zero. So may be known the pulls of members that were told,
        # falsely, that they had not been counted.
        whole = [each for each in named if each.whole]
        for new in (whole, [each for each in whole if each.device not in members.devices]):
            if 0 < len(new) < (fewest := self._fewest_with(new)):
                raise SplitfitError(
                    f"a lasting sum takes no newcomers or at least {fewest}, and not {len(new)}."
                )

    def _fewest_with(self, seals: Sequence[Seals]) -> int:
        return max([self.fewest, *(each.fewest for each in seals)])

    def _masks(self, sweep: Sweep, named: Sequence[Seals], members: Members) -> Shares:
        unsealed = []
        for each in named:
            if (seeds := self._seeds(sweep, each, members)) is None:
                raise SplitfitError(f"the seals of {each.device!r} do not belong in this sweep.")
            unsealed.append(seeds)
        return {
            share: sum_of_masks(sweep, (seeds[share] for seeds in unsealed))
            for share in holdings(sweep)[self._identity.name]
        }

    def _seeds(self, sweep: Sweep, seals: Seals, members: Members) -> _Seeds | None:
        if not seals.whole and members.complete and seals.device not in members.devices:
            return None
        if self._checked[0] != sweep.digest:
            self._checked = sweep.digest, {}
        known = self._checked[1]
        if seals not in known:
            known[seals] = unseal(sweep, seals, self._identity, self._secret)
        return known[seals]

    def _note(self, sweep: Sweep, sent: str, size: int, detail: str) -> None:
        keepers, options = tuple(key.keeper for key in sweep.keepers), without_defaults(sweep.spec)
        when = time.time(), sweep.job, sweep.number, 0
        entry = Entry(*when, sent, size, detail, sweep.analyst, keepers, options)
        with Audit(self._journal).noting(entry):
            pass


def _is_fresh(sweep: Sweep) -> bool:
    """By what the devices have signed."""
    return sweep.began == sweep.number


def _step(sweep: Sweep) -> str:
    assert sweep.plan.query is not None
    return sweep.plan.query.step


def _point(sweep: Sweep) -> bytes:
    """What the replies depend on. Their encoding, or an input beside z, makes no new question."""
    assert sweep.plan.query is not None
    inputs = sweep.plan.query.arrays
    names = sorted(inputs.keys() & {"z", "parameters"} or inputs)
    # Adding zero turns −0 into 0.
    return digest(_step(sweep), [np.ravel(inputs[name]).astype(float) + 0.0 for name in names])


def _noise(sweep: Sweep) -> Words:
    spec, layout = sweep.spec, layout_of(sweep)
    deviation = math.sqrt(noise_in_a_share(len(sweep.keepers)) / precision_of(spec, _step(sweep)))
    if spec.training is not None:
        deviation *= privacy.MOVE_SENSITIVITY
    return layout.pack(
        {"noisy": noise.added(np.zeros(layout.fields[0].size, object), deviation)}, 1
    )
