"""Quadratic programs, from the user's numbers to the answer and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import finite_or_zero, inner, select
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._searches import interior_point
from jaxshadow._searches.dense import face, kinks, metric, program
from jaxshadow._searches.dense.objectives import Objective
from jaxshadow._searches.dense.problem import Problem
from jaxshadow._searches.dense.reduction import reduce
from jaxshadow._searches.dense.system import Constraints, Scales, doubts, normalize

MAX_VARIABLES = 2500
"""With a dense metric, the factors are n × n."""

_FEWEST_FOR_INTERIOR_POINTS = 64


class Answer(NamedTuple):
    """A solution, in the units of the problem that the engine solved."""

    problem: Problem
    scales: Scales
    solution: program.Solution

    @property
    def x(self) -> Array:
        return self.solution.x * self.scales.units


@jax.jit(static_argnames="is_warm")
def minimize(
    objective: Objective,
    given: Constraints,
    start: Array,
    is_warm: bool,
    max_steps: Array | None = None,
) -> Answer:
    """Solve a program whose objective is finite. If `is_warm`, the start suggests the face.

    If the search stalls in the Hessian's own metric, it tries again in a cautious one. A large
    program that takes many pivots gets its start from interior points in between.
    """
    is_large = len(start) >= _FEWEST_FOR_INTERIOR_POINTS

    def retry(number: Array, last: Answer) -> Answer:
        is_stalled = has_status(last.solution.status, Status.STALLED)
        return control.run_if(
            is_stalled,
            lambda _: _attempt(objective, given, start, is_warm, max_steps, number),
            last,
        )

    kinds = jax.eval_shape(
        lambda: _attempt(objective, given, start, is_warm, max_steps, jnp.int32(0))
    )
    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
    blank = blank._replace(solution=blank.solution._replace(status=as_status(Status.STALLED)))
    return control.fori_loop(jnp.int32(0), jnp.int32(2 + is_large), retry, blank)


@jax.jit(static_argnames="is_warm")
def _attempt(
    objective: Objective,
    given: Constraints,
    start: Array,
    is_warm: bool,
    max_steps: Array | None,
    number: Array,
) -> Answer:
    is_large = len(start) >= _FEWEST_FOR_INTERIOR_POINTS
    units, root, condition, is_linear = metric.factor(objective, given.rows, number == 1 + is_large)
    system, scales, status = normalize(given, units)
    problem = Problem(
        objective.in_units(units),
        system,
        reduce(system, root),
        is_linear,
        condition,
        doubts(given, scales),
    )
    start, sides, pivots = system.clip(start / units), None, None
    if is_warm:
        sides = system.sides_within(
            start, tolerances.negligible(start.dtype) * problem.constraint_scales(start)
        )
    else:
        # Only proximal steps have any use for a start, and 0 rounds nothing.
        start = jnp.where(condition < jnp.inf, 0, start)
    if is_large:
        is_guided = (number > 0) | ((condition == jnp.inf) & (not is_warm))
        pivots = jnp.where(is_guided, jnp.iinfo(jnp.int32).max, jnp.int32(2 * len(start)))
        sides = jnp.zeros(len(system.lower), jnp.int8) if sides is None else sides
        start, sides = control.run_if(
            is_guided, lambda guess: _by_interior_points(problem, *guess), (start, sides)
        )
    solution = program.minimize(
        problem,
        start,
        problem.reduction.guess(system, sides),
        program.Budget(max_steps, pivots),
        sides is not None,
    )
    status = first_failure((~succeeded(status), status), (True, solution.status))
    return Answer(problem, scales, solution._replace(status=status))


def _by_interior_points(problem: Problem, start: Array, sides: Array) -> tuple[Array, Array]:
    hessian = problem.objective.dense_hessian()
    linear = problem.objective.gradient(jnp.zeros_like(start))
    x, guessed, is_found = interior_point.minimize(hessian, linear, problem.system)
    return select(is_found, (problem.system.clip(x), guessed), (start, sides))


def tangents(
    objective: Objective,
    given: Constraints,
    changes: Callable[[Callable[[Objective, Constraints], Any]], Any],
    answer: Answer,
    x: Array,
    multipliers: Array,
) -> tuple[Array, Array, Array]:
    """The changes in the engine's x and multipliers, and in the least value.

    `changes` gives the change in a function of the objective and the constraints. The results are
    differentiable in turn, through the data, x and the multipliers.
    """
    problem, scales, solution = answer
    held = solution.held
    held = kinks.adjoin(
        problem, held, kinks.touching(problem, held.sides, finite_or_zero(solution.x))
    )

    def conditions(objective: Objective, given: Constraints) -> tuple[Array, Array, Array]:
        objective, system = objective.in_units(scales.units), scales.apply(given)
        misses = jnp.where(held.sides == 0, 0, system.limits(held.sides) - system.values(x))
        pull = -objective.gradient(x) - system.combine(multipliers)
        return pull, misses, objective.value(x) - inner(multipliers, misses)

    pull, limits, value_change = changes(conditions)
    inputs = problem, held, objective.in_units(scales.units), scales.apply(given), pull, limits
    problem, held, objective, system, pull, limits = control.vary_like(inputs, inputs)
    solve = functools.partial(face.solve_factored, problem, held)
    moves = face.solve_conditions(objective.times, system, held.sides, pull, limits, solve)
    return *moves, value_change
