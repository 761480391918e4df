"""Projection onto a face's affine hull, with derivatives in the point and in the constraints.

It is one symmetric linear system in the user's own numbers. JAX differentiates that implicitly,
and every solve, in either mode and to any order, reuses the factor that the search left.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import finite_or_zero, matmul, max_norm
from jaxshadow._searches.dense import face as faces
from jaxshadow._searches.dense.face import Face
from jaxshadow._searches.dense.system import Constraints, Reduction, scale_rows, stack_rows


@jax.jit(static_argnames="linear")
def onto_hull(
    constraints: Constraints, reduction: Reduction, face: Face, y: Array, linear: bool
) -> Array:
    """Project `y` onto the face's affine hull or, if `linear`, onto that hull's directions."""
    # In shard_map, all that a linear solve closes over must vary over the same mesh axes.
    inputs = constraints, reduction, face, y
    constraints, reduction, face, y = control.vary_like(inputs, inputs)
    # The answer does not depend on the rows' scales, so they may be held constant.
    unit = scale_rows(constraints, reduction.ub_scales, reduction.eq_scales)
    rows, limits = stack_rows(unit, reduction.keeps_equalities)
    rows, limits = faces.in_slots(face, rows), faces.in_slots(face, finite_or_zero(limits))
    eliminated = len(reduction.system.basis)
    members, spans = reduction.equalities.members, reduction.equalities.used[:eliminated]
    equalities, values = unit.A_eq, finite_or_zero(unit.b_eq)
    if eliminated < len(values):
        equalities, values = equalities[members[:eliminated]], values[members[:eliminated]]
    free = face.sides == 0

    if linear:
        fixed, limits, values = jnp.zeros_like(y), jnp.zeros_like(limits), jnp.zeros_like(values)
    else:
        fixed = faces.at_bounds(face, unit.lower, unit.upper, 0.0)
        if reduction.keeps_equalities:
            limits -= matmul(rows, fixed)

    # The unknowns are the entries, then the multipliers of the slots and of the equalities.
    ends = [len(y), len(y) + len(limits)]

    def conditions(unknowns: Array) -> Array:
        x, on_rows, on_equalities = jnp.split(unknowns, ends)
        push = matmul(jnp.where(face.used, on_rows, 0), rows)
        push += matmul(jnp.where(spans, on_equalities, 0), equalities)
        moved = jnp.where(free, x, 0)
        stationarity = x + jnp.where(free, push, 0)
        at_rows = jnp.where(face.used, matmul(rows, moved), on_rows)
        at_equalities = jnp.where(spans, matmul(equalities, moved), on_equalities)
        return jnp.concatenate([stationarity, at_rows, at_equalities])

    def solve(_: object, sides: Array) -> Array:
        return jnp.concatenate(_solve(reduction, face, *jnp.split(sides, ends)))

    sides = jnp.concatenate([y, jnp.where(face.used, limits, 0), jnp.where(spans, values, 0)])
    solution = lax.custom_linear_solve(conditions, sides, solve, symmetric=True)
    return jnp.where(free, solution[: len(y)], fixed)


def _solve(
    reduction: Reduction, face: Face, y: Array, limits: Array, values: Array
) -> tuple[Array, Array, Array]:
    system, eliminated = reduction.system, len(values)
    recipes = reduction.equalities.factor[:eliminated, :eliminated]
    overlaps = faces.in_slots(face, reduction.overlaps)
    damping = faces.in_slots(face, reduction.damping) if eliminated else 1
    free = face.sides == 0

    start = jnp.where(free, y, 0)
    offsets = matmul(recipes, values)
    targets = (limits - matmul(overlaps, offsets)) / damping
    # Where the answer is 0, refining it would go on until underflow.
    is_homogeneous = ~jnp.any(targets != 0) & ~jnp.any(offsets != 0)
    floor = jnp.where(is_homogeneous, tolerances.rounding(y.dtype) * max_norm(start), 0)
    settled = faces.settle(system, face, start, targets, offsets, floor, faces.by_either)
    x = settled.point

    on_rows = settled.row_weights / damping
    on_basis = matmul(system.basis, y - x) - matmul(on_rows, overlaps)
    return (
        jnp.where(free, x, y),
        jnp.where(face.used, on_rows, limits),
        jnp.where(reduction.equalities.used[:eliminated], matmul(on_basis, recipes), values),
    )
