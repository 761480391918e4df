"""Choosing the face to differentiate on, where constraints are active without being held.

Points that project onto the held constraints alone may fill no volume: an equality that is
written as two inequalities needs neither while the target happens to satisfy it. The derivative
of such a face belongs to no piece of the projection, so the constraints that leave no room join it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm, norm, probe
from jaxshadow._numerics.batching import with_shortcut
from jaxshadow._searches.dense import face as faces
from jaxshadow._searches.dense.face import Change, Face
from jaxshadow._searches.dense.orthogonal import locate_max
from jaxshadow._searches.dense.system import System


@jax.jit
def adjoining_face(system: System, face: Face, point: Array) -> Face:
    """`face`, with as many of the constraints at `point` as it takes to make it a true piece."""
    sides = _touching(system, face, point)
    return with_shortcut(_complete, _keep_if_clear)(system, face, sides)


def _touching(system: System, face: Face, point: Array) -> Array:
    """For each constraint that is active but not held, its side; 0 for the others."""
    reach = 4 * tolerances.rounding(point.dtype)
    spare = system.limits - matmul(system.rows, point)
    rows = spare <= reach * (max_norm(point) + jnp.abs(finite_or_zero(system.limits)))
    rows &= ~faces.held_rows(system, face)
    entries = jnp.where(
        point == system.lower, jnp.int8(-1), (point == system.upper).astype(jnp.int8)
    )
    return jnp.concatenate([rows.astype(jnp.int8), jnp.where(face.sides == 0, entries, 0)])


def _keep_if_clear(system: System, face: Face, sides: Array) -> tuple[Face, Array]:
    return face, ~jnp.any(sides != 0)


def _complete(system: System, face: Face, sides: Array) -> Face:
    dtype, (count, n) = system.rows.dtype, system.rows.shape
    signs, noise = sides.astype(dtype), tolerances.negligible(dtype)
    inward = -matmul(signs[:count], system.rows) - signs[count:]
    trials = jnp.stack([probe(inward) / n**0.5, divide(inward, jnp.maximum(norm(inward), 1))])

    def add_one(state: tuple[Face, Array]) -> tuple[Face, Array]:
        face, _ = state
        moves = jax.vmap(lambda trial: faces.split(system, face, trial).direction)(trials)
        generic, opening = signs[None] * jnp.hstack([matmul(moves, system.rows.T), moves])
        # The face can ignore a constraint that it implies, or that the inward move leaves behind.
        constraint, rate = locate_max(jnp.where(opening < -noise, 0, jnp.abs(generic)))
        side = sides[constraint]
        parts = faces.split(system, face, faces.normal(system, constraint, side))
        joins = (rate > noise) & ~parts.is_dependent
        holder = jnp.where(joins, faces.holder_for(system, face, constraint), -1)
        return faces.update(system, face, Change(holder, joins, constraint, side, parts)), joins

    is_needed = jnp.any(sides != 0)
    if system.may_skip_factor:
        face = control.run_if(
            is_needed & ~face.is_factored, lambda face: faces.rebuild(system, face), face
        )
    return control.while_loop(lambda state: state[1], add_one, (face, is_needed))[0]
