"""Dense factorizations that are safe under `vmap`. They are for searches, not for derivatives.

On a CPU, a batched factorization waits for the thread pool that it runs in. With as many of them
at once as there are threads, the program hangs. So there the rows of a batch are taken in turn.
"""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.scipy.linalg import cho_solve


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. It holds NaN if the matrix is not definite."""
    return _in_turn(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), matrix)


def solve_factored(factor: Array, right_side: Array) -> Array:
    return _in_turn(lambda factor, side: cho_solve((factor, True), side), factor, right_side)


def _in_turn(function: Callable[..., Array], *arrays: Array) -> Array:
    sequential = jax.custom_batching.sequential_vmap(function)
    return lax.platform_dependent(*arrays, cpu=sequential, default=function)
