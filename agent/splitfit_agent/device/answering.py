"""A device's half of a check-in, with no network: what it is asked in, its reply out."""

import logging
import time
from collections.abc import Collection
from typing import Protocol

from splitfit_agent.device.forgetting import forget_all_but
from splitfit_agent.device.pulls import FORMAT, DeviceRecord, DeviceRecords, Joined, Pull
from splitfit_agent.masking.sealing import check_keepers, mask
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.storage.audit import Audit, Entry, options_of
from splitfit_core.arrays import digest, to_runs, without_defaults
from splitfit_core.columns.coding import Description
from splitfit_core.errors import NoColumnError, NoRowsError, SplitfitError
from splitfit_core.fleet.check_ins import LONGEST_DETAIL, Ask, Excuse, Reply, has_overflowed
from splitfit_core.fleet.seals import layout_of
from splitfit_core.fleet.sweeps import Reason, Sweep
from splitfit_core.job.sums import Words
from splitfit_proto.messages import structs_pb2
from splitfit_proto.transport.structs import to_message
from splitfit_state.database import Database, StorageError

log = logging.getLogger(__name__)

# Each overflow voids a sweep for the whole fleet. A method that overshot has backed off by now.
_MOST_OVERFLOWS = 2


class Source(Protocol):
    """Where a device's replies come from: a `Site`."""

    policy: Policy

    def join(self, sweep: Sweep, snapshot: bytes) -> bytes: ...
    def fingerprint(self, sweep: Sweep) -> bytes: ...
    def describe_for(self, sweep: Sweep) -> Description: ...
    def answer_for(self, sweep: Sweep) -> Words: ...
    def forget(self, job: str) -> None: ...


