"""The constraints in the form that the searches work on.

Rows are scaled to unit norm, and bounds are never rows. Without bounds, the equalities are
eliminated once and for all. With bounds, which elimination would turn into dense rows, the
independent equalities are rows that every face holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import all_finite, divide, finite_or_zero, matmul, max_norm
from jaxshadow._numerics.record import Record, static
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._searches.dense.orthogonal import Basis, orthonormalize_at_once


class Constraints(NamedTuple):
    """A polytope's numbers, with nothing left out and the bounds broadcast."""

    A_ub: Array
    b_ub: Array
    A_eq: Array
    b_eq: Array
    lower: Array
    upper: Array


class System(Record):
    """`rows @ x ≤ limits`, `lower ≤ x ≤ upper` and `basis @ x = offsets`."""

    rows: Array
    """At least one. Each has norm at most 1, and is orthogonal to `basis`."""
    limits: Array
    """`inf` for a row that constrains nothing."""
    is_equality: Array
    lower: Array
    upper: Array
    pinned: Array
    """The entries whose bounds coincide."""
    basis: Array
    """Orthonormal or zero rows that span the eliminated equalities."""
    offsets: Array
    gram: Array | None
    """`rows @ rows.T`, unless the system is tall or has bounds."""
    has_bounds: bool = static()

    @property
    def slots(self) -> int:
        """The most independent rows that a face can hold."""
        return min(self.rows.shape)

    @property
    def is_tall(self) -> bool:
        """Whether there are more rows than slots. If not, each row has a slot of its own."""
        return self.rows.shape[0] > self.slots

    @property
    def is_worth_guessing(self) -> bool:
        """Small faces, and a few rows among very many, are found sooner one row at a time."""
        count, n = self.rows.shape
        return (n if self.has_bounds else self.slots) >= 12 and count <= 16 * n

    @property
    def may_skip_factor(self) -> bool:
        """Whether some faces may come without a factor."""
        return self.is_worth_guessing and not self.is_tall


class Reduction(NamedTuple):
    """A `System`, and how it came from the user's constraints."""

    system: System
    unit: Constraints
    """The constraints with rows of unit norm."""
    ub_scales: Array
    eq_scales: Array
    equalities: Basis
    overlaps: Array
    """`system.rows` is `(unit rows − overlaps @ system.basis) / damping`."""
    damping: Array
    """By how much elimination magnified the rounding in each row."""
    status: Array
    """A failure that needs no search to be seen."""

    @property
    def keeps_equalities(self) -> bool:
        """Whether the equalities are the first rows of the system."""
        return self.system.basis.shape[0] == 0


def reduce(constraints: Constraints, has_bounds: bool) -> Reduction:
    """Do the work that all searches share. Whatever is a matrix depends on no right-hand side."""
    matrix = jnp.concatenate([constraints.A_ub, constraints.A_eq])
    sizes = jnp.max(jnp.abs(matrix), axis=1)
    ub_scales, eq_scales = jnp.split(_inverse_norms(matrix, sizes), [len(constraints.A_ub)])
    unit = scale_rows(constraints, ub_scales, eq_scales)
    lower, upper = unit.lower, unit.upper
    pinned = (lower == upper) & jnp.isfinite(lower)

    loose = jnp.where(pinned[None, :], 0, unit.A_eq)
    equalities = orthonormalize_at_once(loose)
    offsets, contradictory = _solve_equalities(unit, equalities, jnp.where(pinned, lower, 0))

    rows, limits = stack_rows(unit, with_equalities=has_bounds or not len(loose))
    is_equality = jnp.zeros(len(rows), bool)
    if has_bounds:
        is_equality = is_equality.at[equalities.members].max(equalities.used)
        limits = jnp.where((jnp.arange(len(rows)) < len(loose)) & ~is_equality, jnp.inf, limits)
    eliminated = 0 if has_bounds else len(offsets)
    basis, offsets = equalities.vectors[:eliminated], offsets[:eliminated]

    overlaps = matmul(rows, basis.T)
    overlaps += matmul(rows - matmul(overlaps, basis), basis.T)
    combinations = matmul(overlaps, equalities.factor[:eliminated])
    damping = jnp.sqrt(1 + jnp.sum(combinations**2, axis=1))
    rows = (rows - matmul(overlaps, basis)) / damping[:, None]
    system = System(
        rows=rows,
        limits=(jnp.where(limits > -jnp.inf, limits, 0) - matmul(overlaps, offsets)) / damping,
        is_equality=is_equality,
        lower=jnp.where(lower < jnp.inf, lower, 0),
        upper=jnp.where(upper > -jnp.inf, upper, 0),
        pinned=pinned,
        basis=basis,
        offsets=offsets,
        gram=None if has_bounds or len(rows) > len(lower) else matmul(rows, rows.T),
        has_bounds=has_bounds,
    )
    status = first_failure(
        (~all_finite(sizes), Status.NONFINITE),
        (jnp.any(contradictory) | _is_plainly_empty(unit, sizes), Status.INFEASIBLE),
    )
    return Reduction(system, unit, ub_scales, eq_scales, equalities, overlaps, damping, status)


