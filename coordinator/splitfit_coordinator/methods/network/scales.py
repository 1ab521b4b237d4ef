"""The public range of each tensor's moves, for replies of fewer than 8 bytes a parameter.

Each of n sites keeps within 1/n of what a narrow number holds, so a sum cannot wrap, however its
terms cancel. The ranges follow the sites' largest moves, which every sum bounds. The first round
has no such sum to go by, and is sent whole. No round is asked twice: keepers would refuse it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from splitfit_core.arrays import Array
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.rounds import Answer, Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, Layout, fixed512, narrow, read_fixed64
from splitfit_core.numerics import peaks

# Moves may double from one round to the next. Room for more would cost bits in every round.
_HEADROOM = 2.0
# A range narrows slowly, as the next round's batches, or its sites, may move further again.
_MEMORY = 0.8
# Each way from zero. Headroom and the bound's slack take about three of these four bits.
_FEWEST_LEVELS = 15
# Less than this is lost in the noise of the batches.
_NOTABLE_REMAINDER = 0.01
_NOTABLE_COARSE = 0.05


class Scales(Struct):
    width: int
    """In bytes."""
    sizes: tuple[int, ...]
    """Of the trainable tensors."""
    sampled: bool
    reaches: Array | None = None
    """Each tensor's largest recent move, for a share of 1 and a rate of 1."""
    share: float = 0.0
    """A bound on the largest share so far, as a large site may be drawn again at any time."""
    rows: float = 0.0
    """What the shares are shares of."""
    rate: float = 1.0
    """The sites', in the open round."""
    rounds: int = 0
    """Those that were narrow."""
    clipped: int = 0
    remainder: float = 0.0
    """Over those rounds, the sum of the mean part of a move's length that was clipped off."""
    coarse: int = 0
    """Rounds whose steps were longer than their moves."""

    @staticmethod
    def of(spec: FitSpec, tensors: tuple[TensorSpec, ...], sites: int) -> "Scales | None":
        terms = spec.training
        assert terms is not None
        if terms.reply_bytes == 8:
            return None
        sizes = tuple(tensor.size for tensor in tensors if tensor.role == "parameters")
        scales = Scales(terms.reply_bytes, sizes, bool(terms.sample or spec.fleet))
        scales._field(min(terms.sample or sites, sites))
        return scales

    def narrowed(self, query: Query, sites: int, rate: float = 1.0) -> Query:
        """For a sum of at most so many `sites`, whose steps are in proportion to `rate`."""
        self.rate, rows = rate, float(query.arrays["rows"])
        if rows != self.rows:
            # Sites were lost, perhaps the largest, so the rest must be measured anew.
            self.rows, self.reaches, self.share = rows, None, 0.0
        fields = [*query.reply.fields, peaks.field("peaks", len(self.sizes))]
        fields += [peaks.field("peak_share")] * self.sampled
        if self.reaches is None:
            return replace(query, reply=Layout(tuple(fields)))
        fields = [self._field(sites) if each.name == "parameters" else each for each in fields]
        fields += map(fixed512, ("clipped", "remainder"))
        # A tensor that has yet to move, such as the first of a LoRA pair, borrows the widest range.
        reaches = np.where(self.reaches > 0, self.reaches, self.reaches.max() or 1.0)
        arrays = query.arrays | {"ranges": _HEADROOM * rate * self.share * reaches}
        return replace(query, arrays=arrays, reply=Layout(tuple(fields)))

    def read(self, answer: Answer) -> Callable[[slice], Array]:
        """The sum of the parameters' moves. The next ranges follow from this answer."""
        sums, asked = answer.sums, answer.asked
        largest = peaks.bound(sums["peaks"])
        share = float(peaks.bound(sums["peak_share"])) if self.sampled else 1.0
        self.share, seen = max(self.share, share), largest / (share * self.rate)
        self.reaches = seen if self.reaches is None else np.maximum(seen, _MEMORY * self.reaches)
        field = next(each for each in asked.reply.fields if each.name == "parameters")
        if not field.bits:
            return lambda block: read_fixed64(sums["parameters"][block])
        if (count := len(asked.sites or answer.sites)) > field.terms:
            raise SplitfitError(f"a sum with room for {field.terms} replies has {count}.")

        steps, ends = asked.arrays["ranges"] / field.levels, np.cumsum(self.sizes)
        moving = np.where(largest > 0, self.sizes, 0)
        self.rounds += 1
        self.clipped += int(sums["clipped"])
        self.remainder += float(sums["remainder"] / sums["share"])
        self.coarse += bool(moving @ steps**2 > moving @ largest**2)

        def moves(block: slice) -> Array:
            begin, end, _ = block.indices(ends[-1])
            counts = np.diff(ends.clip(begin, end), prepend=begin)
            return np.multiply(steps.repeat(counts), sums["parameters"][block], dtype=np.float64)

        return moves

    def warnings(self) -> Iterator[str]:
        if self.remainder > _NOTABLE_REMAINDER * self.rounds:
            yield (
                f"The sites' moves grew faster than the ranges of reply_bytes={self.width}, and "
                f"{self.remainder / self.rounds:.0%} of their length was clipped off on average. "
                "Lower the learning rate, or leave reply_bytes at 8."
            )
        if self.coarse > _NOTABLE_COARSE * self.rounds:
            yield (
                f"In {self.coarse} of {self.rounds} rounds, reply_bytes={self.width} rounded in "
                "steps longer than the moves, as when only small sites are drawn beside a far "
                "larger one. Raise reply_bytes."
            )

    def _field(self, sites: int) -> Field:
        field = narrow("parameters", sum(self.sizes), 8 * self.width, sites)
        if field.levels < _FEWEST_LEVELS:
            most = replace(field, terms=_FEWEST_LEVELS).levels
            raise InputError(
                f"reply_bytes={self.width} leaves too few bits for a sum of {sites:,} replies; "
                f"raise it, or set sample to {most:,} or fewer."
            )
        return field