class _ExcusedError(SplitfitError):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Device:
    """It takes one call at a time."""

    def __init__(self, site: Source, identity: Identity, journal: Database) -> None:
        self._site, self._identity, self._journal = site, identity, journal
        self._records, self._audit = DeviceRecords(journal), Audit(journal)
        self._cached: set[str] = set()

    def answer(self, ask: Ask) -> Reply:
        """This computes, and can take minutes. It never raises: an error becomes an excuse."""
        sweep = ask.sweep
        self._cached.add(sweep.job)
        try:
            return self._release(sweep, *self._reply(ask))
        except Exception as error:
            excuse = self._excuse(sweep, error)
        # Its owner may have mended the file by the next sweep.
        self._site.forget(sweep.job)
        reply = Reply(sweep.job, sweep.number, excuse=excuse)
        try:
            return self._release(sweep, reply, self._unjoined(sweep.job))
        except StorageError as error:
            return Reply(sweep.job, sweep.number, excuse=self._excuse(sweep, error))

    def forget_all_but(self, open_jobs: Collection[str]) -> None:
        for job in self._cached.difference(open_jobs):
            self._site.forget(job)
            self._cached.remove(job)
        forget_all_but(self._journal, open_jobs)

    def _reply(self, ask: Ask) -> tuple[Reply, DeviceRecord | Joined | None]:
        """What is to go out, and the record to store first."""
        sweep, policy = ask.sweep, self._site.policy
        policy.check_fleet_job(sweep)
        check_keepers(sweep, self._identity, policy)
        record = self._records.read(sweep.job)
        if record is not None:
            if record.asked == sweep.digest:
                # The same bytes, so that it does not matter which copy the coordinator has.
                return record.reply, None
            if sweep.number <= record.reply.sweep:
                raise SplitfitError(f"sweep {sweep.number} is over, and cannot be asked anew.")
            if record.terms != _terms(sweep):
                raise SplitfitError("the job's options are not those that it began with.")
        if sweep.plan.query is None:
            snapshot = self._join(sweep, record)
            reply = Reply(sweep.job, sweep.number, self._site.describe_for(sweep))
            return reply, Joined(FORMAT, snapshot) if snapshot and record is None else None
        record = self._summed(ask, record)
        return record.reply, record

    def _unjoined(self, job: str) -> Joined | None:
        """Until some rows have been in a sum, a device that is excused is not held to them."""
        return Joined(FORMAT) if self._records.has_only_joined(job) else None

    def _join(self, sweep: Sweep, record: DeviceRecord | None) -> bytes:
        snapshot = record.snapshot if record else self._records.snapshot(sweep.job)
        return self._site.join(sweep, snapshot)

    def _summed(self, ask: Ask, before: DeviceRecord | None) -> DeviceRecord:
        sweep, counted = ask.sweep, None
        if ask.counted and (counted := before.pull_named_by(ask) if before else None) is None:
            raise _ExcusedError("lost its pull", "it no longer has the pull that was counted.")
        snapshot = self._join(sweep, before)
        data = self._site.fingerprint(sweep)
        if before is not None and before.data != data:
            # The difference of two sums could be a single row.
            raise _ExcusedError("data changed", "its file has changed since it joined the job.")

        layout, pull_layout = layout_of(sweep), sweep.plan.pull_layout
        words, overflows = self._computed(sweep), 0
        if has_overflowed(layout, words):
            overflows = 1 + (before.overflows if before else 0)
        if overflows > _MOST_OVERFLOWS:
            raise SplitfitError("its values are not finite, or are too large to sum.")
        in_pull = layout.words_of(pull_layout)
        pull = words[in_pull]
        if counted is not None:
            change = pull.copy()
            pull_layout.subtract(change, counted.words)
            words[in_pull] = change
        masked, seals = mask(sweep, words, counted is None, self._identity, self._site.policy)
        reply = Reply(sweep.job, sweep.number, masked=masked, seals=seals)
        return DeviceRecord(
            format=FORMAT,
            terms=_terms(sweep),
            data=data,
            asked=sweep.digest,
            reply=reply,
            counted=counted,
            pending=Pull(reply.receipt, sweep.began, pull_layout, pull),
            overflows=overflows,
            snapshot=snapshot,
        )

    def _computed(self, sweep: Sweep) -> Words:
        try:
            return self._site.answer_for(sweep)
        except PolicyError:
            # A limit on rows also refuses a table that has none, and a description says which.
            try:
                self._site.describe_for(sweep)
            except NoRowsError:
                raise
            except SplitfitError:
                pass
            raise

    def _release(self, sweep: Sweep, reply: Reply, record: DeviceRecord | Joined | None) -> Reply:
        """Nothing leaves until it is audited, and the pull that it carries is stored."""
        with self._audit.noting(_entry(sweep, reply)):
            if record is not None:
                self._records.write(sweep.job, record)
        return reply

    def _excuse(self, sweep: Sweep, error: Exception) -> Excuse:
        if not isinstance(error, SplitfitError):
            # Its text could quote the data.
            log.error("job %s, sweep %d failed", sweep.job, sweep.number, exc_info=error)
            name = type(error).__name__
            return Excuse("failed", f"its agent failed with {name}; its log has the details.")
        log.warning("job %s, sweep %d: this device is left out: %s", sweep.job, sweep.number, error)
        detail = error.shareable[:LONGEST_DETAIL].encode(errors="replace").decode()
        return Excuse(_reason(error), detail)


def _reason(error: SplitfitError) -> Reason:
    if isinstance(error, _ExcusedError):
        return error.reason
    if isinstance(error, NoColumnError):
        return "lacks a column"
    if isinstance(error, NoRowsError):
        return "no usable rows"
    return "refused" if isinstance(error, PolicyError) else "failed"


def _terms(sweep: Sweep) -> bytes:
    return digest(without_defaults(sweep.spec), sweep.analyst)


def _entry(sweep: Sweep, reply: Reply) -> Entry:
    sent, detail = "description", ""
    if reply.excuse is not None:
        sent, detail = "refusal", f"{reply.excuse.reason}: {reply.excuse.detail}"
    elif reply.seals is not None and (query := sweep.plan.query) is not None:
        fields = (f"{each.name}{list(each.shape) or ''}" for each in query.reply.fields)
        sent = "masked reply" if reply.seals.whole else "masked change"
        detail = f"{query.step}: {' '.join(fields)}"
    # A device may join at any sweep, so each entry says whose job it is.
    options = options_of(to_message(sweep.spec, structs_pb2.FitSpec))
    keepers, size = tuple(key.keeper for key in sweep.keepers), sum(map(len, to_runs(reply)))
    when = time.time(), sweep.job, sweep.number, 0
    return Entry(*when, sent, size, detail, sweep.analyst, keepers, options)
