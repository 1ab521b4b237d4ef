"""A site's part in the pooled counts of a filter's rows, and of how far they are from other jobs'.

Sites remember different jobs, and none sends a list of them. Each comparison has a name that all
sites give it, and its count is added into a few slots that the name picks, as in a Bloom filter. A
slot whose sum is small shows a comparison whose pooled count is small.
`splitfit_coordinator.setup.row_sets` reads the sums.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from splitfit_agent.disclosure.cells import sent_counts
from splitfit_agent.guards.selection import Selection
from splitfit_agent.guards.sketches import rows_apart, sketch
from splitfit_agent.policy import Policy, PolicyError
from splitfit_agent.storage.row_memory import RowSet, UsedRows
from splitfit_agent.tables.column import Mask
from splitfit_core.arrays import Arrays
from splitfit_core.columns import guarding
from splitfit_core.job.rounds import Request
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Words

Hashes = Callable[[tuple[str, ...]], Words]
"""Those of the file's rows, by the columns of a header."""

_SLOTS_EACH = 12
# With this many slots to a comparison, others cover all of its own once in 2,000 times. The
# coordinator asks for several times as many, and the chance falls as their twelfth power.
_FEWEST_SLOTS = 16
_REST = "rest"


def used_rows(
    request: Request, selection: Selection, header: tuple[str, ...], hashes: Hashes
) -> UsedRows:
    masks = {"": selection.kept, **selection.groups}
    sets = {name: _row_set(rows, selection, hashes(header)) for name, rows in masks.items()}
    spec, by_column = request.spec, selection.present is not None
    columns = selection.columns
    return UsedRows(request.job, header, columns, by_column, spec.by, sets, _site_filter(spec))


def distances(
    request: Request, selection: Selection, earlier: list[UsedRows], hashes: Hashes, filters: bool
) -> dict[str, int]:
    """By name of comparison. Unless the job `filters`, its rows as a whole are a plain job's.

    What a filter removes is compared too: with `age > 50` and everyone, `age < 50` leaves one age.
    """
    masks = {"": selection.kept, _REST: selection.removed} if filters else {}
    masks |= selection.groups

    @cache
    def ours(header: tuple[str, ...]) -> dict[str, RowSet]:
        return {name: _row_set(rows, selection, hashes(header)) for name, rows in masks.items()}

    found: dict[str, int] = {}
    for used in earlier if masks else ():
        apart = used.by_column or selection.present is not None
        columns = sorted(set(used.columns).intersection(selection.columns)) if apart else []
        for names, own, other in _pairs(ours(used.header), used, request.spec.by):
            whole = rows_apart(own.rows, other.rows)
            for column in ("", *columns):
                rows = whole
                if column in own.having or column in other.having:
                    one = own.having.get(column, own.rows)
                    rows = rows_apart(one, other.having.get(column, other.rows))
                name = ascii((request.job, used.job, *names, column))
                # A job has two entries if its rows changed between its rounds.
                found[name] = min(filter(None, (rows, found.get(name))), default=0)
    return found


def answer(request: Request, selection: Selection, apart: dict[str, int]) -> Arrays:
    arrays, reply = request.query.arrays, request.query.reply
    limit = int(arrays[guarding.LIMIT])
    if "rows_apart" not in reply:
        return {
            "rows_kept": sent_counts(selection.counts(selection.kept)[:1], limit),
            "rows_removed": sent_counts(selection.counts(selection.removed), limit),
            "near": sent_counts([limit * any(0 < rows < limit for rows in apart.values())], limit),
            "comparisons": np.array([1 << len(apart).bit_length(), 1]),
        }
    slots = np.zeros(reply.fields[0].size, np.intp)
    for name, rows in apart.items():
        slots[_slots_of(name, len(slots))] += min(rows, limit)
    return {"rows_apart": sent_counts(slots, limit)}


def judge(selection: Selection, apart: dict[str, int], verdicts: Arrays, policy: Policy) -> None:
    """A small count here needs the coordinator's word that the pooled one is large."""
    limit = policy.min_level_rows
    pooled = verdicts.get(guarding.LIMIT, 0) >= limit
    rule = "allow_locally_rare" if pooled and not policy.allow_locally_rare else "min_level_rows"
    trusted = verdicts if pooled and policy.allow_locally_rare else {}
    if np.count_nonzero(selection.kept) < limit and not trusted:
        raise PolicyError.of(rule, guarding.keeps_few(limit))
    removed = selection.counts(selection.removed)
    if any(0 < rows < limit for rows in removed) and not trusted.get(guarding.FILTERS):
        raise PolicyError.of(rule, guarding.removes_few(limit))
    far = guarding.unpacked(trusted.get(guarding.FAR, np.zeros(0)))
    for name in (name for name, rows in apart.items() if 0 < rows < limit):
        if len(far) < _FEWEST_SLOTS * len(apart) or not far[_slots_of(name, len(far))].all():
            raise PolicyError.of(rule, guarding.nearly_repeats(limit))


def shows_sites(spec: FitSpec) -> bool:
    """A random intercept's rounds can be solved for its groups' sums, and a site may be one."""
    return spec.site_effects or bool(spec.random_intercept)


def judge_site_effects(
    spec: FitSpec, selection: Selection, earlier: list[UsedRows], hashes: Hashes, limit: int
) -> None:
    """Two such jobs each show this site's own sums, in which no other site's rows hide anyone."""
    for used in earlier:
        if used.site_filter not in (None, _site_filter(spec)):
            own = (
                sketch(hashes(used.header)[rows]) for rows in (selection.kept, selection.removed)
            )
            if any(0 < rows_apart(each, used.sets[""].rows) < limit for each in own):
                option = "--site-effects" if spec.site_effects else "--random-intercept"
                reason = f"with {option}, at this site alone {guarding.nearly_repeats(limit)}"
                raise PolicyError.of("min_level_rows", reason)


def _site_filter(spec: FitSpec) -> str | None:
    selecting = spec.formula if spec.formula and spec.formula.selects_rows else None
    return f"{spec.where}; {selecting}" if shows_sites(spec) else None


def _row_set(rows: Mask, selection: Selection, hashes: Words) -> RowSet:
    gappy = ((name, has) for name, has in (selection.present or {}).items() if (rows & ~has).any())
    return RowSet(sketch(hashes[rows]), {name: sketch(hashes[rows & has]) for name, has in gappy})


def _pairs(
    ours: dict[str, RowSet], used: UsedRows, by: str
) -> Iterator[tuple[tuple[str, str], RowSet, RowSet]]:
    for own, one in ours.items():
        for other, another in used.sets.items():
            # Two levels of one column share no row, and are near only if both are withheld.
            if not (by == used.by and own != other and own[:1] == other[:1] == "="):
                yield (own, other), one, another


def _slots_of(name: str, slots: int) -> NDArray[np.intp]:
    digest = hashlib.shake_128(name.encode()).digest(4 * _SLOTS_EACH)
    return np.asarray(np.frombuffer(digest, "<u4") % slots, np.intp)
