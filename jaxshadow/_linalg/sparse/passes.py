"""The loops over a factor's lists, which are sorted by rounds of independent pivots.

A CPU takes a list of single entries in a scalar loop, but for its dense blocks. For tiles and
batches it takes a chunk of one round's list in a pass, short enough that little is padding. On an
accelerator, where a pass has a fixed cost, a chunk holds a whole round.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshadow._linalg.sparse.blocks import Block
from jaxshadow._linalg.sparse.symbolic import Elimination
from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import take

_PASS_ON_CPU = 200  # The fixed cost of a pass, in numbers that could be moved instead.
_WIDEST = 2**22  # The most numbers in a pass.


class Gap(NamedTuple):
    """The part of a list that belongs to blocks, and what does its work."""

    first: int
    stop: int
    fill: Callable[[Array], Array]


def of_blocks(
    plan: Elimination, counts: np.ndarray, length: int, apply: Callable[[Block, Array], Array]
) -> Gap | None:
    if not plan.blocks:
        return None
    first = int(counts[np.cumsum(plan.entries_by_round) <= plan.blocks[0].first].sum())

    def fill(state: Array) -> Array:
        return functools.reduce(lambda state, block: apply(block, state), plan.blocks, state)

    return Gap(first, first + length, fill)


def over(
    counts: np.ndarray,
    is_wide: bool,
    entries: Array,
    gap: Gap | None,
    entry_size: int = 1,
    is_reversed: bool = False,
) -> "Chunks | _Scalars":
    if is_wide or entries.ndim > 1:
        return Chunks(counts, is_wide, entry_size, is_reversed)
    return _Scalars(int(counts.sum()), is_reversed, gap)


class _Scalars(NamedTuple):
    """A list that is taken one entry at a time, which a CPU does in a single kernel."""

    length: int
    is_reversed: bool
    gap: Gap | None

    def loop(self, step: Callable[[Array, Any], Any], state: Any) -> Any:
        def run(first: int, stop: int, state: Any) -> Any:
            if first == stop:
                return state
            return control.fori_loop(jnp.uint32(first), jnp.uint32(stop), step, state)

        if self.gap is None:
            return run(0, self.length, state)
        first, stop, fill = self.gap
        if self.is_reversed:
            first, stop = self.length - stop, self.length - first
        return run(stop, self.length, fill(run(0, first, state)))

    def window(self, number: Array, array: Any) -> Array:
        return take(array, np.uint32(self.length - 1) - number if self.is_reversed else number)

    def take(self, number: Array, lists: Sequence[np.ndarray], beyond: int) -> list[Array]:
        return [self.window(number, indices.view(np.uint32)) for indices in lists]


class Chunks:
    """A list that is sorted by rounds, cut into windows of one width that each serve one round."""

    def __init__(
        self, counts: np.ndarray, is_wide: bool, entry_size: int = 1, is_reversed: bool = False
    ) -> None:
        widest = max(min(int(counts.max(initial=0)), _WIDEST // entry_size), 1)
        widths = np.minimum(np.unique(np.round(2 ** np.arange(0, 15, 0.5)).astype(int)), widest)
        passes = (-(-counts[:, None] // widths[None, :])).sum(axis=0)
        cost = passes * (widths * entry_size + _PASS_ON_CPU * entry_size**0.5)
        self.width = width = widest if is_wide else int(widths[np.argmin(cost)])
        by_round, ends = -(-counts // width), np.cumsum(counts)
        self.firsts = np.pad(np.cumsum(by_round), (1, 0)).astype(np.int32)
        rounds = np.repeat(np.arange(len(counts)), by_round)
        starts = (ends - counts)[rounds] + (np.arange(len(rounds)) - self.firsts[rounds]) * width
        # The last windows would overrun the list, so they begin before their own entries.
        corners = np.minimum(starts, counts.sum() - width)
        table = np.stack([corners, starts - corners, ends[rounds] - corners], axis=1)
        self.table = table[:: -1 if is_reversed else 1].astype(np.int32)

    def loop(
        self, step: Callable[[Array, Any], Any], state: Any, round: Array | None = None
    ) -> Any:
        """`step(number, state)` for each chunk, or for those of one round."""
        if not len(self.table):
            return state
        if round is None:
            return control.fori_loop(jnp.int32(0), jnp.int32(len(self.table)), step, state)
        first, stop = lax.dynamic_slice_in_dim(self.firsts, round, 2, allow_negative_indices=False)
        return control.fori_loop(first, stop, step, state)

    def window(self, number: Array, array: Any) -> Array:
        corner = self._row(number)[0]
        return lax.dynamic_slice_in_dim(array, corner, self.width, allow_negative_indices=False)

    def take(self, number: Array, lists: Sequence[np.ndarray], beyond: int) -> list[Array]:
        """The windows of some lists. In the first, what is not this chunk's points to `beyond`."""
        (_, start, stop), offsets = self._row(number), lax.iota(jnp.int32, self.width)
        targets, *others = (self.window(number, indices) for indices in lists)
        return [jnp.where((offsets >= start) & (offsets < stop), targets, beyond), *others]

    def _row(self, number: Array) -> Array:
        return lax.dynamic_index_in_dim(self.table, number, 0, False, allow_negative_indices=False)
