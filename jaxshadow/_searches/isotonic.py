"""Isotonic regression, and averages over the blocks of neighbours that it pools."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import max_norm, take
from jaxshadow._numerics.platforms import by_platform

# No running sum in `Blocks` has more terms than this, which bounds its rounding error.
_FAN_IN = 32
_MARGIN = 2.0**-32


class Blocks(NamedTuple):
    """A division of a vector into runs of neighbouring entries."""

    first: Array
    """For each entry, the index at which its block starts."""

    @classmethod
    def starting_at(cls, starts: Array) -> "Blocks":
        return cls(lax.cummax(jnp.where(starts, positions(starts), 0)))

    @property
    def starts(self) -> Array:
        return self.first == positions(self.first)

    def mean(self, values: Array) -> Array:
        """Each entry replaced by the mean of its block."""
        rough = self._rough_mean(values)
        return rough + self._plain_mean(values - rough)

    def deviation(self, values: Array) -> Array:
        """`values - mean(values)`, accurate to its own rounding however large the mean is."""
        centered = values - self._rough_mean(values)
        return centered - self._plain_mean(centered)

    def _rough_mean(self, values: Array) -> Array:
        leaders = _take(values, self.first)
        return leaders + self._plain_mean(values - leaders)

    def _plain_mean(self, values: Array) -> Array:
        index = positions(values)
        sizes = _add(jnp.zeros_like(index), self.first, jnp.ones_like(index))
        # Terms are gathered towards the start of their block along a shallow tree.
        sums = _add(
            jnp.zeros_like(values), jnp.maximum(self.first, index - index % _FAN_IN), values
        )
        stride = _FAN_IN
        while stride < values.size:
            source = index[::stride]
            target = jnp.maximum(self.first[::stride], source - source % (stride * _FAN_IN))
            sums = _add(sums, target, jnp.where(target == source, 0, sums[::stride]))
            stride *= _FAN_IN
        return _take(sums / jnp.maximum(sizes, 1).astype(values.dtype), self.first)


def positions(vector: Array) -> Array:
    return jnp.arange(vector.size, dtype=jnp.int32)


def two_sum(left: Array, right: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what the rounding lost."""
    total = left + right
    share = total - left
    return total, (left - (total - share)) + (right - share)


def pool_violators(
    values: Array, remainders: Array | None = None, linked: Array | None = None
) -> tuple[Array, Blocks]:
    """The nondecreasing vector nearest to `values + remainders`, and its blocks.

    Entry i is only held above entry i − 1 where `linked[i]`; by default, everywhere. Means are
    kept in two words and updated by their differences, so neither a long block nor a large common
    offset costs digits.
    """
    remainders = jnp.zeros_like(values) if remainders is None else remainders
    return by_platform(_sweep, _merge_halves, values, remainders, linked)


class _Block(NamedTuple):
    first: Array
    mean: Array
    remainder: Array
    """What rounding took from the mean."""


class _Sweep(NamedTuple):
    last: Array
    """Where the current block ends."""
    current: _Block
    table: _Block
    """Arrays: `first` is filed under the last index of a block, the others under its first."""


def _sweep(values: Array, remainders: Array, linked: Array | None) -> tuple[Array, Blocks]:
    """Each of 2n steps either pools the current block with the one before or opens a new one.

    The fixed count lets a batch move in step.
    """
    n = values.size

    def step(_: Array, sweep: _Sweep) -> _Sweep:
        # Writing before any reading lets XLA update the table in place.
        last, block = sweep.last, sweep.current
        table = _Block(
            _put(sweep.table.first, last, block.first),
            _put(sweep.table.mean, block.first, block.mean),
            _put(sweep.table.remainder, block.first, block.remainder),
        )

        def filed(first: Array) -> _Block:
            return _Block(first, _take(table.mean, first), _take(table.remainder, first))

        before = filed(_take(table.first, jnp.maximum(block.first - 1, 0)))
        pooled, violates = _pool(before, block, last)
        violates &= block.first > 0
        if linked is not None:
            violates &= _take(linked, block.first)
        following = jnp.minimum(last + 1, n - 1)
        opened = filed(jnp.where(last == n - 1, block.first, following))
        current = _Block(*(jnp.where(violates, a, b) for a, b in zip(pooled, opened, strict=True)))
        return _Sweep(jnp.where(violates, last, following), current, table)

    table = _Block(positions(values), values, remainders)
    start = _Sweep(jnp.int32(0), _Block(*(column[0] for column in table)), table)
    table = control.fori_loop(0, 2 * n - 1, step, start).table
    # This is `lax.cummin`, which would compile to a dozen kernels.
    _, first = control.scan(
        lambda a, b: (lax.min(a, b),) * 2, jnp.int32(n), table.first, reverse=True
    )
    return _take(table.mean, first), Blocks(first)


