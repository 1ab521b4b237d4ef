"""Which of a column's cells a Table 1 opens, so that its margins solve for no small one.

No count is known yet, only whether some site has enough rows by itself. The margins are known:
each group's rows, and the column's totals from the plain summary.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitfit_core.arrays import Array

Mask = NDArray[np.bool_]


def open_groups(safe: Mask, present: Mask, sizes: Array) -> Mask:
    """The rest are the total less these, so they include a safe group if they hold any value."""
    hidden = present & ~safe
    if not hidden.any():
        return ~hidden
    if not safe.any():
        return np.zeros_like(safe)
    hidden[np.where(safe, sizes, np.inf).argmin()] = True
    return ~hidden


class Levels(NamedTuple):
    """A column's cells, with a row for each level and a column for each group."""

    enough: Mask
    """Whether some site has enough rows."""
    totals: Array
    present: Mask
    """The groups that have any value."""
    opened: Mask

    def doubtful(self) -> Mask:
        """The cells that may be small or empty."""
        known = self._known()
        if self.present.sum() < 2 or not self.opened.any():
            # One group's counts are the totals, and with none open there is nothing to ask.
            return np.zeros_like(known)
        return ~known & (self.totals > 0)[:, None] & self.present

    def may_ask_if_empty(self, limit: int) -> bool:
        """With room for only one or two rows in those cells, a "no" would count them."""
        cleared = self.enough.sum(axis=1)
        room = (self.totals - limit * cleared)[self.doubtful().any(axis=1)].sum()
        return not 0 < room < limit

    def withheld(self) -> Mask:
        """Levels that are opened in no group. Each group still shows their sum, which is ample."""
        known, levels = self._known()[:, self.present], self.doubtful().sum(axis=1) > 0
        if levels.any() and not known[levels].any(axis=0).all():
            # The commonest level is the one that a few more rows change least.
            levels[np.where(levels, -1, self.totals).argmax()] = True
        return np.asarray(levels)

    def _known(self) -> Mask:
        """The groups that are not opened count as one."""
        together = self.enough[:, ~self.opened].any(axis=1, keepdims=True)
        return np.where(self.opened, self.enough, together)
