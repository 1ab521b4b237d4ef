"""A site: its record of a job and a request in, its new record out."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from splitfit_agent.disclosure.classes import SiteStep, check_description
from splitfit_agent.disclosure.names import check_names
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.guards.guard import Guard, WholeFile, must_wait, with_noise
from splitfit_agent.linear.device import choose_device
from splitfit_agent.methods.private.accounts import cost_of, whole_cost
from splitfit_agent.methods.table import HALVES, load
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.setup import filtering
from splitfit_agent.setup.formulas import variables
from splitfit_agent.setup.workspace import Taken, Workspace
from splitfit_agent.storage.ledger import Ledger
from splitfit_agent.storage.record import LostRecordError, Record
from splitfit_agent.storage.row_memory import RowMemory
from splitfit_agent.tables.column import Mask
from splitfit_agent.tables.sparse_table import SparseTable
from splitfit_agent.tables.table import Table
from splitfit_core.arrays import Arrays, digest, without_defaults
from splitfit_core.columns.coding import Description, quoted
from splitfit_core.columns.guarding import parts_of
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.job.public_columns import PublicColumns
from splitfit_core.job.revision import REVISION
from splitfit_core.job.rounds import Opening, Query, Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout, OutOfRangeError, Words


class _Held(NamedTuple):
    """A job's rows."""

    table: Table
    fingerprint: bytes
    snapshot: bytes
    selected: Mask | None
    """Which of the file's rows the job's filter left in `table`."""
    whole: WholeFile


