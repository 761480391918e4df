"""Isotonic regression, and averages over the blocks of neighbours that it pools."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control

# No running sum in `Blocks` has more terms than this, which bounds its rounding error.
_FAN_IN = 32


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


def pool_violators(
    values: Array, remainders: Array | None = None, linked: Array | None = None
) -> tuple[Array, Blocks]:
    """The nondecreasing vector nearest to `values + remainders`, and its blocks.

    Entry i is only held above entry i − 1 where `linked[i]`; by default, everywhere.

    Each of 2n steps either pools the current block with the one before or opens a new one. The
    fixed count lets a batch move in step. Means are kept in two words and updated by their
    differences, so neither a long block nor a large common offset costs digits.
    """
    n = values.size
    remainders = jnp.zeros_like(values) if remainders is None else remainders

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
    first = lax.cummin(table.first, reverse=True)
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


def _take(vector: Array, index: Array) -> Array:
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(vector: Array, index: Array, terms: Array) -> Array:
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _put(vector: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)
