"""One step of Dormand and Prince's pair of orders 5 and 4, for a flow that stays in a set.

All stages use the tangent cone at the step's start, on which the shadow is continuous. Leaving a
face is then a kink, which the error estimate sees. Hitting one is a jump, so a step must end
there: it aims just beyond the first constraint in its way, and any more overshoot is an error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshadow._flow.velocity import Velocity
from jaxshadow._geometry.projection import land
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, divide, finite_or_zero, matmul, max_norm, select
from jaxshadow._numerics.status import Status, as_status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, Face

Field = Callable[[Array, Array, Array], Velocity]
"""`field(corner, x, guess)` is the velocity at `x`, kept to the tangent cone at `corner`."""

_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_FOURTH_ORDER = np.array(
    [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]
)
_STAGES = len(_TABLEAU)


class Place(NamedTuple):
    """Where the flow is."""

    x: Array
    carry: Array
    """What rounding has left out of `x`, so that many tiny steps still add up."""
    extent: Array
    """The farthest that the flow has been from its origin."""
    face: Face
    guess: Array


class Attempt(NamedTuple):
    place: Place
    length: Array
    """In time. Less than was asked, if a constraint is in the way."""
    error: Array
    overshoot: Array
    """Like `error`, as a multiple of what is allowed."""
    inside: Array
    """The share of the step's chord that lies in the set."""
    stiffness: Array
    """The rate of the fastest mode that shows, or 0."""
    is_at_rest: Array
    """Whether the velocity is no more than rounding explains."""
    first_status: Array
    """Of the velocity at the start, which no shorter step can mend."""
    status: Array


class _Stages(NamedTuple):
    length: Array
    velocities: Array
    first: Velocity
    noise: Array
    point: Array
    previous_point: Array
    shift: Array
    spread: Array
    """For each entry, the farthest that a stage has been from the start."""
    overshoot: Array
    face: Face
    guess: Array
    status: Array


def attempt_step(
    polytope: AbstractPolytope, field: Field, origin: Array, tol: Array, place: Place, length: Array
) -> Attempt:
    """Try to advance by `length` in time. `tol` is relative to the size of the path."""
    x, dtype = place.x, place.x.dtype
    rounding = tolerances.rounding(dtype)

    def size_at(point: Array) -> Array:
        # Neither a far origin of the coordinates nor a far start loosens the tolerance.
        extent = jnp.maximum(place.extent, max_norm(point - origin))
        magnitude = jnp.maximum(max_norm(x), max_norm(point))
        return jnp.clip(magnitude, tolerances.half_precision(dtype) * extent, extent)

    def feasibility_at(point: Array) -> Array:
        return tol * size_at(point) + tolerances.accumulated(dtype) * max_norm(point)

    stages = _run_stages(polytope, field, place, length, feasibility_at(x))
    point, length, velocities = stages.point, stages.length, stages.velocities
    mobility, size = stages.first.mobility, size_at(point)
    noise = stages.noise + stages.first.noise

    error = length * jnp.abs(_combine(jnp.asarray(_TABLEAU[-1] - _FOURTH_ORDER, dtype), velocities))
    allowed = (tol * size + rounding * max_norm(x)) * mobility + rounding * jnp.abs(x)
    allowed += length * noise + max_norm(x) / tolerances.huge(dtype) + tolerances.tiny(dtype)

    # The last two stages are at the same time, so they differ by the modes that are ill resolved.
    apart, turn = max_norm(point - stages.previous_point), max_norm(velocities[-1] - velocities[-2])
    is_telling = (apart > rounding * max_norm(x)) & (turn > 4 * max_norm(noise))

    is_still = stages.spread <= 4 * rounding * (max_norm(x) * mobility + jnp.abs(x))
    is_noise = jnp.abs(velocities[0]) <= noise + 4 * jnp.ptp(velocities, axis=0)

    # Projecting an overshoot can lift the point off the constraints that it was following, and
    # the flow would bounce between them. Going back along the chord keeps them all.
    chord = length * _combine(jnp.asarray(_TABLEAU[-1], dtype), velocities)
    inside = jnp.minimum(_room(polytope, x, chord), 1)
    crossing = polytope.clip(x + inside * chord)
    bow = (1 - inside) * length * max_norm(velocities[-1] - velocities[0])
    goes_back = (inside < 1) & (inside * max_norm(chord) > rounding * max_norm(x))
    goes_back &= (bow <= feasibility_at(point)) & ~_is_outside(polytope, crossing)
    point, length = select(goes_back, (crossing, inside * length), (point, length))
    point = _snap(polytope, place, point, mobility)
    following = Place(
        x=point,
        carry=jnp.where(point == x + stages.shift, stages.shift - (point - x), 0),
        extent=jnp.maximum(place.extent, max_norm(point - origin)),
        face=stages.face,
        guess=stages.guess,
    )
    return Attempt(
        place=following,
        length=length,
        error=jnp.max(error / allowed, initial=0),
        overshoot=stages.overshoot / (feasibility_at(point) + tolerances.tiny(dtype)),
        inside=inside,
        stiffness=jnp.where(is_telling, divide(turn, apart), 0),
        is_at_rest=jnp.all(is_still & is_noise) | jnp.all(velocities[0] == 0),
        first_status=stages.first.status,
        status=stages.status,
    )


