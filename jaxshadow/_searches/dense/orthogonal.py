"""Choosing independent rows, and making them orthonormal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import inverse_cholesky
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import matmul, max_norm

_FEWEST_AT_ONCE = 12


class Basis(NamedTuple):
    """Orthonormal `vectors`, which equal `factor @ rows[members]`. Unused slots are zero."""

    members: Array
    used: Array
    factor: Array
    vectors: Array


class _Sweep(NamedTuple):
    basis: Basis
    remainders: Array
    """What the basis leaves of each row."""
    removed: Array
    """The combination of members that was taken from each row."""
    longest: Array
    square: Array


def orthonormalize(rows: Array, slots: int) -> Basis:
    """A basis for rows of norm at most 1, by Gram-Schmidt with the longest remainder first.

    Zero and dependent rows are left out. If there is a slot for every row, each gets its own.
    """
    count, n = rows.shape
    positions = jnp.arange(slots, dtype=jnp.int32)

    def take_longest(sweep: _Sweep) -> _Sweep:
        basis = sweep.basis
        row = sweep.longest
        slot = row if slots == count else first_max(~basis.used)
        length = jnp.sqrt(sweep.square)
        vector = sweep.remainders[row] / length
        recipe = jnp.where(positions == slot, 1, -sweep.removed[row]) / length
        overlap = matmul(sweep.remainders, vector)
        remainders = sweep.remainders - overlap[:, None] * vector[None, :]
        return _Sweep(
            Basis(
                basis.members.at[slot].set(row),
                basis.used.at[slot].set(True),
                basis.factor.at[slot].set(recipe),
                basis.vectors.at[slot].set(vector),
            ),
            remainders,
            sweep.removed + overlap[:, None] * recipe[None, :],
            *locate_max(jnp.sum(remainders**2, axis=1)),
        )

    def unfinished(sweep: _Sweep) -> Array:
        is_independent = sweep.square > tolerances.negligible(rows.dtype) ** 2
        return is_independent & ~jnp.all(sweep.basis.used)

    empty = Basis(
        positions,
        jnp.zeros(slots, bool),
        jnp.zeros((slots, slots), rows.dtype),
        jnp.zeros((slots, n), rows.dtype),
    )
    if count == 0:
        return empty
    removed = jnp.zeros((count, slots), rows.dtype)
    start = _Sweep(empty, rows, removed, *locate_max(jnp.sum(rows**2, axis=1)))
    return control.while_loop(unfinished, take_longest, start).basis


def orthonormalize_at_once(rows: Array) -> Basis:
    """`orthonormalize`, by a few matrix products if the rows that are not zero are well apart."""
    count, n = rows.shape
    if not _FEWEST_AT_ONCE <= count <= n:
        return orthonormalize(rows, min(count, n))
    identity, gram = jnp.eye(count, dtype=rows.dtype), matmul(rows, rows.T)
    used = jnp.diagonal(gram) > tolerances.negligible(rows.dtype) ** 2
    both = used[:, None] & used[None, :]
    factor = jnp.where(both, inverse_cholesky(jnp.where(both, gram, identity)), 0)
    vectors = matmul(factor, rows)
    # Cholesky's method squares the condition number. One Newton step squares the error it leaves.
    error = jnp.where(both, matmul(vectors, vectors.T) - identity, 0)
    factor, vectors = (part - matmul(error, part) / 2 for part in (factor, vectors))
    half = tolerances.half_precision(rows.dtype)
    is_sound = (jnp.sum(error**2) <= half**2) & (max_norm(factor) ** 2 * half <= 1)
    basis = Basis(jnp.arange(count, dtype=jnp.int32), used, factor, vectors)
    return control.run_if(~is_sound, lambda _: orthonormalize(rows, count), basis)


def first_max(scores: Array) -> Array:
    """The position of the first largest score, as an int32 whether or not x64 is on."""
    return lax.argmax(scores, 0, jnp.int32)


def locate_max(scores: Array) -> tuple[Array, Array]:
    position = first_max(scores)
    return position, scores[position]
