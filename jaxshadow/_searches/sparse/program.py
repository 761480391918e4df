"""A sparse quadratic program, from the user's numbers to a status that has its proof.

One loop serves every stage, so that the compiled program holds the search once. Each stage poses a
program with the same pattern, takes a guess from interior points or from before, and finishes on
the face. Most solves end with the first.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, divide, finite_or_zero, max_norm, select, take
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._searches import interior_point
from jaxshadow._searches.dense.system import is_beyond_rounding
from jaxshadow._searches.interior_point import Guess
from jaxshadow._searches.interior_scaling import Program, Scales
from jaxshadow._searches.sparse import active_set, certificates, units


class Kind(enum.Enum):
    GENERAL = enum.auto()
    PROJECTION = enum.auto()
    """The Hessian is the metric, so it gives the units to try first."""
    LINEAR = enum.auto()
    """The caller has no use for a proof that there is no minimum."""


class _Stage(enum.IntEnum):
    WARM = 0
    """The program itself, from the caller's guess."""
    COLD = 1
    FEASIBILITY = 2
    """The least squares of the rows' violations: a point of the set, or else Farkas's weights."""
    RAY = 3
    """The steepest descent in the recession cone, with a high price on curvature."""
    STRAIGHTER_RAY = 4
    """A proximal step from the last ray, which takes more of its curvature out."""


_BOLD = 1e-4  # The share of the regularization in the second attempt, for ill-conditioned faces.
_PROOFS = [_Stage.COLD, _Stage.FEASIBILITY]
_RAYS = [_Stage.RAY, *[_Stage.STRAIGHTER_RAY] * 3]


class Answer(NamedTuple):
    point: Guess
    """In the user's units. After a failure it is the best that was found."""
    scales: Scales
    regularization: Array
    gap: Array
    residual: Array
    steps: Array
    status: Array


class _Search(NamedTuple):
    number: Array
    answer: Answer
    error: Array
    """That of the answer."""
    last: Guess
    """The result of the last stage, in its units."""
    is_feasible: Array


@jax.jit(static_argnames="kind")
def minimize(
    given: Program, kind: Kind, guess: Guess | None = None, max_steps: Array | None = None
) -> Answer:
    """Solve a program whose objective is finite."""
    has_rays = kind is Kind.GENERAL
    given, status = _screen(given)
    dtype, limit = given.linear.dtype, jnp.iinfo(jnp.int32).max if max_steps is None else max_steps
    # If all stages fail, they are tried again in other units, with less regularization.
    attempt = [_Stage.WARM] * (guess is not None) + _PROOFS + _RAYS * has_rays
    stages = jnp.asarray([int(stage) for stage in attempt + _PROOFS + _RAYS * has_rays], jnp.int32)

    def is_open(search: _Search) -> Array:
        return has_status(search.answer.status, Status.STALLED) & (search.answer.steps < limit)

    def advance(old: _Search) -> _Search:
        stage, answer = take(stages, old.number), old.answer
        is_own, is_ray = stage <= int(_Stage.COLD), stage >= int(_Stage.RAY)
        is_due = is_open(old) & (old.is_feasible | ~is_ray)
        scales = units.choose(given, (old.number < len(attempt)) ^ (kind is Kind.PROJECTION))
        own = scales.apply(given)
        share = jnp.where(old.number < len(attempt), zero + 1, _BOLD)
        program = _pose(own, stage, old.last.x, has_rays)._replace(regularization=share)

        is_warm = (stage == int(_Stage.WARM)) | (stage == int(_Stage.STRAIGHTER_RAY))
        budget = jnp.where(is_due, limit - answer.steps, 0)
        steps = jnp.where(is_warm, 0, jnp.minimum(budget, interior_point.MAX_STEPS))
        start, _, steps = interior_point.minimize(program, steps)
        start = select(is_warm, old.last, start)
        if guess is not None:
            start = select(stage == int(_Stage.WARM), _scaled(own, scales, guess), start)
        rounds = jnp.minimum(budget - steps, active_set.MAX_ROUNDS)
        found, rounds = active_set.finish(program, start, rounds)

        x, sides, multipliers = found.point
        tests_set = stage == int(_Stage.FEASIBILITY)
        is_solved = is_own & certificates.is_optimal(found)
        is_inside = tests_set & certificates.is_inside(own, found)
        status = first_failure(
            (is_solved, Status.SUCCESS),
            (tests_set & certificates.proves_empty(own, found), Status.INFEASIBLE),
            (is_ray & (has_rays and certificates.proves_unbounded(own, x)), Status.UNBOUNDED),
            (True, Status.STALLED),
        )
        point = Guess(x * scales.units, sides, multipliers * scales.factors / scales.weight)
        residual = max_norm(found.stationarity / scales.units) / scales.weight
        new = Answer(
            point, scales, share, found.gap / scales.weight, residual, answer.steps, status
        )
        # A point of the set is worth more than one that is far from it.
        error = jnp.where(
            is_own, found.error, jnp.where(is_inside, zero + tolerances.gross(dtype), jnp.inf)
        )
        is_better = is_due & (is_solved | (error < old.error) | (old.number == 0))
        answer = select(is_better, new, answer)._replace(
            steps=answer.steps + steps + rounds, status=jnp.where(is_due, status, answer.status)
        )
        error = jnp.where(is_better, error, old.error)
        is_feasible = old.is_feasible | (is_due & is_inside)
        return _Search(old.number + 1, answer, error, found.point, is_feasible)

    zero, none = jnp.zeros((), dtype), jnp.zeros_like(given.lower)
    origin = Guess(given.clip(jnp.zeros_like(given.linear)), none.astype(jnp.int8), none)
    ones = Scales(jnp.ones_like(given.linear), none[: given.rows] + 1, zero + 1)
    status = jnp.where(succeeded(status), as_status(Status.STALLED), status)
    first = Answer(origin, ones, zero + 1, zero, zero, jnp.int32(0), status)
    end = control.while_loop(
        lambda search: control.in_any_row(is_open(search)) & (search.number < len(stages)),
        advance,
        _Search(jnp.int32(0), first, zero + jnp.inf, origin, jnp.asarray(False)),
    ).answer
    if kind is Kind.GENERAL:
        is_free = (end.point.multipliers == 0) & ~given.is_equality
        is_saddle = succeeded(end.status) & ~certificates.is_convex(given, is_free[given.rows :])
        end = end._replace(status=jnp.where(is_saddle, as_status(Status.STALLED), end.status))
    is_cut_short = has_status(end.status, Status.STALLED) & (end.steps >= limit)
    return end._replace(
        gap=jnp.where(succeeded(end.status), end.gap, jnp.inf),
        residual=jnp.where(succeeded(end.status), end.residual, jnp.inf),
        status=jnp.where(is_cut_short, as_status(Status.MAX_STEPS), end.status),
    )


