"""Solving on a well-conditioned face without a factor, by conjugate gradients.

A batch shares the rows, so each step is one product for all of it. That is several times as
fast as a factorization for each of its points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, matmul, max_norm, probe
from jaxshadow._numerics.batching import in_any_row
from jaxshadow._searches.dense.system import System

# A face on which three digits take more steps than this gets a factor.
_STEPS_FOR_THREE_DIGITS = 40
_THREE_DIGITS = tolerances.half_precision(jnp.float32)


class _Iterate(NamedTuple):
    weights: Array
    residual: Array
    direction: Array
    square: Array
    steps: Array


def solve_gram(
    system: System, used: Array, free: Array, errors: Array, allowed: Array, *, patient: bool
) -> Array:
    """(N N')⁻¹ `errors`, for the used rows N on the free entries, with a residual of `allowed`.

    Unless it is `patient`, it gives NaN on a slow face, which would hold up the whole batch.
    """
    scale = max_norm(errors)
    goal = jnp.maximum(divide(allowed, scale), tolerances.epsilon(errors.dtype))
    end = _iterate(system, used, free, divide(errors, scale), goal, patient)
    return scale * (
        end.weights if patient else jnp.where(end.square <= goal**2, end.weights, jnp.nan)
    )


def is_well_conditioned(system: System, used: Array, free: Array) -> Array:
    """Whether the iteration can be relied on for any errors: it is tried on arbitrary ones."""
    errors = jnp.where(used, probe(jnp.zeros(len(used), jnp.float32)), 0)
    end = _iterate(system, used, free, errors, _THREE_DIGITS, patient=False)
    return (end.square <= _THREE_DIGITS**2) & (_THREE_DIGITS * max_norm(end.weights) <= 1)


def _iterate(
    system: System, used: Array, free: Array, errors: Array, goal: Array | float, patient: bool
) -> _Iterate:
    matrix = (system.rows if system.gram is None else system.gram).astype(errors.dtype)

    def unfinished(at: _Iterate) -> Array:
        return at.square > goal**2

    def step(last: _Iterate) -> _Iterate:
        image = matmul(last.direction, matrix)
        if system.gram is None:
            image = matmul(matrix, jnp.where(free, image, 0))
        # On a CPU, XLA sums a masked product several times as fast as a bare one.
        curvature = jnp.sum(jnp.where(used, last.direction * image, 0))
        length = jnp.where(unfinished(last), divide(last.square, curvature), 0)
        residual = jnp.where(used, last.residual - length * image, 0)
        square, steps = inner(residual, residual), last.steps + 1
        direction = residual + divide(square, last.square) * last.direction
        is_slow = (steps >= _STEPS_FOR_THREE_DIGITS) & (square > _THREE_DIGITS**2) & (not patient)
        square = jnp.where(unfinished(last), jnp.where(is_slow, jnp.nan, square), last.square)
        return _Iterate(last.weights + length * last.direction, residual, direction, square, steps)

    start = _Iterate(jnp.zeros_like(errors), errors, errors, inner(errors, errors), jnp.int32(0))
    return control.while_loop(
        lambda at: in_any_row(unfinished(at)) & (at.steps < 6 * _STEPS_FOR_THREE_DIGITS),
        step,
        start,
    )
