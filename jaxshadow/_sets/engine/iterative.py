"""Solving on a well-conditioned face without a factor, by conjugate gradients.

A batch shares the rows, so each step is one product for all of it. That is several times as
fast as a factorization for each of its points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, matmul, max_norm, probe
from jaxshadow._sets.engine.system import System

# A face on which three digits take more steps than this gets a factor.
_STEPS_FOR_THREE_DIGITS = 40


class _Iterate(NamedTuple):
    weights: Array
    residual: Array
    direction: Array
    square: Array
    steps: Array


def solve_gram(system: System, used: Array, free: Array, errors: Array, allowed: Array) -> Array:
    """(N N')⁻¹ `errors`, for the used rows N on the free entries, with a residual of `allowed`."""
    scale = max_norm(errors)
    goal = jnp.maximum(divide(allowed, scale), tolerances.epsilon(errors.dtype))
    end = _iterate(system, used, free, divide(errors, scale), goal, 6 * _STEPS_FOR_THREE_DIGITS)
    return scale * end.weights


def is_well_conditioned(system: System, used: Array, free: Array) -> Array:
    """Whether the iteration can be relied on for any errors: it is tried on arbitrary ones."""
    errors = jnp.where(used, probe(jnp.zeros(len(used), jnp.float32)), 0)
    goal = tolerances.half_precision(jnp.float32)
    end = _iterate(system, used, free, errors, goal, _STEPS_FOR_THREE_DIGITS)
    return (end.square <= goal**2) & (goal * max_norm(end.weights) <= 1)


def _iterate(
    system: System, used: Array, free: Array, errors: Array, goal: Array | float, limit: int
) -> _Iterate:
    matrix = (system.rows if system.gram is None else system.gram).astype(errors.dtype)

    def step(last: _Iterate) -> _Iterate:
        image = matmul(last.direction, matrix)
        if system.gram is None:
            image = matmul(matrix, jnp.where(free, image, 0))
        image = jnp.where(used, image, 0)
        length = divide(last.square, inner(last.direction, image))
        residual = last.residual - length * image
        square = inner(residual, residual)
        direction = residual + divide(square, last.square) * last.direction
        return _Iterate(
            last.weights + length * last.direction, residual, direction, square, last.steps + 1
        )

    start = _Iterate(jnp.zeros_like(errors), errors, errors, inner(errors, errors), jnp.int32(0))
    return control.while_loop(lambda at: (at.square > goal**2) & (at.steps < limit), step, start)