def scale_rows(constraints: Constraints, ub_scales: Array, eq_scales: Array) -> Constraints:
    return constraints._replace(
        A_ub=finite_or_zero(constraints.A_ub) * ub_scales[:, None],
        b_ub=constraints.b_ub * ub_scales,
        A_eq=finite_or_zero(constraints.A_eq) * eq_scales[:, None],
        b_eq=constraints.b_eq * eq_scales,
    )


def stack_rows(unit: Constraints, with_equalities: bool) -> tuple[Array, Array]:
    """The rows and limits in the system's order. If there are none, one that always holds."""
    rows, limits = unit.A_ub, unit.b_ub
    if with_equalities:
        rows = jnp.concatenate([unit.A_eq, rows])
        limits = jnp.concatenate([finite_or_zero(unit.b_eq), limits])
    if len(rows):
        return rows, limits
    return jnp.zeros((1, rows.shape[1]), rows.dtype), jnp.full(1, jnp.inf, rows.dtype)


def tangent_cone(system: System, x: Array, slack: Array) -> System:
    """The directions that keep the constraints which are active at `x`."""
    # A point that comes with no estimate of its error is given the benefit of the doubt.
    share = jnp.asarray(tolerances.accumulated(x.dtype), x.dtype)
    share = jnp.where(slack > 0, 2 * tolerances.rounding(x.dtype), share)
    near = slack + share * max_norm(x)
    spare = system.limits - matmul(system.rows, x)
    margin = share * jnp.abs(finite_or_zero(system.limits))
    zero = jnp.zeros((), x.dtype)
    return system._replace(
        limits=jnp.where((spare <= near + margin) | system.is_equality, zero, jnp.inf),
        lower=jnp.where((x - system.lower <= near) | system.pinned, zero, -jnp.inf),
        upper=jnp.where((system.upper - x <= near) | system.pinned, zero, jnp.inf),
        offsets=jnp.zeros_like(system.offsets),
    )


def _inverse_norms(matrix: Array, sizes: Array) -> Array:
    """One over each row's norm, without overflow in the squares; 1 for a zero row."""
    matrix, inverse = finite_or_zero(matrix), divide(1, finite_or_zero(sizes), 1)
    return divide(inverse, jnp.sqrt(jnp.sum((matrix * inverse[:, None]) ** 2, axis=1)), 1)


def _solve_equalities(unit: Constraints, equalities: Basis, known: Array) -> tuple[Array, Array]:
    """The equalities' solution in their basis, and which dependent ones contradict it."""
    members, _, factor, vectors = equalities
    wanted = finite_or_zero(unit.b_eq)
    if not len(members):
        return jnp.zeros(0, known.dtype), jnp.zeros(0, bool)
    coordinates, missing = matmul(unit.A_eq, vectors.T), wanted - matmul(unit.A_eq, known)
    offsets = matmul(factor, missing[members])
    offsets += matmul(factor, (missing - matmul(coordinates, offsets))[members])
    error, point = jnp.abs(missing - matmul(coordinates, offsets)), known + matmul(offsets, vectors)
    # Right-hand sides that should be 0 may hold nothing but rounding. Other constraints that keep
    # every point away from 0 then give the scale.
    distances = finite_or_zero(jnp.concatenate([-unit.b_ub, unit.lower, -unit.upper]))
    size = jnp.maximum(max_norm(point), jnp.max(distances))
    allowed = tolerances.negligible(known.dtype) * (jnp.abs(wanted) + size)
    return offsets, error > allowed


def _is_plainly_empty(unit: Constraints, sizes: Array) -> Array:
    """Whether one row, or one entry's bounds, leave no point even on their own."""
    shortfalls = jnp.concatenate([-unit.b_ub, jnp.abs(unit.b_eq)])
    rows = (shortfalls == jnp.inf) | ((sizes == 0) & (shortfalls > 0))
    bounds = (unit.lower > unit.upper) | (unit.lower == jnp.inf) | (unit.upper == -jnp.inf)
    return jnp.any(rows) | jnp.any(bounds)
