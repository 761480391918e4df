"""Following a flow through given times, with the step length under control."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._flow.runge_kutta import Attempt, Field, Place, attempt_step
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, max_norm, select
from jaxshadow._numerics.status import Status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, Landing

_SAFETY = 0.9
_GROWTH = 5  # The most that a step may grow by.
_COLLAPSE = 1e-2  # What is left of a step that went far astray.
_DAMPING = 2.5  # Step × stiffness. The stages are stable up to 3.3, and at this they damp as well.
_MEMORY = 0.9  # A stiff mode stops showing once it is damped, so it is forgotten only slowly.
_MAX_REFUSALS = 200


class _Run(NamedTuple):
    place: Place
    time: Array
    time_carry: Array
    """What rounding has left out of `time`."""
    length: Array
    """Of the next step."""
    stiffness: Array
    refusals: Array
    """Since the last step that was accepted."""
    steps: Array
    reached: Array
    """The number of times whose points are known."""
    points: Array
    is_at_rest: Array
    status: Array


def integrate(
    polytope: AbstractPolytope,
    field: Field,
    start: Landing,
    times: Array,
    tol: Array,
    max_steps: Array,
) -> tuple[Array, Array]:
    """The points at `times`, which rise from 0, and a status. Those not reached are NaN."""
    origin, face, status = start
    dtype = origin.dtype

    def advance(run: _Run) -> _Run:
        goal = times[run.reached]
        remaining = jnp.maximum(goal - run.time - run.time_carry, 0)
        step = attempt_step(
            polytope, field, origin, tol, run.place, jnp.minimum(run.length, remaining)
        )
        accepted = succeeded(step.status) & (step.error <= 1) & (step.overshoot <= 1)
        arrives = accepted & (step.length == remaining)
        elapsed = step.length + run.time_carry
        time = jnp.where(arrives, goal, run.time + elapsed)
        time_carry = jnp.where(arrives, 0, elapsed - (time - run.time))
        place, time, time_carry = select(
            accepted, (step.place, time, time_carry), (run.place, run.time, run.time_carry)
        )
        # A step that ends at one of the times is the caller's wish, and is not counted.
        steps = run.steps + (~arrives).astype(jnp.int32)
        is_futile = step.length <= tolerances.epsilon(dtype) ** 2 * run.time
        is_vast = max_norm(place.x) > tolerances.huge(dtype) * jnp.maximum(max_norm(origin), 1)
        stiffness = jnp.maximum(jnp.where(accepted, step.stiffness, 0), _MEMORY * run.stiffness)
        stable = divide(_DAMPING, stiffness, jnp.inf)
        return _Run(
            place=place,
            time=time,
            time_carry=time_carry,
            length=jnp.minimum(_next_length(run, step, accepted), stable),
            stiffness=stiffness,
            refusals=jnp.where(accepted, 0, run.refusals + 1),
            steps=steps,
            reached=run.reached + arrives.astype(jnp.int32),
            points=run.points.at[run.reached].set(jnp.where(arrives, place.x, jnp.nan)),
            is_at_rest=accepted & step.is_at_rest,
            status=first_failure(
                (~succeeded(step.first_status), step.first_status),
                (is_vast, Status.UNBOUNDED),
                (~accepted & (is_futile | (run.refusals > _MAX_REFUSALS)), Status.STALLED),
                (steps > max_steps, Status.MAX_STEPS),
            ),
        )

    zero, still = jnp.zeros((), dtype), jnp.zeros_like(origin)
    first = _Run(
        place=Place(origin, still, zero, face, still),
        time=zero,
        time_carry=zero,
        length=times[-1],
        stiffness=zero,
        refusals=jnp.int32(0),
        steps=jnp.int32(0),
        reached=jnp.int32(0),
        points=jnp.full((len(times), *origin.shape), jnp.nan, dtype),
        is_at_rest=jnp.asarray(False),
        status=status,
    )
    end = control.while_loop(
        lambda run: succeeded(run.status) & (run.reached < len(times)) & ~run.is_at_rest,
        advance,
        first,
    )
    is_later = jnp.arange(len(times), dtype=jnp.int32) >= end.reached
    stays = (is_later & end.is_at_rest).reshape((-1,) + (1,) * origin.ndim)
    return jnp.where(stays, end.place.x[None], end.points), end.status


def _next_length(run: _Run, step: Attempt, accepted: Array) -> Array:
    factor = jnp.where(succeeded(step.status), _SAFETY * step.error ** (-1 / 5), 0)
    factor = jnp.where(factor > _COLLAPSE, factor, _COLLAPSE)

    # A step that a constraint or an output cut short says nothing against the length that it had.
    longest = jnp.maximum(run.length, jnp.where(run.refusals > 0, 1, _GROWTH) * step.length)
    is_cut = (step.length < run.length) & (factor > 1)
    onward = jnp.where(is_cut, longest, jnp.minimum(factor * step.length, longest))

    # After an overshoot, stop as far short of the constraint as the step went beyond it.
    has_crossing = (step.inside > 1 / 2) & (step.inside < 1) & (run.refusals == 0)
    retreat = jnp.where(has_crossing, step.inside**2, 1 / 2)
    shorter = step.length * jnp.minimum(factor, jnp.where(step.overshoot > 1, retreat, _SAFETY))
    return jnp.where(accepted, onward, shorter)
