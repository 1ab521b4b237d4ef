"""One fleet job's file: its state, the open sweep's replies, and who is in the running sum."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from splitfit_coordinator.fleet.closing import Offer
from splitfit_core.arrays import digest, from_bytes, to_bytes, to_runs
from splitfit_core.columns.coding import Description
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import Excuse, Reply
from splitfit_core.fleet.seals import Seals
from splitfit_core.fleet.sweeps import MOST_DEVICES, Reason, Sweep
from splitfit_core.job.sums import Layout, Words
from splitfit_state import checkpoints
from splitfit_state.database import Database
from splitfit_state.folder import make_private
from splitfit_state.syncing import sync_folder

FORMAT = 1
"""Raise it whenever a `SweepState`, or the fit in one, changes its fields or their meaning."""

_BATCH_BYTES = 2**22
_STATE = "state"

_MIGRATIONS = [
    [
        checkpoints.TABLE,
        # `heard` is the last sweep that it answered, or with a `reason` excused itself from.
        """CREATE TABLE devices (
            device TEXT PRIMARY KEY, heard INTEGER NOT NULL, reason TEXT, detail TEXT
        ) WITHOUT ROWID""",
        """CREATE TABLE counted (
            device TEXT PRIMARY KEY, sweep INTEGER NOT NULL, receipt BLOB NOT NULL
        ) WITHOUT ROWID""",
        """CREATE TABLE descriptions (
            digest BLOB PRIMARY KEY, devices INTEGER NOT NULL, description BLOB NOT NULL
        )""",
        """CREATE TABLE replies (
            device TEXT NOT NULL UNIQUE, whole INTEGER NOT NULL, fewest INTEGER NOT NULL,
            receipt BLOB NOT NULL, seals BLOB NOT NULL, masked BLOB NOT NULL
        )""",
    ]
]


class SweepState(Struct, frozen=True, kw_only=True):
    format: int
    fit: bytes
    sweep: Sweep
    stage: Literal["asking", "named", "opened"]
    """Once "named", the stored replies are the sweep's one set. Once "opened", they count."""
    running: Words
    """The sum of the counted pulls."""
    total: Words
    """Once opened: the sum of the sweep's replies."""
    heard: int = 0
    keepers: tuple[str, ...] = ()
    """Once opened: those that answered."""


class _Versioned(Struct):
    format: int


