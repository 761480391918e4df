"""Judging a point by what can be computed at that point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, max_norm
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import succeeded
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._solve.curvature import natural_scales
from jaxshadow._solve.distance import DistanceModel
from jaxshadow._solve.models import LeastSquaresModel, Model, QuadraticModel, Sample
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem

STEADY = 0.8  # The share of its curvature that a variable keeps over a step, away from any pole.
_IDLE_STEPS = 3


class Outlook(NamedTuple):
    """What a model of the objective says of a point. No change of units affects any of it."""

    gain: Array
    """How much the model falls on the way to its minimum over the set."""
    energy: Array
    """|x|'|H||x|. Changing each variable by a share η costs the model at most η² of it."""
    ties: Array
    """The gain that rounding the gradient's entries can feign."""
    error: Array
    """The way to the minimum, as a share of the point."""
    stride: Array
    """The square of that way's length, in units of `scales`."""
    scales: Array
    is_trusted: Array
    counts: Array


class Measurement(NamedTuple):
    x: Array
    curvature: Array
    """The Hessian's diagonal there."""


def promised(dtype: DTypeLike) -> float:
    """The relative error in the value that a certificate allows: a tenth of the documented one."""
    return 1e-9 if tolerances.epsilon(dtype) < 1e-9 else 1e-4


def locate(polytope: AbstractPolytope, position: Position) -> Position:
    """Call the LMO."""
    gap, vertex = polytope.gap(position.sample.x, position.sample.gradient, position.face)
    gap = jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))
    return position._replace(gap=gap, vertex=vertex)


def residual(polytope: AbstractPolytope, position: Position) -> Array:
    x, _, gradient = position.sample
    target, _, status = polytope.find_face(finite_or_zero(x - gradient), position.face)
    # A gradient too small to change x in floating point still counts.
    lost = jnp.where(x - gradient == x, gradient, 0)
    largest = max_norm(jnp.maximum(jnp.abs(x - target), jnp.abs(lost)))
    return jnp.where(succeeded(status), largest, jnp.inf)


def judge_by_tolerance(position: Position, residual: Array, tol: Array) -> Array:
    """The gap, or the residual where that is infinite, as a multiple of `tol`; 0 for a success."""
    x, _, gradient = position.sample
    # A gap below the error that rounding the gradient causes would be luck.
    terms = inner(jnp.abs(gradient), jnp.abs(finite_or_zero(position.vertex - x)))
    gap = position.gap + tolerances.epsilon(x.dtype) * terms / 4
    error = jnp.where(jnp.isinf(gap), residual, gap)
    return jnp.where(error <= tol, 0, jnp.maximum(divide(error, tol, jnp.inf), 2))


def diagonal_outlook(
    polytope: AbstractPolytope, position: Position, curvature: Array, earlier: Measurement
) -> Outlook:
    """The outlook of a model with this diagonal Hessian. `earlier` is the last one."""
    x, _, gradient = position.sample
    dtype, scales = x.dtype, natural_scales(position.sample, curvature)
    lengths = polytope._usable_lengths(scales**2)
    aim = finite_or_zero(x - lengths * gradient)
    target, _, status = polytope._find_face_scaled(aim, lengths, position.face)
    step = target - x
    # The target is stationary for a gradient that is off by step/lengths. If the set made the
    # lengths shorter, rounding hides some of that.
    hidden = jnp.where(lengths < scales**2, tolerances.epsilon(dtype) * jnp.abs(x), 0)
    change = (jnp.abs(step) + hidden) / lengths * scales
    noise = jnp.where(step == 0, 0, tolerances.rounding(dtype) * jnp.abs(gradient))
    # Beside a bound, which may be a pole, the curvature must have held over a like step.
    behind = x - 8 * step
    is_near = (polytope.clip(behind) != behind) & (polytope.clip(behind) != x)
    is_tried = 8 * jnp.abs(x - earlier.x) > jnp.abs(step)
    is_tried |= (x - step / 8 == x) & (earlier.curvature > 0)
    is_steady = is_tried & (curvature >= STEADY * earlier.curvature)
    is_doubtful = is_near & ~is_steady & (curvature > 0)
    bend, fall, energy, ties, doubt = together(
        [
            change**2,
            -gradient * step - noise * jnp.abs(x),
            curvature * x * x,
            (noise * scales) ** 2,
        ],
        [is_doubtful.astype(dtype)],
    )
    gain = jnp.maximum(bend, fall)
    error = jnp.sqrt(
        divide(jnp.maximum(gain - ties, 0), energy, jnp.where(gain > ties, jnp.inf, 0))
    )
    return Outlook(
        gain,
        energy,
        ties,
        error,
        bend,
        scales,
        succeeded(status) & (doubt == 0),
        tally(projections=1),
    )


