"""The coordinator's half of a check-in, for every fleet and job. No network, and no clock.

A check-in is `hello`, then `ask` and `take` until there is nothing to ask, then `goodbye`. It may
break off anywhere, and the next one makes it good.
"""

import hashlib
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path

from splitfit_coordinator.fleet.attendance import Attendance, Enrolled
from splitfit_coordinator.fleet.fits import FleetFit, fit_for
from splitfit_coordinator.fleet.job import FleetJob, first_state
from splitfit_coordinator.fleet.replies import ReplyStore
from splitfit_core.fleet.check_ins import Ask, Reply
from splitfit_core.fleet.sweeps import KeeperKey
from splitfit_core.job.spec import FitSpec


class Fleets:
    """Calls block on the disk. Threads may share it."""

    def __init__(
        self, folder: Path, enrolled: Enrolled, now: float, method: type[FleetFit] | None = None
    ) -> None:
        """A `method` takes the place of every job's own."""
        self.attendance = Attendance(folder, enrolled, now)
        self._folder, self._method = folder / "sweeps", method
        self._jobs: dict[str, FleetJob] = {}
        self._lock = threading.RLock()

    def hello(
        self, fleet: str, device: str, now: float, model: str = "", stays: bool = False
    ) -> None:
        """`model` is the digest of the one that it holds. One that `stays` comes back when told."""
        self.attendance.arrive(fleet, device, now, model, stays)

    def ask(self, fleet: str, device: str, now: float) -> Ask | None:
        """From the oldest job that has work for it."""
        with self._lock:
            return next(filter(None, (job.ask(device, now) for job in self._on(fleet))), None)

    def take(self, fleet: str, device: str, reply: Reply, now: float) -> None:
        """Nothing that a device sends makes this raise."""
        self.attendance.hear(fleet, device, now)
        with self._lock:
            if (job := self._jobs.get(reply.job)) and job.sweep.spec.fleet == fleet:
                job.take(device, reply, now)

    def goodbye(self, fleet: str, device: str, now: float) -> float:
        """The seconds until it should come back, with jitter."""
        return self.attendance.leave(fleet, device, now, at_work=bool(self._on(fleet)))

    def jobs_of(self, fleet: str) -> list[str]:
        """Those that are open. A device forgets any other."""
        return [job.sweep.job for job in self._on(fleet)]

    def open(
        self,
        job: str,
        analyst: str,
        spec: FitSpec,
        keepers: Sequence[KeeperKey],
        start: bytes = b"",
    ) -> FleetJob:
        """Begin a job, or resume it from its folder, in which case `keepers` may be empty.

        Open all of them before any check-in, or devices will forget their pulls.
        """
        store, method = ReplyStore(self._place(job)), self._method or fit_for(spec)
        try:
            if (state := store.state()) is None:
                state = first_state(job, analyst, spec, keepers, method, start)
                with store.commit(state):
                    store.clear()
            opened = FleetJob(store, state, self.attendance, method)
        except BaseException:
            store.close()
            raise
        with self._lock:
            self._jobs[job] = opened
        return opened

    def end(self, job: str) -> None:
        """Once its ending is stored. Its replies and sums are deleted."""
        with self._lock:
            ended = self._jobs.pop(job, None)
        if ended is not None:
            ended.store.close()
        shutil.rmtree(self._place(job), ignore_errors=True)

    def drop_ended(self) -> None:
        """Once the open jobs have resumed, delete what a crash left of any other."""
        with self._lock:
            for place in set(self._folder.glob("*")).difference(map(self._place, self._jobs)):
                shutil.rmtree(place, ignore_errors=True)

    def close(self) -> None:
        with self._lock:
            for job in self._jobs.values():
                job.store.close()
            self.attendance.close()

    def _on(self, fleet: str) -> list[FleetJob]:
        with self._lock:
            return [job for job in self._jobs.values() if job.sweep.spec.fleet == fleet]

    def _place(self, job: str) -> Path:
        return self._folder / hashlib.sha256(job.encode()).hexdigest()[:32]
