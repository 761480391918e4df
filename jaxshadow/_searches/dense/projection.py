"""Euclidean projections and their derivatives, with what a batch can share.

If a batch shares its rows, its faces are guessed, and solved on without a factor. Only the points
for which that proves nothing are gathered for the search. Such faces come without a factor, and
their derivatives take the same shortcut.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import max_norm
from jaxshadow._numerics.batching import Batch, in_chunks, with_batch_rule
from jaxshadow._numerics.status import Status, as_status
from jaxshadow._searches.dense import (
    certificates,
    face,
    guess,
    kinks,
    program,
    shortcut,
    working_set,
)
from jaxshadow._searches.dense.objectives import QuadraticForm, distance_to
from jaxshadow._searches.dense.problem import Problem
from jaxshadow._searches.dense.reduction import Reduction
from jaxshadow._searches.dense.system import System
from jaxshadow._searches.dense.working_set import WorkingSet

Landing = tuple[Array, WorkingSet, Array]

# The fewest dimensions in which a guess is sooner than the search: for a batch, and for one point.
_GUESSED_IN_A_BATCH = 12
_GUESSED_ALONE = 96


@jax.jit
def project(
    system: System, reduction: Reduction, y: Array, hint: WorkingSet | None = None
) -> Landing:
    """The nearest point, its working set and a status."""
    problem = Problem(distance_to(y), system, reduction)
    if hint is not None:
        return _search(problem, hint)
    alone = in_chunks(_cold, _row_bytes(problem))
    return (with_batch_rule(alone, _project_batch) if _has_shortcut(problem) else alone)(problem)


@jax.jit
def adjoining_face(system: System, reduction: Reduction, held: WorkingSet, x: Array) -> WorkingSet:
    """The face to differentiate a projection on."""
    problem = Problem(distance_to(x), system, reduction)
    sides = kinks.touching(problem, held.sides, x)
    if not _has_shortcut(problem):
        return kinks.adjoin(problem, held, sides)
    return with_batch_rule(_adjoin, _adjoin_batch)(problem, held, sides)


@jax.jit
def onto_face(
    system: System, reduction: Reduction, held: WorkingSet, y: Array, limits: Array
) -> face.Pair:
    """The projection of y onto the held limits, and its multipliers, with their derivatives."""
    # In shard_map, all that a linear solve closes over must vary over the same mesh axes.
    inputs = system, reduction, held, y, limits
    system, reduction, held, y, limits = control.vary_like(inputs, inputs)
    problem = jax.lax.stop_gradient(Problem(distance_to(jnp.zeros_like(y)), system, reduction))
    solve = with_batch_rule(_solve, _solve_batch) if _has_shortcut(problem) else face.solve_factored
    solve = functools.partial(solve, problem, held)
    return face.solve_conditions(lambda v: v, system, held.sides, y, limits, solve)


def broken(system: System, reduction: Reduction, held: WorkingSet, x: Array) -> Array:
    """The soft constraints that a projection breaks."""
    return jnp.asarray(kinks.broken(Problem(distance_to(x), system, reduction), held.sides, x))


def _is_worth_guessing(problem: Problem, fewest: int) -> bool:
    """Small faces, and a few rows among very many, are found sooner one row at a time."""
    system, (count, n) = problem.system, problem.system.rows.shape
    is_all_eliminated = problem.reduction.elimination is not None and count == system.equalities
    size = n if system.has_bounds else min(count - system.equalities, n)
    return size >= fewest and count <= 16 * n and not is_all_eliminated


def _has_shortcut(problem: Problem) -> bool:
    return _is_worth_guessing(problem, _GUESSED_IN_A_BATCH)


def _target(problem: Problem) -> Array:
    assert isinstance(problem.objective, QuadraticForm) and problem.objective.center is not None
    return problem.objective.center


def _row_bytes(problem: Problem) -> int:
    """About what one point's search needs: some copies of its factor, and some vectors."""
    system, (count, n) = problem.system, problem.reduction.rows.shape
    slots = min(count - (problem.reduction.elimination is not None) * system.equalities + 1, n)
    copies = 8 if slots > working_set.MOST_ROWS_IN_TURN else 2
    return (copies * slots * (slots + n) + 16 * system.lower.shape[-1]) * system.rows.dtype.itemsize


def _search(
    problem: Problem, held: WorkingSet, multipliers: Array | None = None, is_guessed: bool = False
) -> Landing:
    origin = jnp.zeros_like(problem.system.rows[0])
    found = program.minimize(problem, origin, held, multipliers, is_guessed=is_guessed)
    return found.x, found.held, found.status


def _guess(problem: Problem) -> Array:
    return guess.sides(problem.reduction.system(problem.system), _target(problem))


def _start(problem: Problem, sides: Array) -> tuple[WorkingSet, Array | None]:
    """The working set of a guess, and the multipliers of the soft constraints that it breaks."""
    system, is_broken = problem.system, sides == guess.BROKEN
    if system.caps is None:
        return problem.reduction.guess(system, sides), None
    held = problem.reduction.guess(system, jnp.where(is_broken, 0, sides))
    return held, jnp.where(is_broken, system.caps, 0)


