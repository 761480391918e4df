"""A face as a set of independent constraints, with a factor that solves on it and is updated.

With N the held rows on the free entries, the factor T makes the rows of T N orthonormal, so
(N N')⁻¹ = T'T. T need not be triangular: solving takes only products, and each change of one
constraint changes T by one outer product.

Constraints are numbered rows first, then entries. *Holders* are numbered slots first, then entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm
from jaxshadow._numerics.reductions import together
from jaxshadow._searches.dense.iterative import solve_gram
from jaxshadow._searches.dense.orthogonal import first_max, orthonormalize
from jaxshadow._searches.dense.system import System


class Face(NamedTuple):
    members: Array
    """The row in each slot."""
    used: Array
    sides: Array
    """For each entry, -1 if its lower bound holds it, 1 if its upper does, and 0 if it is free."""
    factor: Array
    """Zero in the rows and columns of unused slots."""
    is_factored: Array
    """If not, the factor is zero, and the face is well-conditioned or has yet to be proved."""
    age: Array
    """The number of updates since the factor was built."""


def bare_face(system: System) -> Face:
    """The face that holds no row, and only the pinned entries."""
    slots = system.slots
    return Face(
        members=jnp.arange(slots, dtype=jnp.int32),
        used=jnp.zeros(slots, bool),
        sides=-system.pinned.astype(jnp.int8),
        factor=jnp.zeros((slots, slots), system.rows.dtype),
        is_factored=jnp.asarray(True),
        age=jnp.int32(0),
    )


def smallest_face(cone: System) -> Face:
    """The face of a tangent cone on which all its constraints hold with equality."""
    sides = jnp.where(cone.lower == 0, jnp.int8(-1), (cone.upper == 0).astype(jnp.int8))
    rows = jnp.where((cone.limits == 0)[:, None] & (sides == 0)[None, :], cone.rows, 0)
    basis = orthonormalize(rows, cone.slots)
    return Face(basis.members, basis.used, sides, basis.factor, jnp.asarray(True), jnp.int32(0))


def rebuild(system: System, face: Face) -> Face:
    """Factor a face afresh, and leave out the rows that depend on the others."""
    wanted = face.used[:, None] & (face.sides == 0)[None, :]
    basis = orthonormalize(jnp.where(wanted, in_slots(face, system.rows), 0), system.slots)
    return Face(face.members, basis.used, face.sides, basis.factor, jnp.asarray(True), jnp.int32(0))


def in_slots(face: Face, per_row: Array) -> Array:
    """Each slot's part of an array. Where no gather is needed, a batch shares the array."""
    return per_row if len(per_row) == len(face.members) else per_row[face.members]


def held_rows(system: System, face: Face) -> Array:
    if not system.is_tall:
        return face.used
    return jnp.zeros(len(system.rows), bool).at[face.members].max(face.used)


def held_limits(system: System, face: Face) -> Array:
    return jnp.where(face.used, finite_or_zero(in_slots(face, system.limits)), 0)


def at_bounds(face: Face, lower: Array, upper: Array, free: Array | float) -> Array:
    """The held entries at their bounds, and the others from `free`."""
    return jnp.where(face.sides == 0, free, finite_or_zero(jnp.where(face.sides < 0, lower, upper)))


Solver = Callable[[System, Face, Array, Array], Array]
"""Applies (N N')⁻¹ to the rows' errors. Its last argument is the error that may remain."""


def by_factor(system: System, face: Face, errors: Array, allowed: Array) -> Array:
    return matmul(matmul(face.factor, errors), face.factor)


def by_iteration(system: System, face: Face, errors: Array, allowed: Array) -> Array:
    """For a face that is on trial: NaN if the iteration is slow on it."""
    return solve_gram(system, face.used, face.sides == 0, errors, allowed, patient=False)


