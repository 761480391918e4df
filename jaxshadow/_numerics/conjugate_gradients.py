"""Solving a positive semidefinite system that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, max_norm, norm, select

Linear = Callable[[Array], Array]


def solve_within(projector: Linear, product: Linear, rhs: Array) -> Array:
    """The x in a subspace for which `product(x) - rhs` is orthogonal to it, or NaN if none is.

    `product` is symmetric, semidefinite there, and of a size near 1. The result has derivatives
    in `rhs` and in all that the two functions close over.
    """

    def reduced(v: Array) -> Array:
        within = projector(v)
        return projector(product(within)) + (v - within)

    solution = lax.custom_linear_solve(reduced, projector(rhs), solve_semidefinite, symmetric=True)
    return projector(solution)


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    best: Array
    best_error: Array
    steps: Array
    is_done: Array


def solve_semidefinite(product: Linear, rhs: Array) -> Array:
    """The least x with product(x) = rhs, or NaN if there is none to the dtype's accuracy."""
    dtype, scale = rhs.dtype, max_norm(rhs)
    rhs = divide(rhs, scale)
    goal = (tolerances.rounding(dtype) * norm(rhs)) ** 2

    def step(old: _Iterate) -> _Iterate:
        image = product(old.direction)
        curvature, error = inner(old.direction, image), inner(old.residual, old.residual)
        length = divide(error, curvature)
        x, residual = old.x + length * old.direction, old.residual - length * image
        new_error = inner(residual, residual)
        best, best_error = select(
            new_error < old.best_error, (x, new_error), (old.best, old.best_error)
        )
        # Rounding makes an ill-conditioned system take many times as many steps as it has rows.
        is_done = ~(new_error > goal) | ~(curvature > 0) | (old.steps > 50 * rhs.size + 100)
        # On a singular system, rounding in the null space makes the residual grow for good.
        is_done |= new_error * tolerances.epsilon(dtype) > best_error
        direction = residual + divide(new_error, error) * old.direction
        return _Iterate(x, residual, direction, best, best_error, old.steps + 1, is_done)

    zero = jnp.zeros_like(rhs)
    start = _Iterate(zero, rhs, rhs, zero, inner(rhs, rhs), jnp.int32(0), scale == 0)
    x = control.while_loop(lambda state: ~state.is_done, step, start).best
    solved = (scale == 0) | (norm(product(x) - rhs) <= tolerances.gross(dtype) * norm(rhs))
    return jnp.where(solved, scale * x, jnp.nan)
