"""The multipliers of a solve by steps, from the gradient at its answer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import all_finite, finite_or_zero
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.models import Model
from jaxshadow._solve.result import Result
from jaxshadow._solve.solver import AbstractSolver


def measure(
    find: Callable[[Array, Array, bool], Any],
    model: Model,
    prepared: AbstractPolytope,
    result: Result,
    solver: AbstractSolver,
    settings: Settings,
) -> Any:
    """`find(x, gradient, is_on_face)` at the answer; NaN, with no derivative, if there is none."""
    has_answer = all_finite(result.x) & jnp.isfinite(result.value)
    # The stand-in is off 0, where many an objective's NaN would reach the other rows' gradients.
    standin = jax.lax.stop_gradient(prepared).clip(jnp.full_like(result.x, 0.5))
    x = jnp.where(has_answer, result.x, finite_or_zero(standin))
    gradient = finite_or_zero(jax.grad(model.value)(x))
    found = find(x, gradient, solver.adapts and settings.tol is None)
    return jax.tree.map(lambda leaf: jnp.where(has_answer, leaf, jnp.nan), found)
