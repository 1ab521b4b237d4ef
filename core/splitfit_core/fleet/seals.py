"""Masks that only a sweep's keepers can take off, and only from a sum.

A device masks its reply with one seed for each share, and seals the seeds to the keepers that hold
those shares (HPKE, RFC 9180). A keeper returns the sum of a share's masks over many devices.
"""

from collections.abc import Collection, Iterable, Mapping

from msgspec import Struct

from splitfit_core.arrays import digest
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.sweeps import Sweep
from splitfit_core.job.sums import Layout, Words
from splitfit_core.masking.masks import ONE_SUM, add_masks, label

MOST_KEEPERS = 3

# By the number of keepers, the shares that each holds. Any two of three hold all, and no one does.
_HELD: dict[int, list[tuple[int, ...]]] = {
    1: [(0,)],
    2: [(0,), (1,)],
    3: [(0, 1), (1, 2), (0, 2)],
}

Shares = dict[int, Words]
"""A keeper's answer: for each share that it holds, the sum of the named devices' masks."""


class KeeperRefusalError(SplitfitError):
    """Asking the same of the same keepers again will not help."""


class Seals(Struct, frozen=True):
    """What goes with a masked reply. Its size depends on neither the reply nor the fleet."""

    device: str
    whole: bool
    """Otherwise the reply is a change from the device's counted pull."""
    fewest: int
    """The device's own limit on the devices in the sum, and on the newcomers if it is one."""
    commitments: tuple[bytes, ...]
    """To each share's seed, so that its two keepers cannot be given different ones."""
    boxes: tuple[bytes, ...]
    """For each of the sweep's keepers, the seeds that it holds."""
    certificate: bytes
    signature: bytes

    def statement(self, sweep: Sweep) -> bytes:
        """What the device signs."""
        said = self.device, self.whole, self.fewest, self.commitments, self.boxes
        return label("seals", sweep.digest, *said)


def key_statement(keeper: str, public_key: bytes) -> bytes:
    """What a keeper signs."""
    return label("keeper key", keeper, public_key)


def commitment(sweep: Sweep, device: str, share: int, seed: bytes) -> bytes:
    return digest(label("seed", sweep.digest, device, share), seed)


def holdings(sweep: Sweep) -> dict[str, tuple[int, ...]]:
    """The shares that each keeper holds. There are as many shares as keepers."""
    names = [key.keeper for key in sweep.keepers]
    if len(names) not in _HELD or len(set(names)) < len(names):
        raise SplitfitError(f"a sweep needs from 1 to {MOST_KEEPERS} different keepers.")
    return dict(zip(names, _HELD[len(names)], strict=True))


def enough(sweep: Sweep, keepers: Collection[str]) -> bool:
    """Whether these keepers hold every share between them."""
    held = {
        share for name, shares in holdings(sweep).items() if name in keepers for share in shares
    }
    return len(held) == len(sweep.keepers)


def layout_of(sweep: Sweep) -> Layout:
    if sweep.plan.query is None:
        raise SplitfitError("the sweep asks for no sum.")
    return sweep.plan.query.reply


def sum_of_masks(sweep: Sweep, seeds: Iterable[bytes]) -> Words:
    layout = layout_of(sweep)
    total = layout.zeros()
    add_masks(layout, total, seeds, ONE_SUM)
    return total


def noise_in_a_share(keepers: int) -> int:
    """The variance that a keeper adds to a share, in multiples of what ε needs.

    One share's noise must be enough, and the two releases of a share can be averaged.
    """
    return sum(0 in shares for shares in _HELD[keepers])


def unmask(sweep: Sweep, masked: Words, answers: Mapping[str, Shares]) -> Words:
    """The sum of the replies, from the sum of the masked ones and the keepers' answers by name."""
    layout, total, held = layout_of(sweep), masked.copy(), holdings(sweep)
    for keeper, shares in answers.items():
        sizes = {share: len(words) for share, words in shares.items()}
        if sizes != dict.fromkeys(held.get(keeper, ()), layout.words):
            raise SplitfitError(f'the keeper "{keeper}" did not answer with its own shares.')
    if not enough(sweep, answers):
        raise SplitfitError("too few keepers have answered for the sum to open.")
    for share in range(len(held)):
        first, *others = (answers[name][share] for name in sorted(answers) if share in held[name])
        layout.subtract(total, first)
        for second in others:
            apart = first.copy()
            layout.subtract(apart, second)
            if sweep.noisy:
                # The mean of two releases has half the noise of one.
                halves = {name: value / 2 for name, value in layout.unpack(apart).items()}
                layout.add(total, layout.pack(halves, 1))
            elif apart.any():
                raise SplitfitError("two keepers disagree about a sum of masks.")
    return total


def noise_in_a_sum(sweep: Sweep, answered: Collection[str]) -> float:
    """The variance that `unmask` leaves in a private sum, in multiples of what ε needs."""
    held = holdings(sweep)
    releases = (sum(share in held[name] for name in answered) for share in range(len(held)))
    return sum(noise_in_a_share(len(held)) / count for count in releases)