def by_either(system: System, face: Face, errors: Array, allowed: Array) -> Array:
    """For a face that may have no factor. The method that no row of a batch needs is free."""
    if not system.may_skip_factor:
        return by_factor(system, face, errors, allowed)
    unsolved = jnp.where(face.is_factored, 0, errors)
    weights = solve_gram(system, face.used, face.sides == 0, unsolved, allowed, patient=True)
    return control.run_if(
        face.is_factored, lambda none: by_factor(system, face, errors + none, allowed), weights
    )


class Settled(NamedTuple):
    point: Array
    size: Array
    row_weights: Array
    """The start is the point plus these multiples of the slots' rows, on the free entries."""
    push: Array
    """That combination of rows, on all entries."""
    row_errors: Array
    basis_errors: Array
    distance: Array
    """The length of the last correction."""
    unfinished: Array


def settle(
    system: System,
    face: Face,
    start: Array,
    targets: Array,
    offsets: Array,
    floor: Array,
    solve: Solver = by_factor,
) -> Settled:
    """Move the free entries of `start` as little as possible, until the held rows meet `targets`.

    The move is repeated on what is left, until that is the rounding of the *result*, or the
    result is below `floor`, which makes it 0. This makes up for a distant start and for an
    inexact factor.
    """
    rows, dtype = in_slots(face, system.rows), start.dtype
    allowed = tolerances.rounding(dtype)

    def inspect(at: Settled) -> Settled:
        row_errors = jnp.where(face.used, matmul(rows, at.point) - targets, 0)
        basis_errors = matmul(system.basis, at.point) - offsets
        beyond = jnp.abs(jnp.concatenate([row_errors, basis_errors]))
        beyond -= allowed * jnp.abs(jnp.concatenate([targets, offsets]))
        size = jnp.maximum(
            jnp.max(at.point), -jnp.min(at.point)
        )  # Faster in a batch than max_norm.
        return at._replace(
            size=size,
            row_errors=row_errors,
            basis_errors=basis_errors,
            unfinished=at.unfinished & (jnp.max(beyond) > allowed * size) & (size >= floor),
        )

    def correct(last: Settled) -> Settled:
        weights = solve(system, face, last.row_errors, allowed / 2 * last.size)
        push = matmul(weights, rows)
        move = jnp.where(face.sides == 0, push, 0) + matmul(last.basis_errors, system.basis)
        distance = max_norm(move)
        return last._replace(
            point=last.point - move,
            row_weights=last.row_weights + weights,
            push=last.push + push,
            distance=distance,
            unfinished=distance < last.distance / 2,
        )

    zero, none = jnp.zeros((), dtype), jnp.zeros(system.slots, dtype)
    first = Settled(
        point=start,
        size=zero,
        row_weights=none,
        push=jnp.zeros_like(start),
        row_errors=none,
        basis_errors=offsets,
        distance=jnp.asarray(jnp.inf, dtype),
        unfinished=jnp.asarray(True),
    )
    end = control.while_loop(
        lambda at: at.unfinished, lambda at: inspect(correct(at)), inspect(first)
    )
    return end._replace(point=jnp.where(end.size < floor, 0, end.point))


class Split(NamedTuple):
    """A vector of norm at most 1, as a direction in a face plus a combination of its normals."""

    direction: Array
    length: Array
    weights: Array
    """One for each holder."""
    magnification: Array
    """The rounding in `direction`, over that in one row."""
    is_dependent: Array
    leftover: Array
    """The vector less that combination. Unlike `direction`, it is never rounded to 0."""