def judge_newton(
    model: Model,
    sample: Sample,
    outlook: Outlook,
    span: Array,
    is_stalled: Array,
    idle: Array,
    drift: Array,
) -> Array:
    """The gain as a multiple of what is allowed, for a model that has the whole Hessian.

    A point passes if no variable has far to go, and the gain is below the promise or the rounding
    of x. Otherwise the model may be blind to curvature below the Hessian's own rounding, and so
    underrate the gain. More is allowed once `idle` steps have not helped. At a stall it is the
    promise, or the rounding of a `Quadratic`'s value, unless those steps added up to a `drift`, as
    noise does not.

    `span` is the sizes that the solve began with or has crossed. It limits the excuse of rounding,
    which would otherwise grow without end along an unbounded ray.
    """
    dtype, size = sample.x.dtype, jnp.abs(sample.value)
    epsilon, promise = tolerances.epsilon(dtype), promised(dtype) * size
    energy = jnp.minimum(outlook.energy, span / tolerances.half_precision(dtype))
    rounding = tolerances.rounding(dtype) ** 2 * energy + outlook.ties
    negligible = tolerances.half_precision(dtype) * promise
    is_still, is_idle = outlook.error <= tolerances.stationary(dtype), idle >= _IDLE_STEPS
    allowed = jnp.where(is_still, promise + rounding, jnp.minimum(negligible, rounding))
    travelled = jnp.sum((drift / outlook.scales) ** 2)
    is_noise = travelled <= (idle.astype(dtype) / 4) ** 2 * outlook.stride
    slight = jnp.minimum(negligible, epsilon * energy) + outlook.ties + epsilon**1.5 * size
    allowed += jnp.where(is_idle, slight + jnp.where(is_noise, epsilon**2 * energy, 0), 0)
    # Along a flat direction, the least damping turns the gradient's rounding into this much gain.
    feigned = jnp.minimum(tolerances.accumulated(dtype) * energy, promise)
    if isinstance(model, QuadraticModel):
        feigned += 2 * tolerances.rounding(dtype) * energy
    allowed += jnp.where(is_stalled, epsilon * size + jnp.where(is_noise, feigned, 0) + rounding, 0)
    return _excess(outlook, allowed)


def judge_diagonal(
    sample: Sample, outlook: Outlook, span: Array, is_stalled: Array, gap: Array
) -> Array:
    """The same for a diagonal model, which underrates the gain by up to a condition number.

    So the point must be still, and either the gap proves the promise, or the gain is small enough
    for any condition number that the dtype can hold.
    """
    dtype, size = gap.dtype, jnp.abs(sample.value)
    epsilon, promise = tolerances.epsilon(dtype), promised(dtype) * size
    energy = jnp.minimum(outlook.energy, span / tolerances.half_precision(dtype))
    still = tolerances.stationary(dtype) ** 2 * energy + outlook.ties
    safe = epsilon * promise + tolerances.rounding(dtype) ** 2 * energy + outlook.ties
    allowed = jnp.where(gap <= promise, still, jnp.minimum(still, safe))
    allowed += jnp.where(is_stalled, 4 * still + epsilon * size / 16, 0)
    is_proved = is_stalled & (
        gap <= promise + jnp.where(outlook.is_trusted, tolerances.rounding(dtype) * energy, 0)
    )
    return jnp.where(is_proved, 0, _excess(outlook, allowed))


def _excess(outlook: Outlook, allowed: Array) -> Array:
    # Numbers this small have lost their digits, or soon will.
    allowed += tolerances.tiny(allowed.dtype) / tolerances.half_precision(allowed.dtype)
    excess = jnp.sqrt(outlook.gain) / jnp.sqrt(allowed)
    excess = jnp.where(jnp.isfinite(allowed) & ~jnp.isnan(excess), excess, jnp.inf)
    return jnp.where(outlook.is_trusted, excess, jnp.maximum(excess, 2))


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
