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


class Records(NamedTuple):
    sample: Sample
    is_above: Any
    """The sides of that sample's orthant, if the problem has one."""
    slope: Array
    digits: Array
    """By how many the slope's record has fallen, in all the metrics that it was measured in."""
    step: Array
    """When a record was last beaten by more than rounding."""
    x: Array
    """The point at that step."""


def first_records(position: Position) -> Records:
    start, zero = position.sample, jnp.zeros_like(position.sample.value)
    return Records(start, position.is_above, zero + jnp.inf, zero, jnp.int32(0), start.x)


def update_records(old: Records, step: Step, is_above: Any, steps: Array) -> Records:
    value, least = step.sample.value, old.sample.value
    lower = value < least - 2 * tolerances.rounding(value.dtype) * jnp.abs(least)
    flatter = step.slope < _IMPROVEMENT * old.slope
    helps = lower | flatter | step.is_progress
    gain = jnp.log(old.slope / step.slope) / math.log(10)
    sample, is_above = select(lower, (step.sample, is_above), (old.sample, old.is_above))
    return Records(
        sample=sample,
        is_above=is_above,
        slope=jnp.where(flatter, step.slope, old.slope),
        digits=old.digits + jnp.where(flatter & (gain < jnp.inf), gain, 0),
        step=jnp.where(helps, steps, old.step),
        x=jnp.where(helps, step.sample.x, old.x),
    )