def split(system: System, face: Face, vector: Array, is_strict: Array | bool = False) -> Split:
    """If `is_strict`, the vector depends on the normals only if it does so but for rounding."""
    dtype = vector.dtype
    settled = settle(
        system,
        face,
        jnp.where(face.sides == 0, vector, 0),
        jnp.zeros(system.slots, dtype),
        jnp.zeros_like(system.offsets),
        jnp.asarray(tolerances.accumulated(dtype), dtype),
    )
    square, free = together([settled.point**2, (face.sides == 0).astype(jnp.int32)])
    weight, held = together([settled.row_weights**2, face.used.astype(jnp.int32)])
    length, magnification = jnp.sqrt(square), jnp.sqrt(1 + weight)
    bound_weights = face.sides.astype(dtype) * (vector - settled.push)
    # What may be put down to the data is magnified too, but a clear angle only by rounding.
    blur = jnp.minimum(tolerances.negligible(dtype) * magnification, tolerances.gross(dtype))
    blur = jnp.maximum(
        jnp.where(is_strict, 0, blur), 4 * tolerances.rounding(dtype) * magnification
    )
    return Split(
        settled.point,
        length,
        jnp.concatenate([settled.row_weights, bound_weights]),
        magnification,
        is_dependent=(held >= free) | (length <= blur),
        leftover=jnp.where(face.sides == 0, vector - settled.push, 0),
    )


def normal(system: System, constraint: Array, side: Array) -> Array:
    """The outward normal of a row, or of an entry's bound on this side."""
    count, n = system.rows.shape
    axis = jnp.where(jnp.arange(n, dtype=jnp.int32) == constraint - count, side, 0)
    row = system.rows[jnp.minimum(constraint, count - 1)]
    return jnp.where(constraint < count, row, axis.astype(row.dtype))


def holder_for(system: System, face: Face, constraint: Array) -> Array:
    """Where a constraint would be held."""
    count = len(system.rows)
    slot = first_max(~face.used) if system.is_tall else constraint
    return jnp.where(constraint < count, slot, constraint - count + system.slots)


class Change(NamedTuple):
    """One constraint that joins a face, or one that leaves it."""

    holder: Array
    """-1 for no change."""
    joins: Array
    constraint: Array
    side: Array
    parts: Split
    """Of the normal that joins."""


def update(system: System, face: Face, change: Change) -> Face:
    """Apply a change, at the cost of a few products with the factor."""
    slots, n = system.slots, len(face.sides)
    dtype, joins, parts = face.factor.dtype, change.joins, change.parts
    is_slot = jnp.arange(slots, dtype=jnp.int32) == change.holder
    is_entry = jnp.arange(n, dtype=jnp.int32) == change.holder - slots
    is_bound, axis = change.holder >= slots, is_slot.astype(dtype)

    # The factor changes in one direction only: its image of the slot, or of the entry's column.
    column = in_slots(face, system.rows[:, jnp.maximum(change.holder - slots, 0)])
    image = matmul(face.factor, jnp.where(is_bound, column, axis))
    square, own = together([image**2, image * axis])
    size = jnp.sqrt(square)
    unit = divide(image, size)

    # A row leaves by a reflection that gathers its part of the factor in its own slot.
    pivot = divide(own, size)
    left = jnp.where(joins, axis, unit + jnp.where(pivot < 0, -axis, axis))
    left = jnp.where(is_bound, unit, left)
    shrink = jnp.where(is_bound, lax.rsqrt(1 + square) - 1, -1 / (1 + jnp.abs(pivot)))
    weights, stretch = parts.weights[:slots], divide(1, parts.length)
    fixing = divide((stretch - 1) * change.side.astype(dtype), size) * weights
    joining = jnp.where(is_bound, fixing, stretch * (axis - weights))
    right = jnp.where(joins, joining, shrink * matmul(left, face.factor))

    used = jnp.where(is_slot, joins, face.used)
    factor = face.factor + left[:, None] * right[None, :]
    return Face(
        members=jnp.where(is_slot & joins, change.constraint, face.members),
        used=used,
        sides=jnp.where(is_entry, jnp.where(joins, change.side, 0), face.sides),
        factor=jnp.where(used[:, None] & used[None, :], factor, 0),
        is_factored=face.is_factored,
        age=face.age + 1,
    )
