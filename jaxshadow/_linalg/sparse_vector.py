"""The product of a dense matrix with a vector that may be mostly zeros, as a step on a face is."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import matmul, take
from jaxshadow._numerics.sequential import sequential_or

_FEWEST_ENTRIES = 2**16  # A smaller matrix stays in the cache, and is not worth more code.
_ROWS_IN_A_PASS = 4


def combine_rows(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix`, for searches. One CPU reads only the rows whose weights are not 0."""
    if matrix.size < _FEWEST_ENTRIES:
        return matmul(weights, matrix)
    return _combine_rows(weights, matrix)  # type: ignore[no-any-return]


@custom_vmap
def _combine_rows(weights: Array, matrix: Array) -> Array:
    return sequential_or(_skipping_zeros, matmul, weights, matrix)


@_combine_rows.def_vmap
def _on_batch(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    return jax.vmap(matmul, [0 if each else None for each in is_batched])(*arguments), True


def _skipping_zeros(weights: Array, matrix: Array) -> Array:
    def note(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, count = state
        rows = lax.dynamic_update_index_in_dim(rows, index, count, 0, allow_negative_indices=False)
        return rows, count + (take(weights, index) != 0).astype(jnp.int32)

    none, n = jnp.int32(0), len(weights)
    empty = jnp.zeros(n + _ROWS_IN_A_PASS, jnp.int32)
    rows, count = control.fori_loop(none, jnp.int32(n), note, (empty, none))
    chosen = jnp.where(lax.iota(jnp.int32, len(rows)) < count, take(weights, rows), 0)

    def add(number: Array, total: Array) -> Array:
        for offset in range(_ROWS_IN_A_PASS):
            place = number * _ROWS_IN_A_PASS + offset
            total += take(chosen, place) * take(matrix, take(rows, place))
        return total

    passes = (count + _ROWS_IN_A_PASS - 1) // _ROWS_IN_A_PASS
    return control.cond(
        2 * count > n,
        lambda: matmul(weights, matrix),
        lambda: control.fori_loop(none, passes, add, jnp.zeros_like(matrix[0])),
    )
