"""Judging a point by what can be computed at that point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, max_norm
from jaxshadow._numerics.status import succeeded
from jaxshadow._solve.distance import DistanceModel
from jaxshadow._solve.models import LeastSquaresModel, Model, QuadraticModel, Sample
from jaxshadow._solve.solver import Position, Problem

_IDLE_STEPS = 3


class Prediction(NamedTuple):
    """What the objective's quadratic model says of a point. No change of units affects it."""

    reduction: Array
    """Minus the slope toward the model's minimum over the set: up to twice the model's fall."""
    energy: Array
    """Σ Hᵢᵢxᵢ². Changing each variable by a share η, with random signs, costs about η² of it."""
    gradient_noise: Array
    """The reduction that rounding the gradient's entries alone would predict."""
    relative_step: Array
    """The largest step of a variable, as a share of the terms in its gradient."""
    squared_step: Array
    """In units of `scales`."""
    scales: Array
    is_resolved: Array
    """Whether the curvature along the step is the objective's, and not mostly damping."""
    is_trusted: Array


class Progress(NamedTuple):
    """What the latest steps have achieved."""

    span: Array
    """The energy at the start, plus the fall in value since."""
    idle: Array
    """The number of Newton steps since one helped."""
    drift: Array
    """The sum of those steps."""
    is_stalled: Array


def promised(dtype: DTypeLike) -> float:
    """The relative error in the value that a certificate allows: a tenth of the documented one."""
    return 1e-9 if tolerances.epsilon(dtype) < 1e-9 else 1e-4


def locate(problem: Problem, position: Position) -> Position:
    """Call the LMO."""
    x, _, gradient = position.sample
    gap, vertex = problem.polytope.gap(x, gradient, position.face)
    gap = gap if problem.orthant is None else gap + problem.orthant.gap_beyond(gradient)
    gap = jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))
    return position._replace(gap=gap, vertex=vertex)


def residual(problem: Problem, position: Position) -> Array:
    x, _, gradient = position.sample
    target, _, status = problem.polytope.find_face(finite_or_zero(x - gradient), position.face)
    # A gradient too small to change x in floating point still counts.
    lost = jnp.where(x - gradient == x, gradient, 0)
    largest = max_norm(jnp.maximum(jnp.abs(x - target), jnp.abs(lost)))
    if problem.orthant is not None:
        largest = jnp.maximum(largest, problem.orthant.residual_beyond(position.sample))
    return jnp.where(succeeded(status), largest, jnp.inf)


def judge_by_tolerance(position: Position, residual: Array, tol: Array) -> Array:
    """The gap, or the residual where that is infinite, as a multiple of `tol`; 0 for a success."""
    x, _, gradient = position.sample
    # A gap below the error that rounding the gradient causes would be luck.
    terms = inner(jnp.abs(gradient), jnp.abs(finite_or_zero(position.vertex - x)))
    gap = position.gap + tolerances.epsilon(x.dtype) * terms / 4
    error = jnp.where(jnp.isinf(gap), residual, gap)
    return jnp.where(error <= tol, 0, jnp.maximum(divide(error, tol, jnp.inf), 2))


def allowed_reduction(sample: Sample, energy: Array) -> Array:
    """The most that `judge` lets pass, but for the gradient's rounding."""
    dtype = sample.x.dtype
    return promised(dtype) * jnp.abs(sample.value) + tolerances.accumulated(dtype) ** 2 * energy


def judge(model: Model, sample: Sample, prediction: Prediction, progress: Progress) -> Array:
    """The predicted reduction as a multiple of what is allowed, in square roots. Up to 1 passes.

    A tenth of the promise is allowed, plus rounding, once the point has settled: no variable has
    far to go, or steps have stopped helping. Before that, the damping of the model may hide a flat
    direction, and steps still improve `x`, so only a negligible reduction passes.
    """
    dtype, size = sample.x.dtype, jnp.abs(sample.value)
    epsilon, promise = tolerances.epsilon(dtype), promised(dtype) * size
    # Without this limit the allowance for rounding would grow for ever along an unbounded ray.
    energy = jnp.minimum(prediction.energy, progress.span / tolerances.half_precision(dtype))
    rounding = tolerances.rounding(dtype) ** 2 * energy + prediction.gradient_noise
    negligible = tolerances.half_precision(dtype) * promise

    # Steps along a flat direction add up, and those that follow rounding errors do not.
    travelled = jnp.sum((progress.drift / prediction.scales) ** 2)
    is_noise = travelled <= (progress.idle.astype(dtype) / 4) ** 2 * prediction.squared_step
    is_idle = progress.idle >= _IDLE_STEPS
    has_ended = (is_idle & is_noise) | (progress.is_stalled & prediction.is_resolved)
    at_end = promise + tolerances.accumulated(dtype) ** 2 * energy + rounding
    if isinstance(model, QuadraticModel):
        # x'Qx is a sum of terms of this size, whose rounding is that of the value.
        at_end += jnp.where(progress.is_stalled, 2 * tolerances.rounding(dtype) * energy, 0)
    slight = jnp.minimum(negligible, epsilon * energy) + prediction.gradient_noise
    allowed = jnp.minimum(negligible, rounding) + jnp.where(has_ended, at_end, 0)
    allowed += jnp.where(is_idle, slight + epsilon**1.5 * size, 0)
    allowed += jnp.where(progress.is_stalled, epsilon * size + rounding, 0)

    def multiple(allowed: Array) -> Array:
        # Numbers this small have lost their digits, or soon will.
        allowed += tolerances.tiny(dtype) / tolerances.half_precision(dtype)
        ratio = jnp.sqrt(prediction.reduction) / jnp.sqrt(allowed)
        return jnp.where(jnp.isfinite(allowed) & ~jnp.isnan(ratio), ratio, jnp.inf)

    motion = prediction.relative_step / tolerances.stationary(dtype)
    excess = jnp.fmin(multiple(allowed), jnp.maximum(motion, multiple(promise + rounding)))
    return jnp.where(prediction.is_trusted, excess, jnp.maximum(excess, 2))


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
    """Whether the point or the value is close to overflow. Any nearer limit would be a unit."""
    if problem.polytope.is_bounded or isinstance(problem.model, LeastSquaresModel | DistanceModel):
        return jnp.asarray(False)
    huge = tolerances.huge(sample.x.dtype)
    return (max_norm(sample.x) > huge) | (sample.value < -(huge**1.75))
