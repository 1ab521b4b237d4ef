"""Where a job waits for the owner's approval. It comes before anything that reads a row."""

import logging
import threading
import time
from pathlib import Path

from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.storage.approvals import FILE, Approvals, HeldJob
from splitfit_agent.storage.audit import options_of
from splitfit_agent.storage.policy_file import PolicyInForce
from splitfit_core.arrays import digest, without_defaults
from splitfit_core.columns.coding import Coding, folded, quoted
from splitfit_core.job.rounds import Opening
from splitfit_core.job.spec import FitSpec
from splitfit_proto.messages import structs_pb2
from splitfit_proto.transport.structs import to_message

log = logging.getLogger(__name__)

_RULE = "require_approval"


class Gate:
    def __init__(self, site: str, folder: Path, rules: PolicyInForce) -> None:
        self._site, self._folder, self._rules = site, folder, rules
        # A site that never asks for approval has no such file.
        self._store = Approvals(folder) if (folder / FILE).exists() else None
        self._opening = threading.Lock()
        self._held: dict[str, tuple[bytes, Policy]] = {}

    def holds(self, opening: Opening, coding: Coding | None = None) -> bool:
        """Asked before every round. It raises if the job is denied."""
        job, policy = opening.job, self._rules.policy
        was_held = self._held.pop(job, None)
        if not policy.require_approval:
            if was_held:
                self.forget(job)
            return False
        terms = digest(opening.analyst, opening.sites, without_defaults(opening.spec))
        decision = self._approvals().decision(job, terms)
        if decision == "denied":
            raise PolicyError.of(_RULE, "its owner has denied the job")
        if decision == "approved":
            if coding is not None:
                _check_columns(opening.spec, coding)
            return False
        # The owner is not asked about a job that the policy refuses anyway.
        policy.check_job(self._site, opening)
        number = self._approvals().hold(_shown(opening, policy), terms)
        log.info("job %s awaits approval as request %d; see `splitfit pending`", job, number)
        self._held[job] = terms, policy
        return True

    def still_holds(self, job: str) -> bool:
        """Cheaply, and False if `holds` might now say otherwise."""
        terms, policy = self._held.get(job, (b"", None))
        return policy is self._rules.policy and self._approvals().decision(job, terms) is None

    def jobs(self) -> list[str]:
        return [] if self._store is None else self._store.jobs()

    def forget(self, job: str) -> None:
        self._held.pop(job, None)
        if self._store is not None:
            self._store.forget(job)

    def close(self) -> None:
        if self._store is not None:
            self._store.close()

    def _approvals(self) -> Approvals:
        with self._opening:
            if self._store is None:
                self._store = Approvals(self._folder)
            return self._store


def _shown(opening: Opening, policy: Policy) -> HeldJob:
    # Here and below, an idle agent must not import these.
    from splitfit_agent.disclosure.job_words import columns_of, disclosed_by
    from splitfit_agent.methods.table import HALVES

    spec = opening.spec
    return HeldJob(
        job=opening.job,
        time=time.time(),
        analyst=opening.analyst,
        sites=opening.sites,
        columns=columns_of(spec),
        options=options_of(to_message(spec, structs_pb2.FitSpec)) | {"method": spec.method},
        disclosed=disclosed_by(opening, policy, HALVES[spec.method].steps.values()),
    )


def _check_columns(spec: FitSpec, coding: Coding) -> None:
    """The coordinator chooses a round's columns, and must keep to those that the owner saw."""
    from splitfit_agent.disclosure.job_words import columns_of
    from splitfit_agent.setup.formulas.variables import added_names

    if shown := columns_of(spec):
        allowed = set(map(folded, (*shown, *added_names(spec))))
        asked = {each.name for each in coding.each_feature()}
        if others := sorted(name for name in asked if folded(name) not in allowed):
            raise PolicyError.of(_RULE, f"the job was not approved for {quoted(others)}")
