"""Quadratic programs, from the user's numbers to the answer and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import batching, control, tolerances
from jaxshadow._numerics.algebra import finite_or_zero, inner, select
from jaxshadow._numerics.batching import Batch
from jaxshadow._numerics.sequential import sequential
from jaxshadow._numerics.status import Status, first_failure, has_status, succeeded
from jaxshadow._searches.dense import face, kinks, metric, program
from jaxshadow._searches.dense.normal_equations import by_interior_points
from jaxshadow._searches.dense.objectives import Objective
from jaxshadow._searches.dense.problem import Problem
from jaxshadow._searches.dense.reduction import reduce
from jaxshadow._searches.dense.system import Scales, System, doubts, normalize
from jaxshadow._searches.interior_point import Guess

MAX_VARIABLES = 2500
"""With a dense metric, the factors are n × n."""

_FEWEST_FOR_INTERIOR_POINTS = 64
# With fewer entries in all its points, a batch saves less by sharing a factor than that code costs.
_FEWEST_TO_SHARE = 1024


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
    given: System,
    start: Array,
    is_warm: bool,
    max_steps: Array | None = None,
) -> Answer:
    """Solve a program whose objective is finite. If `is_warm`, the start suggests the face.

    If the search stalls in the Hessian's own metric, it tries again in a cautious one. A large
    program that takes many pivots gets its start from interior points in between.
    """
    fewest = _FEWEST_TO_SHARE / len(start)

    def on_batch(batch: Batch, objective: Objective, given: System, *_: Any) -> Any:
        if batch.size < fewest or batch.differs((objective.curvature, given.rows)):
            return None
        answers = batch.map(functools.partial(_attempts, is_warm=is_warm, shares=True))
        return answers, jax.tree.map(lambda _: True, answers)

    alone = functools.partial(sequential(_attempts, "is_warm"), is_warm=is_warm)
    return batching.with_batch_rule(alone, on_batch)(objective, given, start, max_steps)


def _attempts(
    objective: Objective,
    given: System,
    start: Array,
    max_steps: Array | None,
    is_warm: bool,
    shares: bool = False,
) -> Answer:
    """If a batch `shares` its matrices, all its rows make each attempt together."""
    attempt = sequential(_attempt, "is_warm") if shares else _traced_once
    return batching.retry(
        functools.partial(attempt, objective, given, start, max_steps, is_warm=is_warm),
        lambda last: has_status(last.solution.status, Status.STALLED),
        3 if len(start) >= _FEWEST_FOR_INTERIOR_POINTS else 2,
    )


def _attempt(
    objective: Objective,
    given: System,
    start: Array,
    max_steps: Array | None,
    number: Array,
    is_warm: bool,
) -> Answer:
    is_large = len(start) >= _FEWEST_FOR_INTERIOR_POINTS
    is_cautious = number == 1 + is_large
    units, root, condition, is_linear = metric.factor(objective, given.rows, is_cautious)
    system, scales, status = normalize(given, units)
    reduction, scaled = reduce(system, root), objective.in_units(units)
    problem = Problem(scaled, system, reduction, is_linear, condition, doubts(given, scales))

    x, sides, multipliers, pivots = system.clip(start / units), None, None, None
    if is_warm:
        near = tolerances.negligible(x.dtype) * problem.constraint_scales(x)
        sides = system.sides_within(x, near)
        # A limit that has moved past the start is no likelier to be active than any other.
        sides = jnp.where(jnp.abs(system.values(x) - system.limits(sides)) <= near, sides, 0)
    else:
        # Only proximal steps have any use for a start, and 0 rounds nothing.
        x = jnp.where(condition < jnp.inf, 0, x)
    if is_large:
        is_limited = jnp.isfinite(system.lower) | jnp.isfinite(system.upper)
        is_hard = (condition == jnp.inf) & jnp.any(is_limited & ~system.is_equality)
        is_guided = (number > 0) | (is_hard & (not is_warm))
        # By then the pivots have cost about as much as interior points would.
        pivots = jnp.where(is_guided, jnp.iinfo(jnp.int32).max, jnp.int32(max(2**14 // len(x), 64)))
        none = jnp.zeros_like(system.lower)
        guess = Guess(x, none.astype(jnp.int32) if sides is None else sides, none)
        improve = functools.partial(_by_interior_points, objective, given, scales, is_cautious)
        x, sides, multipliers = control.run_if(is_guided, improve, guess)

    held, budget = reduction.guess(system, sides), program.Budget(max_steps, pivots)
    solution = program.minimize(problem, x, held, multipliers, budget, is_guessed=sides is not None)
    status = first_failure((~succeeded(status), status), (True, solution.status))
    return Answer(problem, scales, solution._replace(status=status))


_traced_once = jax.jit(_attempt, static_argnames="is_warm")


def _by_interior_points(
    objective: Objective, given: System, scales: Scales, is_cautious: Array, guess: Guess
) -> Guess:
    """They judge all entries by the largest, which usually suits the user's units best."""
    system, (units, factors), _ = normalize(given, jnp.where(is_cautious, scales.units, 1))
    objective = objective.in_units(units)
    linear = objective.gradient(jnp.zeros_like(guess.x))
    found, is_found = by_interior_points(objective.dense_hessian(), linear, system)
    x, multipliers = (
        system.clip(found.x) * units / scales.units,
        found.multipliers * factors / scales.factors,
    )
    return select(is_found, Guess(x, found.sides, multipliers), guess)


def tangents(
    objective: Objective,
    given: System,
    changes: Callable[[Callable[[Objective, System], Any]], Any],
    answer: Answer,
    x: Array,
    multipliers: Array,
) -> tuple[Array, Array, Array]:
    """The changes in the engine's x and multipliers, and in the least value.

    `changes` gives the change in a function of the objective and the constraints. The results are
    differentiable in turn, through the data, x and the multipliers.
    """
    problem, scales, solution = answer
    z, is_pressed = finite_or_zero(solution.x), solution.multipliers != 0
    held = sequential(kinks.adjoin)(problem, solution.held, z, is_pressed)
    is_broken = kinks.broken(problem, held.sides, z)
    sides = jnp.where(held.sides == 0, jnp.sign(solution.multipliers).astype(jnp.int32), held.sides)
    sides = jnp.where(is_broken, 1, sides)

    def conditions(objective: Objective, given: System) -> tuple[Array, Array, Array, Array]:
        objective, system = objective.in_units(scales.units), scales.apply(given)
        forces = (
            multipliers if system.caps is None else jnp.where(is_broken, system.caps, multipliers)
        )
        misses = jnp.where(sides == 0, 0, system.limits(sides) - system.values(x))
        pull = -objective.gradient(x) - system.combine(forces)
        return pull, misses, forces, objective.value(x) - inner(forces, misses)

    pull, limits, price_change, value_change = changes(conditions)
    inputs = problem, held, objective.in_units(scales.units), scales.apply(given), pull, limits
    problem, held, objective, system, pull, limits = control.vary_like(inputs, inputs)
    solve = functools.partial(sequential(face.solve_factored), problem, held)
    move, change = face.solve_conditions(objective.times, system, held.sides, pull, limits, solve)
    return move, change if given.caps is None else change + price_change, value_change