def _pose(program: Program, stage: Array, ray: Array, has_rays: bool) -> Program:
    """The program of a stage, from the caller's."""
    matrices, linear, lower, upper, *_ = program
    dtype, tests_set = linear.dtype, stage == int(_Stage.FEASIBILITY)
    weight, ridge = (~tests_set).astype(dtype), jnp.zeros((), dtype)
    linear = weight * linear
    if has_rays:
        is_ray, is_first = stage >= int(_Stage.RAY), stage == int(_Stage.RAY)
        price = weight / jnp.where(
            is_first, tolerances.gross(dtype), ridge + tolerances.half_precision(dtype)
        )
        weight, ridge = jnp.where(is_ray, price, weight), is_ray.astype(dtype)
        linear = jnp.where(is_ray & ~is_first, -divide(ray, max_norm(ray)), linear)
        lower, upper = (jnp.where(is_ray & jnp.isfinite(side), 0, side) for side in (lower, upper))
    matrices = matrices._replace(
        diagonal=weight * matrices.diagonal + ridge,
        couplings=matrices.couplings.with_entries(weight * matrices.couplings.entries),
    )
    softness = tests_set.astype(dtype) * tolerances.epsilon(dtype) ** 0.25
    return Program(matrices, linear, lower, upper, softness)


def _scaled(program: Program, scales: Scales, guess: Guess) -> Guess:
    """The guess in the program's units, holding all its equalities and no limit that it lacks."""
    sides = jnp.where(jnp.isfinite(program.limits(guess.sides)), guess.sides, 0)
    multipliers = guess.multipliers * scales.weight / scales.factors
    x, multipliers = finite_or_zero(guess.x / scales.units), finite_or_zero(multipliers)
    return Guess(x, jnp.where(program.is_equality, 1, sides), multipliers)


def _screen(given: Program) -> tuple[Program, Array]:
    """The program without its empty rows, and a failure that needs no search to be seen."""
    rows, lower, upper = given.matrices.rows, given.lower, given.upper
    is_void = jnp.pad(rows.row_maxima() == 0, (0, len(given.linear)))
    is_impossible = (lower == jnp.inf) | (upper == -jnp.inf) | (lower > upper)
    shortfall = jnp.max(jnp.where(is_void, jnp.maximum(lower, -upper), 0))
    status = first_failure(
        (~all_finite(rows.entries), Status.NONFINITE),
        (
            jnp.any(is_impossible) | is_beyond_rounding(lower, upper, is_void, shortfall),
            Status.INFEASIBLE,
        ),
    )
    is_idle = is_void | is_impossible
    matrices = given.matrices._replace(rows=rows.with_entries(finite_or_zero(rows.entries)))
    lower, upper = jnp.where(is_idle, -jnp.inf, lower), jnp.where(is_idle, jnp.inf, upper)
    return Program(matrices, given.linear, lower, upper), status