def _pool(left: _Block, right: _Block, last: Array) -> tuple[_Block, Array]:
    """The union of two neighbouring blocks, and whether their means are out of order."""
    dtype = left.mean.dtype
    # Halves cannot overflow.
    half_drop = (left.mean / 2 - right.mean / 2) + (left.remainder - right.remainder) / 2
    left_size, right_size = right.first - left.first, last + 1 - right.first
    from_left = left_size >= right_size
    moved = jnp.where(from_left, -2 * right_size, 2 * left_size).astype(dtype)
    shift = half_drop * (moved / (left_size + right_size).astype(dtype))
    mean, remainder = two_sum(
        jnp.where(from_left, left.mean, right.mean),
        jnp.where(from_left, left.remainder, right.remainder) + shift,
    )
    return _Block(left.first, mean, remainder), (half_drop > 0) | (left.mean > right.mean)


class _Fit(NamedTuple):
    """For each entry, the mean of its block in two words, and whether it starts that block."""

    mean: Array
    remainder: Array
    starts: Array


def _merge_halves(values: Array, remainders: Array, linked: Array | None) -> tuple[Array, Blocks]:
    """Fit segments of 2, 4, 8, … entries, each from the fits of its halves: (log₂ n)²/2 passes."""
    chains = None if linked is None else Blocks.starting_at(~linked).first
    # In this unit, no sum of differences can overflow.
    is_huge = max_norm(values) > _MARGIN * float(jnp.finfo(values.dtype).max)
    unit = jnp.where(is_huge, _MARGIN, jnp.ones((), values.dtype))
    fit = control.fori_loop(
        jnp.int32(0),
        jnp.int32((values.size - 1).bit_length()),
        lambda level, fit: _merge(fit, level, chains, unit),
        _Fit(values, remainders, jnp.ones(values.size, bool)),
    )
    # A new mean may pass its neighbour by a rounding.
    return lax.cummax(fit.mean) if linked is None else fit.mean, Blocks.starting_at(fit.starts)


def _merge(fit: _Fit, level: Array, chains: Array | None, unit: Array) -> _Fit:
    """Join each pair of fitted halves of 2^level entries, by one new block across their middle.

    Its mean t is where the left half's excess over t equals the right half's deficit. So an entry
    joins if, at its own value, its half has the smaller of the two. Both are sums of terms of
    one sign, which makes that test accurate however long the blocks are.
    """
    index, dtype = positions(fit.mean), fit.mean.dtype
    half = index >> level
    is_left, middle = (half & 1) == 0, (half | 1) << level
    inward = jnp.where(is_left, 1, jnp.int32(-1))
    depth = jnp.where(is_left, middle - 1 - index, index - middle)
    # The entry c places into the other half is `across + c * inward`.
    across = index + inward * depth
    mean, remainder, sign = unit * fit.mean, unit * fit.remainder, inward.astype(dtype)

    def overlap(other: Array) -> Array:
        """How far each entry is out of order with another, which lies inward of it."""
        return sign * ((mean - take(mean, other)) + (remainder - take(remainder, other)))

    def double(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One pass each of a prefix sum from the middle, and of a bisection in the other half."""
        excess, count = state
        stride, more = 1 << number, count + (1 << (level - number))
        excess += jnp.where(depth >= stride, take(excess, index + inward * stride), 0)
        other = across + inward * more
        violates = (overlap(other) > 0) & (other < index.size) & (more <= 1 << level)
        if chains is not None:
            violates &= take(chains, other) == chains
        return excess, jnp.where(violates, more, count)

    terms = -overlap(index + inward) * depth.astype(dtype)
    excess, count = control.fori_loop(jnp.int32(0), level + 1, double, (terms, 0 * index))
    farthest = across + inward * count
    opposed = take(excess, farthest) + count.astype(dtype) * overlap(farthest)
    is_outer_end = take(fit.starts, jnp.where(is_left, index, index + 1)) | (index == index[-1])
    joins = (count > 0) & (excess < opposed) & is_outer_end

    sizes = jnp.zeros(index.size + 1, jnp.int32).at[half].max(jnp.where(joins, depth + 1, 0))
    left, right = take(sizes, half & -2), take(sizes, half | 1)
    first, last = middle - left, middle + right - 1
    # The mean is measured from the end with more entries, which is likely the nearer.
    anchor, moved = jnp.where(left >= right, first, last), jnp.where(left >= right, -right, left)
    drop = (take(mean, first) - take(mean, last)) + (take(remainder, first) - take(remainder, last))
    total = take(excess, first) - take(excess, last) + moved.astype(dtype) * drop
    shift = total / (left + right).astype(dtype)
    pooled = two_sum(take(mean, anchor), take(remainder, anchor) + shift)
    is_pooled = (first <= index) & (index <= last) & (left > 0) & (right > 0)
    new = _Fit(pooled[0] / unit, pooled[1] / unit, index == first)
    return _Fit(*(jnp.where(is_pooled, a, b) for a, b in zip(new, fit, strict=True)))


def _take(vector: Array, index: Array) -> Array:
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(vector: Array, index: Array, terms: Array) -> Array:
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _put(vector: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)
