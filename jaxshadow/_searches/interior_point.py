"""A guess at the solution of a quadratic program, by a proximal interior-point method.

An active-set search changes one constraint at a time, which is slow on a large problem that is
nearly linear. Mehrotra's predictor and corrector take a few dozen factorizations whatever the
conditioning. Each Newton system is regularized around the present point, so that a singular
Hessian, dependent rows and a set without interior need no special case (Pougkakiotis and Gondzio).
Nothing rests on the guess: the search starts from it, and its result is certified.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._linalg.cholesky import cholesky, solve_factored
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    count,
    divide,
    inner,
    matmul,
    max_norm,
    ratio_test,
    select,
)
from jaxshadow._searches.dense.system import System
from jaxshadow._searches.interior_scaling import Program, equilibrate

_MAX_STEPS = 200
_PATIENCE = 40  # Steps without a gain: while far from a solution, and once within half the digits.
_FINAL_PATIENCE = 5
_MAX_FAILURES = 12
_LEAD = 1e-3  # The regularization falls this far ahead of the complementarity, so it never lags.
_SOLVES = 2  # One solve with the factor, and one refinement.
_TO_BOUNDARY = 0.995


class _Variables(NamedTuple):
    x: Array
    prices: Array
    multipliers: Array
    slacks: Array


class _Search(NamedTuple):
    point: _Variables
    regularization: Array
    failures: Array
    """Of the factorization, which each make the next one more cautious."""
    best: _Variables
    best_error: Array
    idle: Array
    steps: Array


class Guess(NamedTuple):
    x: Array
    sides: Array
    multipliers: Array


def minimize(hessian: Array, linear: Array, system: System) -> tuple[Guess, Array]:
    """The minimizer of x'·hessian·x/2 + linear'x, its active sides, and whether it was found."""
    hessian = jnp.diag(hessian) if hessian.ndim == 1 else hessian
    program, units, prices = equilibrate(hessian, linear, system)
    dtype = linear.dtype

    def unfinished(search: _Search) -> Array:
        is_close = search.best_error < tolerances.half_precision(dtype)
        patience = jnp.where(is_close, _FINAL_PATIENCE, _PATIENCE)
        improvable = (search.best_error > tolerances.negligible(dtype)) & (search.idle < patience)
        return improvable & (search.steps < _MAX_STEPS) & (search.failures < _MAX_FAILURES)

    def advance(search: _Search) -> _Search:
        is_first = search.steps == 0
        failures = search.failures.astype(dtype)
        least = tolerances.negligible(dtype) * 10 ** jnp.maximum(failures - 2, 0)
        regularization = _LEAD * _complementarity(program, search.point)
        regularization = jnp.maximum(jnp.minimum(search.regularization, regularization), least)
        inflation = tolerances.epsilon(dtype) * (4 ** jnp.minimum(failures, 3) - 1)
        point = _newton_step(program, search.point, regularization, inflation, is_first)
        error = _error(program, point)
        # Rounding, or a Hessian that is slightly indefinite, can break the factorization.
        is_sound = jnp.isfinite(error) & all_finite(point.slacks)
        better = is_sound & (error < search.best_error)
        return _Search(
            point=select(is_sound, point, search.point),
            regularization=regularization,
            failures=search.failures + (~is_sound).astype(jnp.int32),
            best=select(better, point, search.best),
            best_error=jnp.where(better, error, search.best_error),
            idle=jnp.where(
                better & (error < 0.9 * search.best_error),
                0,
                search.idle + is_sound.astype(jnp.int32),
            ),
            steps=search.steps + is_sound.astype(jnp.int32),
        )

    origin, ones = jnp.zeros_like(linear), jnp.ones_like(program.limits)
    first = _Variables(
        origin, jnp.zeros_like(program.targets), ones * program.is_limited.astype(dtype), ones
    )
    start = _Search(
        point=first,
        regularization=jnp.asarray(tolerances.gross(dtype), dtype),
        failures=jnp.int32(0),
        best=first,
        best_error=jnp.asarray(jnp.inf, dtype),
        idle=jnp.int32(0),
        steps=jnp.int32(0),
    )
    end = control.while_loop(unfinished, advance, start)

    def by_constraint(on_equalities: Array, on_limits: Array) -> Array:
        rows, lower, upper = program.split(on_limits)
        return jnp.concatenate([on_equalities, rows, *[upper - lower] * system.has_bounds])

    best, is_active = end.best, end.best.multipliers > end.best.slacks
    sides = by_constraint(jnp.ones(system.equalities, jnp.int8), is_active.astype(jnp.int8))
    multipliers = by_constraint(best.prices, jnp.where(is_active, best.multipliers, 0))
    is_found = end.best_error <= tolerances.gross(dtype)
    return Guess(best.x * units, sides, multipliers * prices), is_found


def _complementarity(program: Program, point: _Variables) -> Array:
    return divide(inner(point.slacks, point.multipliers), count(program.is_limited, point.x.dtype))


def _error(program: Program, point: _Variables) -> Array:
    """The largest relative breach of the optimality conditions."""
    curved = matmul(program.hessian, point.x)
    floor = tolerances.half_precision(point.x.dtype)
    size = jnp.maximum(max_norm(point.x), floor)
    steepness = jnp.maximum(jnp.maximum(max_norm(program.linear), max_norm(curved)), floor)
    spare = jnp.where(program.is_limited, program.limits - program.sides(point.x), 0)
    imbalance = curved + program.linear + program.force(point.prices, point.multipliers)
    breaches = [
        imbalance / steepness,
        (matmul(program.equalities, point.x) - program.targets) / size,
        jnp.minimum(spare / size, point.multipliers / steepness),
    ]
    # Far out along an unbounded ray, the gradient is lost in its own rounding.
    blur = tolerances.epsilon(size.dtype) * size / steepness
    return jnp.maximum(max_norm(jnp.concatenate(breaches)), blur / 16)


def _newton_step(
    program: Program, point: _Variables, regularization: Array, inflation: Array, is_first: Array
) -> _Variables:
    """One predictor and corrector. The first step is taken whole, then moved into the interior."""
    x, prices, multipliers, slacks = point
    limited = program.is_limited
    divisors = jnp.where(limited, multipliers, 1)
    weights = jnp.where(limited, 1 / (slacks / divisors + regularization), 0)
    rows, lower, upper = program.split(weights)
    normal = (
        program.hessian
        + jnp.diag(regularization + lower + upper)
        + matmul(program.inequalities.T, rows[:, None] * program.inequalities)
        + program.gram * (1 / regularization)
    )
    # Inflating the diagonal outweighs the rounding in each row. Refinement takes it out again.
    normal += jnp.diag(inflation * jnp.diag(normal))
    factor = cholesky(normal)
    imbalance = matmul(program.hessian, x) + program.linear + program.force(prices, multipliers)
    missing = program.targets - matmul(program.equalities, x)
    spare = jnp.where(limited, program.limits - program.sides(x) - slacks, 0)

    def direction(products: Array) -> _Variables:
        """The change that meets the conditions, with this change in slack × multiplier."""

        def refine(_: Array, change: _Variables) -> _Variables:
            left = -imbalance - matmul(program.hessian, change.x) - regularization * change.x
            left -= program.force(change.prices, change.multipliers)
            off = (missing - matmul(program.equalities, change.x)) / regularization + change.prices
            over = weights * (spare - products / divisors - program.sides(change.x))
            over += change.multipliers
            move = solve_factored(factor, left + program.force(off, over))
            return change._replace(
                x=change.x + move,
                prices=change.prices + matmul(program.equalities, move) / regularization - off,
                multipliers=change.multipliers + weights * program.sides(move) - over,
            )

        change = control.fori_loop(0, _SOLVES, refine, _Variables(*map(jnp.zeros_like, point)))
        opening = (products - slacks * change.multipliers) / divisors
        return change._replace(slacks=jnp.where(limited, opening, 0))

    def moved(change: _Variables, share: float) -> _Variables:
        primal = jnp.minimum(share * ratio_test(slacks, -change.slacks, 0), 1)
        dual = jnp.minimum(share * ratio_test(multipliers, -change.multipliers, 0), 1)
        primal, dual = jnp.where(is_first, 1, primal), jnp.where(is_first, 1, dual)
        lengths = (primal, dual, dual, primal)
        return _Variables(*(a + t * b for a, t, b in zip(point, lengths, change, strict=True)))

    def correct(stage: Array, predicted: _Variables) -> _Variables:
        now = _complementarity(program, point)
        centring = jnp.minimum(divide(_complementarity(program, moved(predicted, 1)), now), 1) ** 3
        correction = jnp.where(
            limited, centring * now - predicted.slacks * predicted.multipliers, 0
        )
        return direction(jnp.where((stage == 0) | is_first, 0, correction) - slacks * multipliers)

    change = control.fori_loop(0, 2, correct, _Variables(*map(jnp.zeros_like, point)))
    following = moved(change, _TO_BOUNDARY)
    return select(is_first, _centred(program, following), following)


def _centred(program: Program, point: _Variables) -> _Variables:
    """Mehrotra's start: slacks and multipliers shifted until they are positive and in balance."""
    limited = program.is_limited

    def positive(values: Array) -> Array:
        return jnp.where(limited, values + 1.5 * max_norm(jnp.minimum(values, 0)), 0)

    slacks, multipliers = positive(point.slacks), positive(point.multipliers)
    product = inner(slacks, multipliers) / 2
    margin = tolerances.epsilon(product.dtype) ** 0.25
    return point._replace(
        slacks=jnp.where(limited, slacks + divide(product, jnp.sum(multipliers)) + margin, 1),
        multipliers=jnp.where(limited, multipliers + divide(product, jnp.sum(slacks)) + margin, 0),
    )