class ReplyStore:
    """Every call blocks on the disk. Calls inside `commit` take effect together, or not at all."""

    def __init__(self, folder: Path) -> None:
        make_private(folder)
        self._database = Database(folder / "sweeps.sqlite", _MIGRATIONS)
        # Wiping a sweep's replies, which are masked, would cost as much as writing them.
        self._database.select("PRAGMA secure_delete = FAST")
        self._checkpoints = checkpoints.Checkpoints(self._database)
        for made in (folder.parent, folder.parent.parent):
            sync_folder(made)

    def state(self) -> SweepState | None:
        if not self._checkpoints.jobs():
            return None
        data = self._checkpoints.read(_STATE)
        try:
            if from_bytes(data, _Versioned).format <= FORMAT:
                return from_bytes(data, SweepState)
        except (msgspec.DecodeError, ValueError):
            # Keepers open no sweep twice, so the job cannot begin again under its own name.
            raise SplitfitError("the job's stored sweep is damaged; submit it again.") from None
        raise SplitfitError("a later release began the job; upgrade splitfit, or submit it again.")

    @contextmanager
    def commit(self, state: SweepState) -> Iterator[None]:
        with self._database.transaction():
            yield
            self._checkpoints.write(_STATE, list(to_runs(state)))

    def add(self, device: str, reply: Reply) -> None:
        with self._database.transaction() as connection:
            _hear(connection, device, reply.sweep, None)
            if reply.masked is not None and reply.seals is not None:
                seals, masked = to_bytes(reply.seals), reply.masked.astype("<u8").tobytes()
                row = device, *offer_of(reply.seals), reply.receipt, seals, masked
                connection.execute("INSERT INTO replies VALUES (?, ?, ?, ?, ?, ?)", row)
            else:
                data = to_bytes(reply.description)
                connection.execute(
                    "INSERT INTO descriptions VALUES (?, 1, ?) "
                    "ON CONFLICT (digest) DO UPDATE SET devices = devices + 1",
                    (digest(data), data),
                )

    def leave_out(self, sweep: int, excuses: Mapping[str, Excuse]) -> None:
        """Of this sweep. Their counted pulls stay."""
        with self._database.transaction() as connection:
            for device, excuse in excuses.items():
                _hear(connection, device, sweep, excuse)
            self.drop(excuses)

    def drop(self, devices: Iterable[str]) -> None:
        """Their replies to this sweep."""
        with self._database.transaction() as connection:
            connection.executemany("DELETE FROM replies WHERE device = ?", zip(devices))

    def count(self, sweep: Sweep) -> None:
        """The stored replies are in the running sum."""
        with self._database.transaction() as connection:
            if sweep.plan.fresh:
                connection.execute("DELETE FROM counted")
            query = "REPLACE INTO counted SELECT device, ?, receipt FROM replies"
            connection.execute(query, [sweep.number])

    def clear(self) -> None:
        """Of one sweep's replies, for the next."""
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM replies")
            connection.execute("DELETE FROM descriptions")

    def heard_in(self, sweep: int) -> tuple[dict[str, Offer], dict[str, Excuse]]:
        """Those that have answered it, and those that are excused from it."""
        query = """SELECT device, reason, detail, whole, fewest FROM devices
            LEFT JOIN replies USING (device) WHERE heard = ?"""
        rows = self._database.select(query, [sweep])
        offers = {
            device: Offer() if whole is None else Offer(bool(whole), fewest)
            for device, reason, _, whole, fewest in rows
            if reason is None
        }
        return offers, {row[0]: Excuse(*row[1:3]) for row in rows if row[1] is not None}

    def receipts(self) -> dict[str, bytes]:
        return dict(self._database.select("SELECT device, receipt FROM counted"))

    def counted(self) -> dict[str, int]:
        return dict(self._database.select("SELECT device, sweep FROM counted ORDER BY device"))

    def left_out(self) -> dict[str, Reason]:
        query = """SELECT device, reason FROM devices WHERE reason NOTNULL
            AND device NOT IN (SELECT device FROM counted)"""
        return dict(self._database.select(query))

    def descriptions(self) -> list[tuple[Description, int]]:
        """Each that differs, with the number of devices that gave it. The commonest is first."""
        query = "SELECT description, devices FROM descriptions ORDER BY devices DESC, digest"
        rows = self._database.select(query)
        return [(from_bytes(data, Description), devices) for data, devices in rows]

    def seals(self, but: Collection[str] = ()) -> list[Seals]:
        rows = self._database.select("SELECT device, seals FROM replies")
        return [from_bytes(data, Seals) for device, data in rows if device not in but]

    def masked_sum(self, layout: Layout) -> Words:
        """A few replies at a time, so that memory does not grow with the fleet."""
        total, after = layout.zeros(), 0
        most = max(1, _BATCH_BYTES // max(1, 8 * layout.words))
        query = "SELECT rowid, masked FROM replies WHERE rowid > ? ORDER BY rowid LIMIT ?"
        while rows := self._database.select(query, (after, most)):
            layout.add(total, _stacked(masked for _, masked in rows))
            after = rows[-1][0]
        return total

    def close(self) -> None:
        self._database.close()


def offer_of(seals: Seals | None) -> Offer:
    return Offer(seals.whole, min(max(seals.fewest, 0), MOST_DEVICES)) if seals else Offer()


def _hear(connection: sqlite3.Connection, device: str, sweep: int, excuse: Excuse | None) -> None:
    why = (excuse.reason, excuse.detail) if excuse else (None, None)
    connection.execute("REPLACE INTO devices VALUES (?, ?, ?, ?)", (device, sweep, *why))


def _stacked(replies: Iterable[bytes]) -> Words:
    return np.stack([np.frombuffer(reply, "<u8") for reply in replies])
