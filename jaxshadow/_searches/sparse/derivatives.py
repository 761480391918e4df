"""How the solution of a sparse program moves with its numbers: by one solve on its face."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import finite_or_zero, inner
from jaxshadow._searches.interior_scaling import Program
from jaxshadow._searches.sparse import face
from jaxshadow._searches.sparse.program import Answer


def value(program: Program, x: Array) -> Array:
    return inner(x, program.matrices.hessian_times(x) / 2 + program.linear)


def tangents(
    given: Program,
    changes: Callable[[Callable[[Program], Any]], Any],
    answer: Answer,
    x: Array,
    multipliers: Array,
) -> tuple[Array, Array, Array]:
    """The changes in x, the multipliers and the least value, which are differentiable in turn.

    `changes` gives the change in a function of the program.
    """
    _, sides, found = answer.point
    # An entry that is pinned between its bounds follows the one that it presses on.
    sides = jnp.where((sides > 0) & (found < 0), jnp.int8(-1), sides)

    def conditions(program: Program) -> tuple[Array, Array, Array]:
        program = _finite(program)
        misses = jnp.where(sides == 0, 0, finite_or_zero(program.limits(sides)) - program.values(x))
        matrices, weights = program.matrices, multipliers[: program.rows]
        pull = -matrices.hessian_times(x) - program.linear - matrices.combine(weights)
        return pull, misses, value(program, x) - inner(multipliers, misses)

    pull, limits, value_change = changes(conditions)
    program = _finite(given)._replace(regularization=answer.regularization)
    return *face.solve_given(program, answer.scales, sides, pull, limits), value_change


def _finite(program: Program) -> Program:
    return program._replace(matrices=program.matrices.with_finite_rows())