def _run_stages(
    polytope: AbstractPolytope, field: Field, place: Place, length: Array, feasibility: Array
) -> _Stages:
    """`feasibility` is how far beyond a constraint the step may end."""
    x, dtype = place.x, place.x.dtype

    def stage(index: Array, old: _Stages) -> _Stages:
        shift = old.length * _combine(jnp.asarray(_TABLEAU, dtype)[index], old.velocities)
        shift = jnp.where(index == 0, 0, shift + place.carry)
        is_finite = all_finite(x + shift)
        shift = jnp.where(is_finite, shift, 0)
        point, face, landed = _bring_inside(polytope, x + shift, old.face, old.first.mobility)
        velocity = field(x, point, old.guess)
        direction = finite_or_zero(velocity.direction)

        def stop_at_constraint(length: Array) -> Array:
            beyond = divide(feasibility / 2, max_norm(direction), jnp.inf)
            return jnp.minimum(length, _room(polytope, x, direction) + beyond)

        return _Stages(
            length=control.run_if(index == 0, stop_at_constraint, old.length),
            velocities=old.velocities.at[index].set(direction),
            first=select(index == 0, velocity, old.first),
            noise=jnp.maximum(old.noise, velocity.noise),
            point=point,
            previous_point=old.point,
            shift=shift,
            spread=jnp.maximum(old.spread, jnp.abs(shift)),
            overshoot=jnp.maximum(old.overshoot, max_norm(point - (x + shift))),
            face=face,
            guess=velocity.guess,
            status=first_failure(
                (~succeeded(old.status), old.status),
                (~is_finite | ~all_finite(velocity.direction), Status.NONFINITE),
                (~succeeded(landed), landed),
                (True, velocity.status),
            ),
        )

    zero, fine = jnp.zeros_like(x), as_status(Status.SUCCESS)
    start = _Stages(
        length=length,
        velocities=jnp.zeros((_STAGES, *x.shape), dtype),
        first=Velocity(zero, zero, zero, zero, fine),
        noise=zero,
        point=x,
        previous_point=x,
        shift=zero,
        spread=zero,
        overshoot=jnp.zeros_like(length),
        face=place.face,
        guess=place.guess,
        status=fine,
    )
    return control.fori_loop(0, _STAGES, stage, start)


def _bring_inside(
    polytope: AbstractPolytope, y: Array, hint: Face, mobility: Array
) -> tuple[Array, Face, Array]:
    """`y` within its bounds, and projected if it breaks any constraint by more than rounding."""
    clipped = polytope.clip(y)

    def project(_: object) -> tuple[Array, Face, Array]:
        point, face, status = land(polytope, y, hint=hint)
        # A projection's rounding would wipe out the tiny entries next to a barrier.
        is_rounding = jnp.abs(point - clipped) <= tolerances.accumulated(y.dtype) * max_norm(y)
        keep = (is_rounding & (mobility < tolerances.gross(y.dtype))) | ~succeeded(status)
        return jnp.where(keep, clipped, point), face, status

    unchanged = clipped, hint, as_status(Status.SUCCESS)
    return control.run_if(_is_outside(polytope, clipped), project, unchanged)


def _is_outside(polytope: AbstractPolytope, x: Array) -> Array:
    return polytope.excess(x, 4 * tolerances.rounding(x.dtype)) > 0


def _snap(polytope: AbstractPolytope, place: Place, point: Array, mobility: Array) -> Array:
    """Finish the moves that only rounding keeps from their end: at a bound, or in decay to 0."""
    x, dtype = place.x, point.dtype
    ahead = point + jnp.sign(point - x) * 2 * tolerances.rounding(dtype) * max_norm(x) * mobility
    bound = polytope.clip(ahead)
    has_faded = jnp.abs(x) < tolerances.epsilon(dtype) ** 2 * place.extent * mobility
    faded = jnp.where(has_faded & (jnp.abs(point) < jnp.abs(x)), 0, point)
    return jnp.where(bound != ahead, bound, polytope.clip(faded))


def _combine(weights: Array, velocities: Array) -> Array:
    return matmul(weights, velocities.reshape(_STAGES, -1)).reshape(velocities.shape[1:])


def _room(polytope: AbstractPolytope, x: Array, direction: Array) -> Array:
    """A constraint that is approached too slowly to count here still shows as overshoot."""
    return polytope.room(x, direction, tolerances.half_precision(x.dtype) * max_norm(direction))
