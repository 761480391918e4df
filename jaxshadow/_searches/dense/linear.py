"""Linear programs, as the far end of a projection curve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm, probe
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._searches.dense import face as faces
from jaxshadow._searches.dense.active_set import project_from
from jaxshadow._searches.dense.face import Change, Face
from jaxshadow._searches.dense.orthogonal import first_max
from jaxshadow._searches.dense.system import System

_GROWTH = 256


class Descent(NamedTuple):
    point: Array
    face: Face
    reach: Array
    """The length of the last stride; 0 before the first."""
    status: Array


@jax.jit
def minimize(system: System, w: Array, start: Array, face: Face) -> Descent:
    """Minimize ⟨w, ·⟩ by projecting ever longer strides along `-w`, until one moves nothing.

    That last projection is the proof: its multipliers combine the face's normals into `-w`.
    """
    dtype = w.dtype
    downhill = -divide(w, max_norm(w))
    longest = float(jnp.finfo(dtype).max) * tolerances.epsilon(dtype) / _GROWTH

    def stride(last: Descent) -> Descent:
        scale = jnp.maximum(last.reach, max_norm(last.point))
        reach = _GROWTH * jnp.where(scale > 0, scale, 1)
        landed = project_from(system, last.point + reach * downhill, last.face)
        move = landed.point - last.point
        stays = max_norm(move) <= 2 * tolerances.rounding(dtype) * (reach + landed.strain)
        status = first_failure(
            (~succeeded(landed.status), landed.status),
            (stays, Status.SUCCESS),
            ((last.reach > 0) & _is_ray(system, move), Status.UNBOUNDED),
            (reach < longest, Status.MAX_STEPS),
            (True, Status.STALLED),
        )
        return Descent(landed.point, landed.face, reach, status)

    first = Descent(start, face, jnp.zeros((), dtype), as_status(Status.MAX_STEPS))
    return control.while_loop(lambda last: has_status(last.status, Status.MAX_STEPS), stride, first)


def _is_ray(system: System, direction: Array) -> Array:
    """Whether no constraint ever blocks a direction."""
    rates = jnp.concatenate([matmul(system.rows, direction), direction, -direction])
    limits = jnp.concatenate([system.limits, system.upper, -system.lower])
    noise = tolerances.accumulated(direction.dtype) * max_norm(direction)
    return jnp.all((rates <= noise) | (limits == jnp.inf))


class _Slide(NamedTuple):
    point: Array
    face: Face
    moving: Array


@jax.jit
def slide_to_vertex(system: System, point: Array, face: Face) -> Array:
    """A vertex of the face that holds `point`, or a point of its smallest face if it has lines."""
    dtype, (count, n) = point.dtype, system.rows.shape
    # Any direction will do that no face is orthogonal to.
    generic = probe(point) / n**0.5
    zero = jnp.zeros((), dtype)

    def slide(last: _Slide) -> _Slide:
        face = last.face
        start = faces.at_bounds(face, system.lower, system.upper, last.point)
        limits = faces.held_limits(system, face)
        point = faces.settle(system, face, start, limits, system.offsets, zero).point
        along = faces.split(system, face, generic)

        # The nearest constraint on the line, in either sense.
        to_lower, to_upper = point - system.lower, system.upper - point
        spare = system.limits - matmul(system.rows, point)
        spare = jnp.concatenate([spare, jnp.minimum(to_lower, to_upper)])
        rates = jnp.concatenate([matmul(system.rows, along.direction), along.direction])
        is_held = jnp.concatenate([faces.held_rows(system, face), face.sides != 0])
        blocks = ~is_held & (jnp.abs(rates) > tolerances.negligible(dtype) * along.length)
        padded = jnp.maximum(spare, 0) + tolerances.epsilon(dtype) * max_norm(point)
        times = jnp.where(blocks, divide(padded, jnp.abs(rates)), jnp.inf)
        nearest = first_max(-times)
        entry = jnp.maximum(nearest - count, 0)
        side = jnp.where((nearest >= count) & (to_lower < to_upper)[entry], jnp.int8(-1), 1)

        parts = faces.split(system, face, faces.normal(system, nearest, side))
        moving = ~along.is_dependent & ~parts.is_dependent & jnp.isfinite(times[nearest])
        holder = jnp.where(moving, faces.holder_for(system, face, nearest), -1)
        step = divide(finite_or_zero(spare[nearest]), rates[nearest]) * side.astype(dtype)
        face = faces.update(system, face, Change(holder, moving, nearest, side, parts))
        return _Slide(point + jnp.where(moving, step, 0) * along.direction, face, moving)

    end = control.while_loop(
        lambda last: last.moving, slide, _Slide(point, face, jnp.asarray(True))
    )
    return jnp.clip(end.point, system.lower, system.upper)
