"""Replies as fixed-point integers, so that they can be summed exactly and masked.

Integer sums do not depend on the order of their terms. Every engine therefore gives a method the
same bits, whichever site answers first.
"""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from splitfit_core.arrays import Array, Arrays
from splitfit_core.errors import SplitfitError

Words = NDArray[np.uint64]

WIDEST = 8
"""Words in the widest number. A reply cut at multiples of this is cut between numbers."""

_WIDE_EXPONENT = -256

_NARROW_EXPONENT = -36

# Few enough numbers that the temporaries of coding them stay in cache.
_BLOCK = 2**15

_HEADROOM = 48
"""Bits above its scale that a 128-bit number may reach. That leaves 79 bits below."""


class Field(Struct, frozen=True, omit_defaults=True):
    """An array in a reply: two's complement integers of `words` 64-bit words, times 2^exponent."""

    name: str
    shape: tuple[int, ...]
    words: int
    exponent: int
    exact: bool = False
    """The sum is read as fractions, not rounded to float64."""
    raw: bool = False
    """The sum is left as words, a row for each number, for `read_rounded` and `read_exactly`."""
    bits: int = 0
    """Of a narrow field's whole numbers, which share words and are summed modulo 2^bits."""
    terms: int = 0
    """The most that a narrow field's sum may have, as it has no room for a whole fleet."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The bits in each number."""
        return self.bits or 64 * self.words

    @property
    def packed_words(self) -> int:
        return -(-self.size * self.width // 64)

    @property
    def levels(self) -> int:
        """The largest term of a narrow field."""
        return ((1 << self.bits - 1) - 1) // self.terms

    def limit(self, sites: int) -> float:
        """Terms smaller than this cannot make the sum wrap around."""
        if self.bits:
            return self.levels + 0.5
        return math.ldexp(1.0, 64 * self.words - 1 + self.exponent - sites.bit_length())


def fixed512(name: str, *shape: int, exact: bool = False, raw: bool = False) -> Field:
    """For scalars, and for set-up, when no scale is known: ±1e76 in steps of 1e-77."""
    return Field(name, shape, WIDEST, _WIDE_EXPONENT, exact, raw)


def read_rounded(numbers: Words) -> Array:
    """Numbers of a raw, wide field."""
    return _decode(numbers, _WIDE_EXPONENT)


def read_exactly(numbers: Words) -> NDArray[np.object_]:
    """Numbers of a raw, wide field, as fractions."""
    return _decode_exactly(numbers, _WIDE_EXPONENT)


def fixed64(name: str, size: int) -> Field:
    """For vectors too long to decode whole: ±1e8 in steps of 1e-11, at one word a number."""
    return Field(name, (size,), 1, _NARROW_EXPONENT, raw=True)


def read_fixed64(numbers: Words) -> Array:
    return _decode(numbers, _NARROW_EXPONENT)


def narrow(name: str, size: int, bits: int, terms: int) -> Field:
    """For whole numbers at a scale that the method keeps. The sum is read as integers."""
    return Field(name, (size,), 1, 0, bits=bits, terms=terms)


def blocks(begin: int, end: int) -> Iterator[slice]:
    return (slice(at, min(at + _BLOCK, end)) for at in range(begin, end, _BLOCK))


def fixed128(name: str, *shape: int, scale: float) -> Field:
    """For arrays whose entries are roughly of a public `scale`."""
    return Field(name, shape, 2, math.frexp(scale)[1] + _HEADROOM - 127)


def roomy(field: Field) -> Field:
    """A 128-bit field with 64 more bits each way, for when its scale is in doubt."""
    if field.words != 2:
        return field
    return Field(field.name, field.shape, 4, field.exponent - 64)


class OutOfRangeError(SplitfitError):
    """A value is not finite, or is so large that the sum over all sites could wrap around."""


class Layout(Struct, frozen=True, dict=True):
    """The fields of a reply. Packed, it is one vector of words, with the widest fields first."""

    fields: tuple[Field, ...]

    def __post_init__(self) -> None:
        for field in self.fields:
            valid = field.words in (1, 2, 4, WIDEST) and min(field.shape, default=0) >= 0
            if field.bits:
                valid &= field.bits in (8, 16, 32) and field.terms > 0
                valid &= (field.words, field.exponent) == (1, 0)
            if not valid:
                raise SplitfitError(f'the reply\'s field "{field.name}" has no valid encoding.')

    def __contains__(self, name: object) -> bool:
        return any(field.name == name for field in self.fields)

    @cached_property
    def words(self) -> int:
        return sum(field.packed_words for field in self.fields)

    def zeros(self) -> Words:
        return np.zeros(self.words, np.uint64)

    def words_of(self, part: "Layout") -> NDArray[np.bool_]:
        """Picks some fields out of a packed reply, as `part` would have packed them."""
        fields = self._widest_first()
        chosen = np.array([field.name in part for field in fields], np.bool_)
        return chosen.repeat([field.packed_words for field in fields])

    def pack(self, values: Mapping[str, ArrayLike], sites: int) -> Words:
        packed = self.zeros()
        for field, numbers in self._views(packed):
            value = np.asarray(values[field.name])
            if value.shape != field.shape:
                raise SplitfitError(f'"{field.name}" has shape {value.shape}, not {field.shape}.')
            limit = field.limit(sites)
            encode, flat = _encode_exactly if value.dtype == object else _encode, value.ravel()
            for block in blocks(0, field.size):
                # As Python's numbers: a float32 cannot hold the limit of a wide field.
                least, most = np.array([flat[block].min(), flat[block].max()]).tolist()
                if not -limit < least <= most < limit:
                    raise OutOfRangeError(f'"{field.name}" is not finite, or is too large to sum.')
                encode(flat[block], field.exponent, numbers[block])
        return packed

    def scrambled(self, noise: bytes, but: Mapping[str, float]) -> Words:
        """A reply that spoils the sum of every field except some scalars."""
        packed = np.frombuffer(noise, np.uint64).copy()
        for field, numbers in self._views(packed):
            if field.name in but:
                _encode(np.array([but[field.name]]), field.exponent, numbers)
        return packed

    def unpack(self, packed: Words) -> Arrays:
        sums: Arrays = {}
        for field, numbers in self._views(packed):
            if field.raw or field.bits:
                sums[field.name] = numbers
                continue
            decode = _decode_exactly if field.exact else _decode
            sums[field.name] = decode(numbers, field.exponent).reshape(field.shape)
        return sums

    def add(self, total: Words, parts: Words, offset: int = 0) -> None:
        """Add to `total` in place a reply, or the part of one that starts at word `offset`.

        A matrix has one such term in each row.
        """
        for width, begin, end in self._spans:
            low, high = max(begin, offset), min(end, offset + parts.shape[-1])
            if low >= high:
                continue
            terms = parts[..., low - offset : high - offset]
            if width < 64:
                lanes = total[low:high].view(f"<u{width // 8}")
                terms = terms.view(lanes.dtype)
                lanes += terms if parts.ndim == 1 else terms.sum(0, lanes.dtype)
            else:
                words = width // 64
                terms = terms.reshape(*parts.shape[:-1], -1, words)
                _add(total[low:high].reshape(-1, words), terms if parts.ndim == 1 else _sum(terms))

    def subtract(self, total: Words, parts: Words, offset: int = 0) -> None:
        # In two's complement, a − b = ~(~a + b).
        changed = total[offset : offset + parts.shape[-1]]
        np.invert(changed, out=changed)
        self.add(total, parts, offset)
        np.invert(changed, out=changed)

    @cached_property
    def _spans(self) -> list[tuple[int, int, int]]:
        """The bits in each number, and the words where the numbers of that width begin and end."""
        spans, end = [], 0
        for width, fields in groupby(self._widest_first(), lambda field: field.width):
            begin, end = end, end + sum(field.packed_words for field in fields)
            spans.append((width, begin, end))
        return spans

    def _widest_first(self) -> list[Field]:
        return sorted(self.fields, key=lambda field: -field.width)

    def _views(self, packed: Words) -> Iterator[tuple[Field, NDArray[Any]]]:
        """Each field with its numbers: narrow integers, or rows, least significant word first."""
        end = 0
        for field in self._widest_first():
            begin, end = end, end + field.packed_words
            if field.bits:
                yield field, packed[begin:end].view(f"<i{field.bits // 8}")[: field.size]
            else:
                yield field, packed[begin:end].reshape(-1, field.words)


def _add(total: Words, term: Words) -> None:
    total += term
    if total.shape[1] == 1:
        return
    carries = total[:, :-1] < term[:, :-1]
    while carries.any():
        total = total[:, 1:]
        total += carries
        carries = carries[:, :-1] & (total[:, :-1] == 0)


def _sum(terms: Words) -> Words:
    """Over the first of three axes: terms, numbers and words."""
    total: Words = terms.sum(0)
    if terms.shape[2] > 1:
        # Halves of words have room for their own carries.
        halves = terms.astype("<u8", copy=False).view("<u4").sum(0, np.uint64)
        carries = (halves[:, 1:-2:2] + (halves[:, :-2:2] >> 32)) >> 32
        _add(total[:, 1:], carries)
    return total


def _negate_where(negative: NDArray[np.bool_], numbers: Words) -> None:
    numbers ^= -negative.astype(np.uint64)[:, None]
    for word in numbers.T:
        word += negative
        negative = negative & (word == 0)
        if not negative.any():
            break


def _encode(values: NDArray[Any], exponent: int, numbers: NDArray[Any]) -> None:
    if numbers.ndim == 1:
        numbers[:] = values if values.dtype.kind == "i" else np.rint(values)
        return
    if numbers.shape[1] == 1:
        scaled = np.multiply(values, math.ldexp(1.0, -exponent), dtype=np.float64)
        numbers.view(np.int64)[:, 0] = np.rint(scaled, out=scaled)
        return
    rest = np.rint(np.ldexp(np.abs(values, dtype=np.float64), -exponent))
    for word in reversed(range(numbers.shape[1])):
        digit = np.floor(rest * 2.0 ** (-64 * word))
        rest -= digit * 2.0 ** (64 * word)
        numbers[:, word] = digit
    _negate_where(values < 0, numbers)


def _decode(numbers: Words, exponent: int) -> Array:
    if numbers.shape[1] == 1:
        return np.multiply(numbers[:, 0].view(np.int64), math.ldexp(1.0, exponent))
    negative = numbers[:, -1].view(np.int64) < 0
    magnitudes = numbers.copy()
    _negate_where(negative, magnitudes)
    values = np.zeros(len(numbers))
    for word, digits in enumerate(magnitudes.T):
        values += digits * 2.0 ** (64 * word + exponent)
    return np.where(negative, -values, values)


def _encode_exactly(values: NDArray[np.object_], exponent: int, numbers: Words) -> None:
    # A float is encoded exactly in bulk, so only the other values are taken one by one.
    slow = np.array([type(value) is not float for value in values.tolist()], bool)
    _encode(np.where(slow, 0.0, values).astype(np.float64), exponent, numbers)
    step, length = Fraction(2) ** exponent, 8 * numbers.shape[1]
    integers = (round(Fraction(value) / step) for value in values[slow])
    data = b"".join(integer.to_bytes(length, "little", signed=True) for integer in integers)
    numbers[slow] = np.frombuffer(data, "<u8").reshape(-1, numbers.shape[1])


def _decode_exactly(numbers: Words, exponent: int) -> NDArray[np.object_]:
    step = Fraction(2) ** exponent
    rows = (row.tobytes() for row in numbers.astype("<u8"))
    return np.array([step * int.from_bytes(row, "little", signed=True) for row in rows], object)
