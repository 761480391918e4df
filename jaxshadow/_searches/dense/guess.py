"""Projection with no face to start from: guess one with matrix products, then prove or repair it.

The guess is a fixed number of over-relaxed ADMM steps, in float32. Its matrices depend on the
rows alone, so a step is one product for a whole batch. It affects only the speed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import inverse_cholesky
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, matmul
from jaxshadow._numerics.batching import in_chunks, with_shortcut
from jaxshadow._numerics.status import succeeded
from jaxshadow._searches.dense import face as faces
from jaxshadow._searches.dense.active_set import Projection, project_from, try_face
from jaxshadow._searches.dense.face import Face
from jaxshadow._searches.dense.iterative import is_well_conditioned
from jaxshadow._searches.dense.system import System

_RELAXATION = 1.7
_EQUALITY_WEIGHT = 5


class _Splitting(NamedTuple):
    """With N the weighted rows, `response` is N·`spread`, and `spread` is a damped inverse of N."""

    weights: Array
    rows: Array
    spread: Array
    response: Array | None
    """None where its two factors are cheaper to apply."""


@jax.jit
def project_cold(system: System, target: Array) -> Projection:
    (count, n), slots = system.rows.shape, system.slots
    row_bytes = (slots * (slots + n) + 4 * count) * target.dtype.itemsize
    if not system.is_worth_guessing:
        return in_chunks(project_from, row_bytes)(system, target, faces.bare_face(system))
    return in_chunks(_guess_and_finish, row_bytes)(system, _splitting(system), target)


def _guess_and_finish(system: System, splitting: _Splitting, target: Array) -> Projection:
    face = _guess(system, splitting, target)
    if system.may_skip_factor:
        return with_shortcut(_factor_and_finish, _try_without_factor)(system, target, face)
    return with_shortcut(project_from, _try_with_factor)(system, target, _factor(system, face))


def _factor_and_finish(system: System, target: Array, face: Face) -> Projection:
    return project_from(system, target, _factor(system, face))


def _try_with_factor(system: System, target: Array, face: Face) -> tuple[Projection, Array]:
    tried = try_face(system, target, face, faces.by_factor)
    return tried, succeeded(tried.status) & face.is_factored


def _try_without_factor(system: System, target: Array, face: Face) -> tuple[Projection, Array]:
    face = face._replace(is_factored=jnp.asarray(False))
    tried = try_face(system, target, face, faces.by_iteration)
    is_proved = succeeded(tried.status)
    # Only later solves need this, so it is dropped from a program that wants just the point.
    face = tried.face._replace(used=face.used & is_proved)
    face = with_shortcut(faces.rebuild, _keep_without_factor)(system, face)
    return tried._replace(face=face), is_proved


def _keep_without_factor(system: System, face: Face) -> tuple[Face, Array]:
    return face, is_well_conditioned(system, face.used, face.sides == 0)


def _penalty(system: System) -> float:
    return 3.0 if system.has_bounds else 1.5


def _splitting(system: System) -> _Splitting:
    count, n = system.rows.shape
    norms = jnp.sqrt(jnp.sum(system.rows**2, axis=1))
    weights = divide(1, jnp.where(norms > tolerances.negligible(norms.dtype), norms, 0))
    weights = jnp.where(system.is_equality, _EQUALITY_WEIGHT * weights, weights)
    rows = (system.rows * weights[:, None]).astype(jnp.float32)

    shift = 1 / _penalty(system) + system.has_bounds
    short = rows.T if system.is_tall else rows
    factor = inverse_cholesky(matmul(short, short.T) + shift * jnp.eye(len(short), dtype="f"))
    solved = matmul(matmul(factor.T, factor), short)
    spread = solved if system.is_tall else solved.T
    return _Splitting(weights, rows, spread, matmul(rows, spread) if count <= 2 * n else None)


def _guess(system: System, splitting: _Splitting, target: Array) -> Face:
    """A face without its factor."""
    # The unknown is the move from the target, in units of the largest violation.
    limits = jnp.where(splitting.weights > 0, system.limits - matmul(system.rows, target), jnp.inf)
    limits *= jnp.where(splitting.weights > 0, splitting.weights, 1)
    lower, upper = system.lower - target, system.upper - target
    scale = jnp.max(jnp.where(system.is_equality, jnp.abs(limits), -limits))
    if system.has_bounds:
        scale = jnp.maximum(scale, jnp.max(jnp.maximum(lower, -upper)))
    scale = jnp.where(scale > 0, scale, 1)
    limits, lower, upper = ((side / scale).astype(jnp.float32) for side in (limits, lower, upper))

    def respond(pull: Array) -> Array:
        if splitting.response is None:
            return matmul(splitting.rows, matmul(splitting.spread, pull))
        return matmul(splitting.response, pull)

    # Each state is a constraint's value plus its scaled multiplier.
    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        on_rows, on_entries = state
        allowed = jnp.minimum(on_rows, limits)
        if not system.has_bounds:
            pull = 2 * allowed - on_rows
            return on_rows + _RELAXATION * (respond(pull) - (pull + on_rows) / 2), on_entries
        allowed = jnp.where(system.is_equality, limits, allowed)
        clipped = jnp.clip(on_entries, lower, upper)
        move = (2 * clipped - on_entries) * (_penalty(system) / (1 + _penalty(system)))
        move += matmul(splitting.spread, 2 * allowed - on_rows - matmul(splitting.rows, move))
        return (
            on_rows + _RELAXATION * (matmul(splitting.rows, move) - allowed),
            on_entries + _RELAXATION * (move - clipped),
        )

    steps = 64 if system.has_bounds else 48 if system.is_tall else 24
    start = jnp.zeros_like(limits), jnp.zeros_like(lower)
    on_rows, on_entries = control.fori_loop(0, steps, step, start)

    face = faces.bare_face(system)
    forces = jnp.where(system.is_equality, jnp.inf, on_rows - limits)
    if system.is_tall:
        forces, members = lax.top_k(forces, system.slots)
        face = face._replace(members=members)
    if system.has_bounds:
        at_lower = (on_entries < lower) | system.pinned
        face = face._replace(sides=jnp.where(at_lower, -1, (on_entries > upper).astype(jnp.int8)))
    return face._replace(used=forces > 0)


def _factor(system: System, face: Face) -> Face:
    """Add the factor by Cholesky's method, or mark it for rebuilding if that is too inexact."""
    dtype, gram = system.rows.dtype, system.gram
    if gram is None:
        rows = faces.in_slots(face, system.rows)
        loose = jnp.where((face.sides == 0)[None, :], rows, 0) if system.has_bounds else rows
        gram = matmul(loose, rows.T)
    both = face.used[:, None] & face.used[None, :]
    factor = inverse_cholesky(jnp.where(both, gram, jnp.eye(system.slots, dtype=dtype)))
    # The error in T'T is about the rounding of the Gram matrix, times the size of its inverse.
    entries = factor.ravel()
    is_sound = tolerances.epsilon(dtype) * matmul(entries, entries) <= tolerances.gross(dtype)
    return face._replace(factor=jnp.where(both & is_sound, factor, 0), is_factored=is_sound)
