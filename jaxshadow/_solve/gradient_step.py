"""The point of the projection curve at λ = 1/L, with L estimated where it is not known."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._geometry.projection import land
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, select
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import succeeded
from jaxshadow._sets.base import Face
from jaxshadow._solve.line_search import Line, chord, measure_change
from jaxshadow._solve.models import Sample
from jaxshadow._solve.solver import Position, Problem

_MAX_TRIALS = 60
_OPTIMISM = 1e3  # A first estimate that is too low is corrected at once; one too high is not.


def natural_length(sample: Sample) -> Array:
    """The λ that moves a point by about its own size: a guess that no scaling of `fun` affects."""
    size, steepness = together(maxima=[jnp.abs(sample.x), jnp.abs(sample.gradient)])
    return divide(jnp.where(size > 0, size, 1), steepness, 1)


def chord_to_projection(
    start: Sample, target: Array, length: Array, ratios: Array | float = 1.0
) -> Line:
    """The line to `target`, the projection of x − length·ratios·gradient in the metric 1/ratios."""
    # Near an optimum, rounding across the face swamps ⟨gradient, step⟩. The bound is exact there.
    step = target - start.x
    terms = jnp.abs(start.gradient) * (jnp.abs(start.x) + length * ratios * jnp.abs(start.gradient))
    noise = tolerances.rounding(step.dtype) * jnp.where(step == 0, 0, terms)
    slope, squared = together([start.gradient * step + noise, step / ratios * step])
    return chord(start, target, jnp.minimum(slope, -squared / length))


def first_smoothness(problem: Problem, lipschitz: Array | None) -> Array:
    if lipschitz is not None:
        return lipschitz
    return 1 / (_OPTIMISM * natural_length(problem.start))


class GradientStep(NamedTuple):
    sample: Sample
    face: Face
    smoothness: Array
    """The L that passed the test of sufficient decrease."""
    next_smoothness: Array
    trials: Array
    """Each is one projection and one gradient."""
    accepted: Array


def gradient_step(
    problem: Problem, position: Position, smoothness: Array, *, may_lower: bool
) -> GradientStep:
    """Project x − gradient/L, and raise L until the objective lies below its quadratic bound."""
    start = position.sample
    dtype = start.x.dtype

    def attempt(last: GradientStep) -> GradientStep:
        smoothness = last.next_smoothness
        target, face, status = land(
            problem.polytope, start.x - start.gradient / smoothness, hint=last.face
        )
        target = jnp.where(succeeded(status), target, start.x)
        line = chord_to_projection(start, target, 1 / smoothness)
        there = problem.model.sample(target)
        change, _ = measure_change(problem, line, line.limit, there)
        curvature = divide(2 * (change - line.slope), inner(line.direction, line.direction))
        usable = succeeded(status) & there.is_finite & jnp.isfinite(curvature)
        # A step of a few roundings measures no curvature.
        is_tiny = jnp.all(jnp.abs(line.direction) <= tolerances.rounding(dtype) * jnp.abs(start.x))
        bounded = curvature <= smoothness * (1 + tolerances.gross(dtype))
        accepted = usable & (bounded | is_tiny)
        growth = 1 + 0.1 * 2 ** last.trials.astype(dtype)
        raised = jnp.where(
            usable,
            jnp.clip(curvature, growth * smoothness, _OPTIMISM * growth * smoothness),
            2 * growth * smoothness,
        )
        lowered = jnp.clip(curvature, smoothness / 2, smoothness) if may_lower else smoothness
        sample, face = select(accepted, (there, face), (start, last.face))
        following = jnp.where(accepted, lowered, raised)
        return GradientStep(sample, face, smoothness, following, last.trials + 1, accepted)

    first = GradientStep(
        start, position.face, smoothness, smoothness, jnp.int32(0), jnp.asarray(False)
    )
    return control.while_loop(lambda s: ~s.accepted & (s.trials < _MAX_TRIALS), attempt, first)
