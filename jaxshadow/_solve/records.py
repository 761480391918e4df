"""The best that a solve by steps has seen, which tells progress from a stall."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import select
from jaxshadow._solve.models import Sample
from jaxshadow._solve.solver import Position, Step

_IMPROVEMENT = 0.9  # The factor by which the slope must beat its record to count as progress.
_GRADIENTS_PER_DIGIT = 24  # First-order steps that gain digits faster than this need no Hessian.


class Records(NamedTuple):
    sample: Sample
    is_above: Any
    """The sides of that sample's orthant, if the problem has one."""
    slope: Array
    earned: Array
    """The gradients so far that the fall in that slope has paid for."""
    step: Array
    """When a record was last beaten by more than rounding."""
    x: Array
    """The point at that step."""


def first_records(position: Position) -> Records:
    start, zero = position.sample, jnp.zeros_like(position.sample.value)
    return Records(start, position.is_above, zero + jnp.inf, zero, jnp.int32(0), start.x)


def update_records(old: Records, step: Step, is_above: Any, steps: Array, work: Array) -> Records:
    """After this many steps, and `work` gradients."""
    value, least = step.sample.value, old.sample.value
    lower = value < least - 2 * tolerances.rounding(value.dtype) * jnp.abs(least)
    flatter = step.slope < _IMPROVEMENT * old.slope
    helps = lower | flatter | step.is_progress
    gain = _GRADIENTS_PER_DIGIT / math.log(10) * jnp.log(old.slope / step.slope)
    earned = old.earned + jnp.where(flatter & (gain < jnp.inf), gain, 0)
    sample, is_above = select(lower, (step.sample, is_above), (old.sample, old.is_above))
    return Records(
        sample=sample,
        is_above=is_above,
        slope=jnp.where(flatter, step.slope, old.slope),
        # Nothing is saved up, since the first digits come fast whatever the conditioning.
        earned=jnp.minimum(earned, work.astype(earned.dtype)),
        step=jnp.where(helps, steps, old.step),
        x=jnp.where(helps, step.sample.x, old.x),
    )
