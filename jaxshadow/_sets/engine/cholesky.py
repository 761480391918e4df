"""The inverse of a Cholesky factor."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import matmul

_LARGEST_BY_ROWS = 64


@custom_vmap
def inverse_cholesky(matrix: Array) -> Array:
    """T with T'T the inverse of `matrix`; not finite if that is not positive definite."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@inverse_cholesky.def_vmap
def _on_batch(size: int, _: object, matrices: Array) -> tuple[Array, bool]:
    # On a CPU, batched LAPACK calls wait on the thread pool, and two at once can block each other.
    if matrices.shape[-1] <= _LARGEST_BY_ROWS or size == 0:
        return jax.vmap(_by_rows)(matrices), True
    return control.scan(lambda _, matrix: (None, inverse_cholesky(matrix)), None, matrices)[1], True


def _by_rows(matrix: Array) -> Array:
    def add_row(index: Array, factor: Array) -> Array:
        coordinates = matmul(factor, matrix[index])
        row = jnp.where(jnp.arange(len(matrix)) == index, 1, -matmul(coordinates, factor))
        square = matrix[index, index] - matmul(coordinates, coordinates)
        return lax.dynamic_update_index_in_dim(factor, row * lax.rsqrt(square), index, 0)

    return control.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix))
