"""The LDL' factorization of a symmetric quasi-definite matrix, and solves with it.

Such a matrix has a factor in every order, so there is no pivoting (Vanderbei). Nothing is promised
of its accuracy: refine against the matrix. It is for searches, and has no derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxshadow._linalg.sparse import passes
from jaxshadow._linalg.sparse.blocks import Block
from jaxshadow._linalg.sparse.symbolic import Analysis, Elimination
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import matmul, take
from jaxshadow._numerics.platforms import by_platform

_COLUMNS_IN_A_PASS = 4

_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Factor(NamedTuple):
    pivots: Array
    """As they came out. All the rest is for pivots that have the right signs."""
    inverse_pivots: Array
    singles: Array
    """The entries of L in the columns that are eliminated singly."""
    tiles: Array
    """The tiles of L below the diagonal, where D holds the diagonal tiles whole."""
    roots: Array
    """The inverse of each of those is root' · diag(tile_scales) · root."""
    tile_scales: Array


@jax.jit(static_argnums=0)
def factorize(analysis: Analysis, diagonal: Array, entries: Array) -> Factor:
    """The factor of the matrix with the pattern's entries, plus this diagonal."""
    return _on_any_device(_factorize, analysis, diagonal, entries)


@jax.jit(static_argnums=0)
def solve(analysis: Analysis, factor: Factor, right_side: Array) -> Array:
    return _on_any_device(_solve, analysis, factor, right_side)


def _on_any_device(function: Callable[..., Any], analysis: Analysis, *arguments: Any) -> Any:
    narrow, wide = (functools.partial(function, analysis, is_wide) for is_wide in (False, True))
    return by_platform(narrow, wide, *arguments)


def _factorize(analysis: Analysis, is_wide: bool, diagonal: Array, entries: Array) -> Factor:
    def eliminate(diagonal: Array, entries: Array) -> Array:
        singles = analysis.singles
        count = sum(len(block.columns) * len(block.targets) for block in singles.blocks)
        gap = passes.of_blocks(
            singles, singles.updates_by_round, count, functools.partial(_update, analysis)
        )
        chunks = passes.over(singles.updates_by_round, is_wide, entries, gap)

        def update(number: Array, values: Array) -> Array:
            target, left, right, pivot = chunks.take(number, singles.updates, len(values))
            inverse = _invert(_get(values, pivot), pivot < analysis.positives)
            return _add(values, target, -_get(values, left) * inverse * _get(values, right))

        values = jnp.zeros_like(entries, shape=(analysis.length, *entries.shape[1:]))
        values = lax.dynamic_update_slice_in_dim(values, diagonal, 0, 0)
        return chunks.loop(update, _add(values, analysis.places, entries))

    columns, size = analysis.singles.entries[1], analysis.size
    values = _batch_last(eliminate)(diagonal, entries)
    pivots, singles, tiles = jnp.split(values, [size, size + len(columns)])
    inverses = _invert(pivots, jnp.arange(size) < analysis.positives)
    nodes, width = analysis.tile_nodes.ravel(), analysis.tile_nodes.shape[1]
    *tiled, last = _factorize_tiles(analysis, is_wide, pivots, tiles.reshape(-1, width, width))
    pivots = _set(pivots, nodes, last.ravel())
    return Factor(pivots, inverses, singles * _get(inverses, columns), *tiled)