def _cold(problem: Problem) -> Landing:
    if _is_worth_guessing(problem, _GUESSED_ALONE):
        return _search(problem, *_start(problem, _guess(problem)), is_guessed=True)
    return _search(problem, problem.reduction.guess(problem.system))


def _factored(problem: Problem, held: WorkingSet, is_needed: Array | bool = True) -> WorkingSet:
    return control.run_if(
        is_needed & ~held.is_factored, lambda held: _factorize(problem, held.sides), held
    )


def _factorize(problem: Problem, sides: Array) -> WorkingSet:
    return working_set.factorize(problem.reduction.system(problem.system), sides)


def _adjoin(problem: Problem, held: WorkingSet, sides: Array) -> WorkingSet:
    return kinks.adjoin(problem, _factored(problem, held, jnp.any(sides != 0)), sides)


def _solve(problem: Problem, held: WorkingSet, pull: Array, limits: Array) -> face.Pair:
    return face.solve_factored(problem, _factored(problem, held), pull, limits)


def _iterate(
    problem: Problem, held: WorkingSet, y: Array, limits: Array
) -> tuple[face.Pair, Array]:
    """The projection onto a face by the shortcut, and whether it is right to rounding."""
    dtype, limits = y.dtype, jnp.where(held.sides == 0, 0, limits)
    distance, reach = max_norm(y), max_norm(limits)
    search = problem.reduction.system(problem.system)
    allowed = tolerances.epsilon(dtype) * jnp.maximum(distance, reach)
    nearest = functools.partial(shortcut.by_iteration, search, held.sides, allowed)
    x, multipliers, misses = face.project(problem, held, nearest, y, limits)
    is_right = jnp.all(jnp.abs(misses) <= 16 * allowed)
    # At the apex of a cone, only 0 meets the limits to its own rounding.
    x = jnp.where((reach == 0) & (max_norm(x) <= 4 * allowed), 0, x)
    return (x, multipliers), is_right


def _project_batch(batch: Batch, problem: Problem) -> tuple[Landing, Any] | None:
    if batch.differs(problem.reduction):
        return None

    def attempt(problem: Problem) -> tuple[tuple[Array, Array, Array], Array]:
        system, guessed, y = problem.system, _guess(problem), _target(problem)
        held, prices = _start(problem, guessed)
        y = y if prices is None else y - system.combine(prices)
        (x, multipliers), _ = _iterate(problem, held, y, system.limits(held.sides))
        x, sides = system.clip(x, held.sides), held.sides
        if prices is not None:
            multipliers, sides = multipliers + prices, jnp.where(guessed == guess.BROKEN, 1, sides)
        residuals = certificates.residuals(problem, x, multipliers, sides)
        error = jnp.maximum(residuals.primal, residuals.dual)
        is_proved = error <= 4 * tolerances.rounding(x.dtype)
        sides = jnp.where(is_proved, program.pressing_sides(system, held.sides, residuals), guessed)
        return (x, sides, as_status(Status.SUCCESS)), is_proved

    def search(tried: tuple[Array, Array, Array], problem: Problem) -> tuple[Array, Array, Array]:
        x, held, status = _search(problem, *_start(problem, tried[1]), is_guessed=True)
        return x, held.sides, status

    tried, is_proved = batch.map(attempt)
    x, sides, status = batch.complete(search, tried, is_proved, _row_bytes(problem))
    held, is_batched = _without_factors(problem, sides)
    return (x, held, status), (True, is_batched, True)


def _adjoin_batch(
    batch: Batch, problem: Problem, held: WorkingSet, sides: Array
) -> tuple[WorkingSet, Any] | None:
    if not _shares_all_but_the_face(batch, problem, held):
        return None

    def adjoin(_: Array, problem: Problem, held: WorkingSet, sides: Array) -> Array:
        return kinks.adjoin(problem, _factorize(problem, held.sides), sides).sides

    is_done = batch.map(lambda problem, held, sides: ~jnp.any(sides != 0))
    sides = batch.complete(adjoin, held.sides, is_done, _row_bytes(problem))
    return _without_factors(problem, sides)


def _solve_batch(
    batch: Batch, problem: Problem, held: WorkingSet, *_: Array
) -> tuple[face.Pair, Any] | None:
    if not _shares_all_but_the_face(batch, problem, held):
        return None

    def solve(_: face.Pair, problem: Problem, held: WorkingSet, *right: Array) -> face.Pair:
        return face.solve_factored(problem, _factorize(problem, held.sides), *right)

    tried, is_right = batch.map(_iterate)
    return batch.complete(solve, tried, is_right, _row_bytes(problem)), (True, True)


def _shares_all_but_the_face(batch: Batch, problem: Problem, held: WorkingSet) -> bool:
    return batch.differs(held.sides) and not batch.differs((held.factor, problem.reduction))


def _without_factors(problem: Problem, sides: Array) -> tuple[WorkingSet, WorkingSet]:
    """A batch of faces that share one empty factor, and which of their fields are batched."""
    system = problem.system._replace(lower=sides[0], upper=sides[0], rows=problem.reduction.rows)
    eliminated = 0 if problem.reduction.elimination is None else system.equalities
    held = working_set.unfactored(system._replace(eliminated=eliminated), sides)
    return held, jax.tree.map(lambda leaf: leaf is sides, held)
