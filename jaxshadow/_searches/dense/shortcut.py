"""Solving on a well-conditioned face without a factor, by conjugate gradients.

Where a batch shares the rows, each step is one product for all of it. That is several times as
fast as a factorization for each of its points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, matmul, max_norm
from jaxshadow._searches.dense.system import System

# A face on which three digits take more steps than this would hold up the whole batch.
_STEPS_FOR_THREE_DIGITS = 40
_THREE_DIGITS = tolerances.half_precision(jnp.float32)


class _Iterate(NamedTuple):
    weights: Array
    residual: Array
    direction: Array
    square: Array
    steps: Array


def by_iteration(
    system: System, sides: Array, allowed: Array, target: Array, limits: Array
) -> tuple[Array, Array]:
    """The nearest point on a face, and its multipliers; NaN if the iteration is slow on it."""
    first, (count, n) = system.eliminated, system.rows.shape
    rows, is_held = system.rows[first:], sides[first:count] != 0
    is_free = sides[count:] == 0 if system.has_bounds else jnp.ones(n, bool)
    start = jnp.where(is_free, target, limits[count:]) if system.has_bounds else target
    errors = jnp.where(is_held, matmul(rows, start) - limits[first:count], 0)
    gram = None if system.has_bounds or len(rows) > 2 * n else matmul(rows, rows.T)
    scale = max_norm(errors)
    goal = jnp.maximum(divide(allowed, scale), tolerances.epsilon(errors.dtype)) ** 2

    def step(last: _Iterate) -> _Iterate:
        if gram is None:
            image = matmul(rows, jnp.where(is_free, matmul(last.direction, rows), 0))
        else:
            image = matmul(last.direction, gram)
        is_unfinished = last.square > goal
        # On a CPU, XLA sums a masked product several times as fast as a bare one.
        curvature = jnp.sum(jnp.where(is_held, last.direction * image, 0))
        length = jnp.where(is_unfinished, divide(last.square, curvature), 0)
        residual = jnp.where(is_held, last.residual - length * image, 0)
        square, steps = inner(residual, residual), last.steps + 1
        direction = residual + divide(square, last.square) * last.direction
        is_slow = (steps >= _STEPS_FOR_THREE_DIGITS) & (square > _THREE_DIGITS**2)
        square = jnp.where(is_unfinished, jnp.where(is_slow, jnp.nan, square), last.square)
        return _Iterate(last.weights + length * last.direction, residual, direction, square, steps)

    errors = divide(errors, scale)
    end = control.while_loop(
        lambda at: control.in_any_row(at.square > goal) & (at.steps < 6 * _STEPS_FOR_THREE_DIGITS),
        step,
        _Iterate(jnp.zeros_like(errors), errors, errors, inner(errors, errors), jnp.int32(0)),
    )
    weights = scale * jnp.where(end.square <= goal, end.weights, jnp.nan)
    push = matmul(weights, rows)
    point, multipliers = jnp.where(is_free, start - push, start), jnp.pad(weights, (first, 0))
    if system.has_bounds:
        multipliers = jnp.concatenate([multipliers, jnp.where(is_free, 0, target - point - push)])
    return point, multipliers