def _update(analysis: Analysis, block: Block, values: Array) -> Array:
    """All that a block's columns subtract from the factor."""
    entries = values[analysis.size + block.first : analysis.size + block.stop]
    entries = entries.reshape(len(block.columns), len(block.rows))
    inverses = _invert(_get(values, block.columns), jnp.asarray(block.columns < analysis.positives))
    # A product of matrices would be a library's, and split the kernel of the loop around it.
    padding = (0, -len(entries) % _COLUMNS_IN_A_PASS), (0, 0)
    left, right = (jnp.pad(each, padding) for each in (entries * inverses[:, None], entries))

    def subtract(number: Array, total: Array) -> Array:
        for offset in range(_COLUMNS_IN_A_PASS):
            column = number * _COLUMNS_IN_A_PASS + offset
            total -= jnp.outer(take(left, column), take(right, column))
        return total

    height, stop = len(block.rows), jnp.int32(len(left) // _COLUMNS_IN_A_PASS)
    zeros = jnp.zeros_like(left, shape=(height, height))
    total = control.fori_loop(jnp.int32(0), stop, subtract, zeros)
    below = np.ravel_multi_index(np.tril_indices(height), total.shape).astype(np.int32)
    return _add(values, block.targets, _get(total.ravel(), below))


def _factorize_tiles(
    analysis: Analysis, is_wide: bool, pivots: Array, tiles: Array
) -> tuple[Array, ...]:
    """Each round inverts its diagonal tiles' factors, applies those below them, and updates."""
    nodes, plan = analysis.tile_nodes, analysis.tiles
    count, width = nodes.shape
    if not count:
        return tiles, tiles, tiles[:, 0], tiles[:, 0]
    counts = analysis.tiles_by_round, plan.entries_by_round, plan.updates_by_round
    inverting, applying, updating = (
        passes.Chunks(np.pad(each, (0, len(counts[0]) - len(each))), is_wide, width**2)
        for each in counts
    )
    own = [np.arange(count, dtype=np.int32)]
    below = [np.arange(count, len(tiles), dtype=np.int32), plan.entries[1]]
    diagonals = jnp.append(pivots, jnp.ones_like(pivots[:1]))[nodes]
    is_positive = jnp.asarray((nodes < analysis.positives) | (nodes == analysis.size))

    def eliminate(round: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        def invert(number: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            (pivot,) = inverting.take(number, own, count)
            new = _inverse_roots(*(_get(each, pivot) for each in (tiles, diagonals, is_positive)))
            return tuple(_set(old, pivot, part) for old, part in zip(found, new, strict=True))

        def apply(number: Array, tiles: Array) -> Array:
            place, pivot = applying.take(number, below, len(tiles))
            return _set(tiles, place, _times_transposed(_get(tiles, place), _get(roots, pivot)))

        def update(number: Array, tiles: Array) -> Array:
            target, left, right, pivot = updating.take(number, plan.updates, len(tiles))
            scaled = _get(tiles, left) * -_get(scales, pivot)[:, None, :]
            return _add(tiles, target, _times_transposed(scaled, _get(tiles, right)))

        tiles = state[0]
        roots, scales, pivots = inverting.loop(invert, state[1:], round)
        tiles = updating.loop(update, applying.loop(apply, tiles, round), round)
        return tiles, roots, scales, pivots

    start: tuple[Array, ...] = tiles, jnp.zeros_like(tiles[:count]), diagonals, diagonals
    tiles, roots, scales, pivots = control.fori_loop(0, len(counts[0]), eliminate, start)
    inverses = _get(scales[:, :, None] * roots, plan.entries[1])
    return _einsum("kij,kjl->kil", tiles[count:], inverses), roots, scales, pivots


def _inverse_roots(tiles: Array, diagonals: Array, is_positive: Array) -> tuple[Array, ...]:
    """For each tile, the inverses of L and of D, and D, from its lower triangle plus a diagonal.

    Gauss's row operations build the inverse of L in the columns that they have cleared.
    """
    rows, columns = (lax.broadcasted_iota(jnp.int32, tiles.shape, axis) for axis in (1, 2))

    def clear(step: Array, tiles: Array) -> Array:
        row, column, sign = (
            lax.dynamic_slice_in_dim(array, step, 1, axis, allow_negative_indices=False)
            for array, axis in ((tiles, 1), (tiles, 2), (is_positive, 1))
        )
        pivot = lax.dynamic_slice_in_dim(row, step, 1, 2, allow_negative_indices=False)
        ratios = column * _invert(pivot, sign)
        cleared = jnp.where(columns == step, -ratios, tiles - ratios * row)
        return jnp.where(rows > step, cleared, tiles)

    tiles = jnp.where(rows >= columns, tiles, tiles.mT)
    tiles += jnp.where(rows == columns, diagonals[:, :, None], 0)
    tiles = control.fori_loop(0, tiles.shape[1] - 1, clear, tiles)
    roots = jnp.where(rows > columns, tiles, (rows == columns).astype(tiles.dtype))
    pivots = jnp.diagonal(tiles, axis1=1, axis2=2)
    return roots, _invert(pivots, is_positive), pivots


def _invert(pivots: Array, is_positive: Array) -> Array:
    """A pivot that is 0 or has the wrong sign is rounding. One of the right sign stands in."""
    is_positive = jnp.expand_dims(is_positive, range(is_positive.ndim, pivots.ndim))
    sizes = jnp.where(is_positive, pivots, -pivots)
    sizes = jnp.where(sizes > 0, sizes, 8 * tolerances.half_precision(pivots.dtype) - sizes)
    return 1 / jnp.where(is_positive, sizes, -sizes)


def _solve(analysis: Analysis, is_wide: bool, factor: Factor, right_side: Array) -> Array:
    singly = functools.partial(_substitute, analysis.singles, is_wide, 1, jnp.multiply)
    partial = _batch_last(functools.partial(singly, False))(factor.singles, right_side)
    solution, nodes = partial * factor.inverse_pivots, analysis.tile_nodes
    if len(nodes):
        by_tiles = functools.partial(_substitute, analysis.tiles, is_wide, nodes.shape[1] ** 2)
        tops = jnp.where(
            nodes < analysis.size, _get(partial, nodes.ravel()).reshape(nodes.shape), 0
        )
        tops = by_tiles(_tiles_times, False, factor.tiles, tops)
        tops = _times_tiles(factor.roots, factor.tile_scales * _tiles_times(factor.roots, tops))
        tops = by_tiles(_times_tiles, True, factor.tiles, tops)
        solution = _set(solution, nodes.ravel(), tops.ravel())
    return _batch_last(functools.partial(singly, True))(factor.singles, solution)


def _substitute(
    plan: Elimination,
    is_wide: bool,
    entry_size: int,
    times: Callable[[Array, Array], Array],
    is_transposed: bool,
    entries: Array,
    vector: Array,
) -> Array:
    """Solve with a unit lower triangular matrix, or its transpose."""

    def by_block(block: Block, vector: Array) -> Array:
        matrix = entries[block.first : block.stop].reshape(len(block.columns), len(block.rows))
        if is_transposed:
            return _add(vector, block.columns, -matmul(matrix, _get(vector, block.rows)))
        return _add(vector, block.rows, -matmul(_get(vector, block.columns), matrix))

    count = sum(block.stop - block.first for block in plan.blocks)
    gap = passes.of_blocks(plan, plan.entries_by_round, count, by_block)
    chunks = passes.over(plan.entries_by_round, is_wide, entries, gap, entry_size, is_transposed)
    lists = plan.entries[::-1] if is_transposed else plan.entries

    def subtract(number: Array, vector: Array) -> Array:
        target, source = chunks.take(number, lists, len(vector))
        return _add(vector, target, -times(chunks.window(number, entries), _get(vector, source)))

    return chunks.loop(subtract, vector)


def _batch_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap`, run a function that takes trailing axes, so each index moves a whole vector."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def on_batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        arrays = tuple(
            jnp.moveaxis(array, 0, -1)
            if flag
            else jnp.broadcast_to(array[..., None], (*array.shape, size))
            for array, flag in zip(arrays, is_batched, strict=True)
        )
        return jnp.moveaxis(wrapped(*arrays), -1, 0), True

    return wrapped


def _get(array: Array, indices: Any) -> Array:
    """The entries at these indices, which are clamped."""
    if not indices.ndim:
        return take(array, indices)
    if not len(indices):
        return array[:0]
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, indices[:, None], numbers, (1, *array.shape[1:]), mode="clip")


def _scatter(combine: Any, array: Array, indices: Any, values: Array) -> Array:
    """Indices beyond the end are dropped."""
    if not len(indices):
        return array
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return combine(array, indices[:, None], values, numbers, mode="drop")


def _add(array: Array, indices: Any, values: Array) -> Array:
    if indices.ndim:
        return _scatter(lax.scatter_add, array, indices, values)
    total = take(array, indices) + values
    return lax.dynamic_update_index_in_dim(array, total, indices, 0, allow_negative_indices=False)


_set = functools.partial(_scatter, lax.scatter)
_times_transposed = functools.partial(_einsum, "kij,klj->kil")
_tiles_times = functools.partial(_einsum, "kij,kj->ki")
_times_tiles = functools.partial(_einsum, "kij,ki->kj")