class Site:
    def __init__(
        self,
        name: str,
        table: Table | Callable[[], Table] | None,
        device: str = "auto",
        policy: Policy = ONE_OWNER,
        ledger: Ledger | None = None,
        installed: Mapping[str, object] | None = None,
        *,
        restarts: bool = True,
        memory: RowMemory | None = None,
    ) -> None:
        """A function gives the table as it is now. A job keeps the one that it began with.

        A `DataFile` can find that one again after a restart, though rows were added since.
        `installed` holds the owner's own objects. A job can name one, and can never send one.
        Unless the site `restarts`, no record outlives its table, which so needs no fingerprint.
        With no `memory`, a filter is not compared with earlier jobs.
        """
        if policy.budget is not None and ledger is None:
            raise InputError("a policy with a budget needs an agent, which keeps the ledger.")
        self.name = name
        self.policy = policy
        self._ledger, self._restarts = ledger, restarts
        self._data, self._guard = table, Guard(memory)
        self._installed = dict(installed or {})
        self._device = choose_device(device)
        self._tables: dict[str, _Held] = {}
        self._allowed: dict[str, bytes] = {}
        self._workspaces: dict[str, Workspace] = {}

    def describe(
        self, opening: Opening, record: Record | None, revision: int = REVISION
    ) -> tuple[Description, Record]:
        """Begin a job, or begin it again. What a method had stored is dropped.

        `revision` is the coordinator's.
        """
        spec = opening.spec
        self.policy.check_job(self.name, opening)
        self._check_budget(opening.job, spec)
        table, fingerprint, snapshot, *_ = self._table(opening.job, spec, record)
        # Masks derive from these digests, so agents of different releases must agree on them.
        terms = digest(opening.sites, without_defaults(spec))
        asked = digest(terms, opening.analyst)
        if record is None or not _repeats(record, opening.round, asked):
            nothing = np.zeros(0, np.uint64)
            record = Record(fingerprint, opening, terms, opening.round, asked, {}, nothing)
        return self._description(table, spec, revision), replace(
            record, revision=min(revision, REVISION), limits_cells=True, snapshot=snapshot
        )

    def answer(self, request: Request, record: Record | None) -> Record:
        """Asked the same round twice, a site moves once and gives the same reply."""
        before = request.after or request.round - 1
        if record is None or record.round < before:
            raise LostRecordError(f"there is no record of round {before}.")
        spec, query = request.spec, request.query
        if (request.sites, spec) != (record.opening.sites, record.opening.spec):
            raise SplitfitError("the job's sites or options are not those that it began with.")
        # The agent may have been restarted with a stricter policy.
        if self._allowed.get(request.job) != record.terms:
            self.policy.check_job(self.name, record.opening)
            self._allowed[request.job] = record.terms
        declared = self._allowed_step(spec, query)
        # Sums over any other few sites could be taken from one another.
        partial = query.sites and query.reply.words
        if partial and query.sites not in spec.groups_of(request.sites, request.round):
            raise SplitfitError("it was asked for a sum over sites that are not its group.")
        asked = digest(
            record.terms, query.step, query.coding.digest, query.arrays, query.reply, query.sites
        )
        if _repeats(record, request.round, asked):
            return record

        state, values, *envelopes = self._take(declared, request, record)
        lasting = record.state.keys() & HALVES[spec.method].lasting
        state = {name: record.state[name] for name in sorted(lasting)} | state
        if any(envelopes):
            declared.check_envelopes(self.policy)
        reply = self._paid_for(request, values, len(request.sites))
        return replace(
            record,
            round=request.round,
            asked=asked,
            state=state,
            reply=reply,
            envelopes=tuple(*envelopes),
            snapshot=self._tables[request.job].snapshot,
        )

    def join(self, sweep: Sweep, snapshot: bytes) -> bytes:
        """Take up a fleet's job on a snapshot's rows, or else on today's. Gives their snapshot."""
        return self._held(sweep.job, sweep.spec, snapshot).snapshot

    def fingerprint(self, sweep: Sweep) -> bytes:
        """Of the table that answers the sweep."""
        return self._table(sweep.job, sweep.spec, None).fingerprint

    def describe_for(self, sweep: Sweep) -> Description:
        """The caller has checked the sweep against the policy, as for `answer_for`."""
        self._check_budget(sweep.job, sweep.spec)
        table = self._table(sweep.job, sweep.spec, None).table
        return self._description(table, sweep.spec, REVISION)

    def answer_for(self, sweep: Sweep) -> Words:
        """A device's whole reply, not yet masked. Its steps keep no state."""
        query = sweep.plan.query
        assert query is not None
        declared = self._allowed_step(sweep.spec, query)
        self._check_budget(sweep.job, sweep.spec)
        request = Request(sweep.job, sweep.number, 0, (), sweep.spec, query)
        _, values, *_ = self._take(declared, request, None)
        return self._paid_for(request, values, sweep.plan.most_devices)

    def forget(self, job: str) -> None:
        """Free the matrices cached for a job. They are rebuilt if it is asked about again."""
        self._tables.pop(job, None)
        self._allowed.pop(job, None)
        self._workspaces.pop(job, None)

    def _description(self, table: Table, spec: FitSpec, revision: int) -> Description:
        half = HALVES[spec.method]
        describe = load(half.describe_alone or half.describe if revision < 1 else half.describe)
        if spec.training is not None:
            describe = partial(describe, device=self._device)
        description: Description = describe(
            self._named_by(spec) if spec.installed else table, spec, self.policy
        )
        if (spec.path is not None or spec.event) and not self.policy.allow_score_histograms:
            description = replace(description, withholds_scores=True)
        check_description(description, self.policy)
        return replace(description, revision=REVISION)

    def _allowed_step(self, spec: FitSpec, query: Query) -> SiteStep:
        known, names = HALVES[spec.method].steps, list(filter(None, parts_of(query.step)))
        if not names or not known.keys() >= set(names):
            raise SplitfitError(f'this agent knows no step "{query.step}" in the job\'s method.')
        declared = known[names[-1]].after(known[names[0]])
        self.policy.check_columns(query.coding, but=variables.added_names(spec))
        declared.check_query(query, self.policy)
        return declared

    def _take(self, declared: SiteStep, request: Request, record: Record | None) -> Taken:
        workspace, state = self._workspace(request, record), record.state if record else {}
        whole = self._tables[request.job].whole
        return self._guard.take(load(declared.place), workspace, whole, request, state)

    def _check_budget(self, job: str, spec: FitSpec) -> None:
        if spec.guarantee is not None and self._ledger is not None:
            self._ledger.check(job, whole_cost(spec), self.policy)

    def _paid_for(self, request: Request, values: Arrays, terms: int) -> Words:
        """The reply, with room for a sum of so many `terms`."""
        spec = request.spec
        # Even an error about the reply's range says something of it, so the charge comes first.
        if spec.guarantee and self._ledger and (cost := cost_of(spec, request.query.step)):
            self._ledger.charge(request.job, whole_cost(spec), cost, self.policy)
        if must_wait(values):
            return with_noise(request.query.reply, values, terms)
        return _pack(request.query.reply, values, terms)

    def _named_by(self, spec: FitSpec) -> object:
        if spec.installed and spec.installed not in self._installed:
            raise InputError(f"its owner has installed nothing named {quoted([spec.installed])}.")
        return self._installed.get(spec.installed)

    def _table(self, job: str, spec: FitSpec, record: Record | None) -> _Held:
        held = self._held(job, spec, record.snapshot if record else b"")
        if record is not None and record.data != held.fingerprint:
            raise SplitfitError("its file has changed since the job began; submit the job again.")
        return held

    def _read(self, snapshot: bytes) -> tuple[Table, bytes]:
        """If a snapshot's bytes are gone, the file may still have the same cells."""
        if self._data is None:
            raise InputError("it has no table; name the job's sites, and leave this one out.")
        if isinstance(self._data, DataFile):
            table = self._data.as_of(snapshot)
            return self._data.now() if table is None else (table, snapshot)
        return self._data() if callable(self._data) else self._data, b""

    def _held(self, job: str, spec: FitSpec, snapshot: bytes) -> _Held:
        if job not in self._tables:
            nothing = Table.from_columns({}), b""
            table, snapshot = nothing if spec.installed else self._read(snapshot)
            # No refusal of a private job may depend on a row, and it is sent no name.
            if spec.privacy is None:
                check_names(table, self.policy)
            as_read, fingerprint = table, table.fingerprint() if self._restarts else b""
            if spec.privacy is not None:
                table = table.row_by_row(self.policy.spellings(PublicColumns(spec).names))
            if self.policy.columns is not None and not isinstance(table, SparseTable):
                table = table.only(self.policy.columns)
            table = table.spelled_as(spec.named_columns).with_levels(spec.categorical)
            # Or a change of --rename or --recode would hide earlier jobs' rows from the memory.
            known = as_read if as_read.unrecoded is None else as_read.unrecoded
            selected, whole = filtering.mask(table, spec), WholeFile(known, table)
            table = variables.for_fitting(filtering.filtered(table, selected), spec, self.name)
            self._tables[job] = _Held(table, fingerprint, snapshot, selected, whole)
        return self._tables[job]

    def _workspace(self, request: Request, record: Record | None) -> Workspace:
        table = self._table(request.job, request.spec, record).table
        spec, columns = request.spec, request.query.coding
        if place := HALVES[spec.method].as_regression:
            spec = load(place)(spec, columns)
        workspace = self._workspaces.get(request.job)
        if workspace is None or not workspace.serves(spec, columns):
            if record is not None and record.revision < 1:
                table = table.by_value()
            workspace = Workspace(
                table,
                spec,
                columns,
                self._device,
                self.policy,
                self.name,
                self._named_by(spec),
                record is None or record.limits_cells,
            )
            workspace.selected = self._tables[request.job].selected
            self._workspaces[request.job] = workspace
        return workspace


def _repeats(record: Record, round: int, asked: bytes) -> bool:
    if round <= record.round and (round, asked) != (record.round, record.asked):
        raise SplitfitError(f"round {round} is over, and cannot be asked anew.")
    return round == record.round


def _pack(layout: Layout, values: Arrays, sites: int) -> Words:
    try:
        return layout.pack({"overflows": 0, **values}, sites)
    except OutOfRangeError:
        if "overflows" not in layout:
            raise
        # The method expects that a step may overshoot. It sees the count and backs off. Zeros in
        # the other fields would open the sum of the remaining sites, so they get noise.
        return layout.scrambled(os.urandom(8 * layout.words), but={"overflows": 1})
