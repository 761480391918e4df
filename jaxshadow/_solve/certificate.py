"""Judging a point by what can be computed at that point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, max_norm, probe, select
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import succeeded
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._solve.models import Sample
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem


class Verdict(NamedTuple):
    excess: Array
    """The error as a multiple of the tolerance: at most 1 for a success."""
    residual: Array
    largest_gradient: Array
    """The largest gradient that the solve has met, or would meet near its start."""
    counts: Array


def locate(polytope: AbstractPolytope, position: Position) -> Position:
    """Call the LMO."""
    gap, vertex = polytope.gap(position.sample.x, position.sample.gradient, position.face)
    gap = jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))
    return position._replace(gap=gap, vertex=vertex)


def judge_by_tolerance(problem: Problem, position: Position, tol: Array, is_last: Array) -> Verdict:
    """Compare the gap with `tol`, or the residual where the gap is infinite."""
    x, _, gradient = position.sample
    gap = position.gap + _gap_rounding(position)
    needed = jnp.isinf(gap) | is_last | (gap <= tol)

    def measure(_: Array) -> Array:
        target, _, status = problem.polytope.find_face(finite_or_zero(x - gradient), position.face)
        return _residual(position.sample, jnp.where(succeeded(status), target, jnp.inf))

    residual = control.run_if(needed, measure, jnp.full_like(gap, jnp.inf))
    error = jnp.where(jnp.isinf(gap), residual, gap)
    excess = jnp.where(error <= tol, 0, jnp.maximum(divide(error, tol, jnp.inf), 2))
    return Verdict(excess, residual, jnp.zeros_like(gap), tally(projections=needed))


class _Trial(NamedTuple):
    face: Face
    distance: Array
    residual: Array


def judge_by_rounding(
    problem: Problem,
    position: Position,
    largest_gradient: Array,
    is_start: Array,
    is_stalled: Array,
) -> Verdict:
    """Test whether the point is stationary, but for errors of the size that rounding causes.

    For a relative tolerance ε, let δ = ε‖x‖, and let τ be ε‖gradient‖ plus the change in the
    gradient when x changes by ε. The test is ‖x − project(x − gradient·δ/τ)‖ ≤ δ. Then x is
    within δ of a point that is exactly stationary for a gradient within τ of the true one.
    No constant or factor in the objective affects this.
    """
    (x, _, gradient), polytope = position.sample, problem.polytope
    dtype = x.dtype
    goal = jnp.asarray(tolerances.stationary(dtype), dtype)
    share = jnp.where(is_stalled, tolerances.acceptable(dtype), goal)
    # An optimum at 0 has no size of its own, so it is measured against the start.
    floor = share * max_norm(problem.start.x)
    size = jnp.where(max_norm(x) <= share * floor, floor, max_norm(x))
    size = jnp.maximum(size, 1 / tolerances.huge(dtype))
    change = _gradient_change(
        problem, position.sample, jnp.minimum(divide(share * size, max_norm(x)), 4)
    )
    scale = jnp.maximum(
        largest_gradient, jnp.where(is_start, max_norm(change / share + jnp.abs(gradient)), 0)
    )
    # Far out along an unbounded ray, rounding would excuse any gradient.
    noise = share * jnp.abs(gradient) + jnp.minimum(change, tolerances.gross(dtype) * scale)

    # Three projections share one piece of code: to find the face, to test, and for the residual.
    def project(stage: Array, last: _Trial) -> _Trial:
        # A large gradient that a bound holds is no excuse for an error in other entries.
        movable = polytope.along_face(last.face, probe(x)) != 0
        counted = movable | ~jnp.any(movable) | is_stalled
        allowed = max_norm(jnp.where(counted, noise, 0))
        allowed = jnp.maximum(allowed, max_norm(gradient) / tolerances.huge(dtype))
        push = jnp.where(
            stage == 0,
            size * divide(gradient, max_norm(gradient)),
            jnp.where(stage == 1, share * size * divide(gradient, allowed), gradient),
        )
        target, face, status = polytope.find_face(finite_or_zero(x - push), last.face)
        target, face = (
            jnp.where(succeeded(status), target, jnp.inf),
            select(succeeded(status), face, last.face),
        )
        distance = jnp.where(stage == 1, max_norm(x - target), last.distance)
        return _Trial(face, distance, _residual(position.sample, target))

    end = control.fori_loop(0, 3, project, _Trial(position.face, size, size))
    counts = tally(gradients=2, projections=3)
    return Verdict(end.distance / (share * size), end.residual, scale, counts)


def runs_away(problem: Problem, sample: Sample) -> Array:
    """Whether the solve has gone beyond any plausible optimum, along a ray that has no end."""
    if problem.polytope.is_bounded:
        return jnp.asarray(False)
    dtype, start = sample.x.dtype, problem.start
    ray = sample.x - start.x
    ray = divide(ray, max_norm(ray))
    endless = jnp.isinf(
        problem.polytope.room(start.x, ray, jnp.asarray(tolerances.half_precision(dtype), dtype))
    )
    return is_extreme(problem, sample) & endless & (inner(sample.gradient, ray) < 0)


def is_extreme(problem: Problem, sample: Sample) -> Array:
    if problem.polytope.is_bounded:
        return jnp.asarray(False)
    dtype, start = sample.x.dtype, problem.start
    horizon = jnp.maximum(max_norm(start.x), 1) / tolerances.epsilon(dtype) ** 2
    abyss = -tolerances.huge(dtype) * jnp.maximum(jnp.abs(start.value), 1)
    return (max_norm(sample.x) > horizon) | (sample.value < abyss)


def _gap_rounding(position: Position) -> Array:
    """The error in the gap that rounding the gradient causes: a smaller gap would be luck."""
    x, _, gradient = position.sample
    terms = inner(jnp.abs(gradient), jnp.abs(finite_or_zero(position.vertex - x)))
    return tolerances.epsilon(x.dtype) * terms / 4


def _residual(sample: Sample, target: Array) -> Array:
    # A gradient too small to change x in floating point still counts.
    lost = jnp.where(sample.x - sample.gradient == sample.x, sample.gradient, 0)
    return jnp.maximum(*together(maxima=[jnp.abs(sample.x - target), jnp.abs(lost)]))


def _gradient_change(problem: Problem, sample: Sample, share: Array) -> Array:
    """How much each entry of the gradient changes when each entry of x changes by this share."""
    nudge = share * sample.x * probe(sample.x)

    def change(sign: Array) -> Array:
        gradient = problem.model.sample(problem.polytope.clip(sample.x + sign * nudge)).gradient
        return jnp.abs(gradient - sample.gradient)

    # The smaller of the two sides ignores a kink or a pole that lies on one of them.
    changes = jax.lax.map(change, jnp.asarray([1, -1], nudge.dtype))
    return finite_or_zero(jnp.min(changes, axis=0))
