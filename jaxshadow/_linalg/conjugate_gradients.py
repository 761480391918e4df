"""Solving a positive semidefinite system that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, max_norm, select

Linear = Callable[[Array], Array]

_MOST_STEPS = 2**30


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
    is_checking: Array
    is_done: Array


def solve_semidefinite(product: Linear, rhs: Array) -> Array:
    """The least x with product(x) = rhs, or NaN if there is none to the dtype's accuracy."""
    dtype, scale = rhs.dtype, max_norm(rhs)
    rhs = divide(rhs, scale)
    size = inner(rhs, rhs)

    # The last pass checks the answer, so that the product is compiled only once.
    def step(old: _Iterate) -> _Iterate:
        image = product(jnp.where(old.is_checking, old.best, old.direction))
        curvature, error = inner(old.direction, image), inner(old.residual, old.residual)
        length = divide(error, curvature)
        x = old.x + length * old.direction
        residual = jnp.where(old.is_checking, rhs - image, old.residual - length * image)
        new_error = inner(residual, residual)
        is_best = (new_error < old.best_error) & ~old.is_checking
        best, best_error = select(is_best, (x, new_error), (old.best, old.best_error))
        stops = ~(new_error > tolerances.rounding(dtype) ** 2 * size) | ~(curvature > 0)
        # Rounding makes an ill-conditioned system take many times as many steps as it has rows.
        stops |= old.steps > min(50 * rhs.size + 100, _MOST_STEPS)
        # On a singular system, rounding in the null space makes the residual grow for good.
        stops |= new_error * tolerances.epsilon(dtype) > best_error
        direction = residual + divide(new_error, error) * old.direction
        return _Iterate(
            x, residual, direction, best, best_error, old.steps + 1, stops, old.is_checking
        )

    zero = jnp.zeros_like(rhs)
    start = _Iterate(zero, rhs, rhs, zero, size, jnp.int32(0), jnp.asarray(False), scale == 0)
    end = control.while_loop(lambda state: ~state.is_done, step, start)
    solved = inner(end.residual, end.residual) <= tolerances.gross(dtype) ** 2 * size
    return jnp.where(solved, scale * end.best, jnp.nan)
