"""Independent constraints that hold with equality, and a factor that solves on them.

Held bounds fix their entries. Held rows N sit in *slots*, and the factor is [T, V] with V = T N,
where the rows of V are orthonormal on the free entries. T need not be triangular: solving takes
only products, and each constraint that joins or leaves changes the factor by one outer product.

A *position* is a column of the factor: a slot, or after the slots an entry if there are bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import inverse_cholesky
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, matmul, take
from jaxshadow._numerics.record import Record, static
from jaxshadow._numerics.reductions import locate_max
from jaxshadow._searches.dense.system import System

_UNFACTORED = 2**30
MOST_ROWS_IN_TURN = 64
_APART = 2**-8
_MAX_ROUNDS = 6


class WorkingSet(Record):
    sides: Array
    """For each constraint, -1 if it is held at its lower limit, 1 at its upper, and else 0."""
    members: Array
    """The row in each slot, or -1."""
    factor: Array
    age: Array
    """The number of updates since the factor was built."""
    has_bounds: bool = static()

    @property
    def slots(self) -> int:
        return len(self.members)

    @property
    def n(self) -> int:
        return self.factor.shape[1] - self.slots

    @property
    def lifespan(self) -> int:
        """The number of updates after which the factor is rebuilt, before its errors add up."""
        return 8 * self.factor.shape[1] + 64

    @property
    def is_factored(self) -> Array:
        return self.age < _UNFACTORED

    @property
    def is_fixed(self) -> Array:
        return self.sides[-self.n :] != 0 if self.has_bounds else jnp.zeros(self.n, bool)

    def gather(self, per_constraint: Array) -> Array:
        """One number for each position; 0 for an empty slot."""
        in_slots = jnp.where(self.members >= 0, take(per_constraint, self.members), 0)
        if not self.has_bounds:
            return in_slots.astype(per_constraint.dtype)
        return jnp.concatenate([in_slots.astype(per_constraint.dtype), per_constraint[-self.n :]])

    def scatter(self, per_position: Array) -> Array:
        """The transpose of `gather`."""
        count = len(self.sides) - self.has_bounds * self.n
        on_rows = (
            jnp.zeros(count, per_position.dtype)
            .at[self.members]
            .add(per_position[: self.slots], mode="drop", wrap_negative_indices=False)
        )
        return jnp.concatenate([on_rows, per_position[self.slots :]])

    def constraint_at(self, position: Array) -> Array:
        entry = position - self.factor.shape[1] + len(self.sides)
        return jnp.where(position < self.slots, take(self.members, position), entry)


def unfactored(system: System, sides: Array, is_needed: Array | bool = True) -> WorkingSet:
    """A guess at a working set. It needs `factorize`, unless it holds no row."""
    slots, n = system.slots, system.rows.shape[1]
    return WorkingSet(
        sides=sides,
        members=jnp.full(slots, -1, jnp.int32),
        factor=jnp.zeros((slots, slots + n), system.rows.dtype),
        age=jnp.where(is_needed, jnp.int32(_UNFACTORED), 0),
        has_bounds=system.has_bounds,
    )


def emptied(system: System, held: WorkingSet) -> WorkingSet:
    """Only the constraints that take no factor: bounds, and eliminated equalities."""
    numbers = lax.iota(jnp.int32, len(held.sides))
    is_factored = (numbers >= system.eliminated) & (numbers < len(system.rows))
    return unfactored(system, jnp.where(is_factored, 0, held.sides), is_needed=False)


def solve(held: WorkingSet, target: Array, limits: Array | None = None) -> tuple[Array, Array]:
    """The point nearest to `target` on the held limits (by default 0), and its multipliers.

    Limits and multipliers are by position. The target is the point plus those multiples of the
    normals. A second sweep removes what rounding left of the first (Giraud, Langou, Rozložník).
    """
    slots, is_fixed = held.slots, held.is_fixed
    limits = jnp.zeros(slots + held.has_bounds * held.n, target.dtype) if limits is None else limits
    point = jnp.where(is_fixed, limits[slots:], target) if held.has_bounds else target
    force = jnp.zeros(slots + held.n, target.dtype)
    for _ in range(2):
        errors = matmul(held.factor, jnp.concatenate([-limits[:slots], point]))
        change = matmul(errors, held.factor)
        point, force = point - jnp.where(is_fixed, 0, change[slots:]), force + change
    if not held.has_bounds:
        return point, force[:slots]
    on_bounds = jnp.where(is_fixed, target - point - force[slots:], 0)
    return point, jnp.concatenate([force[:slots], on_bounds])


class Split(NamedTuple):
    """A normal, as a direction in the face plus a combination of the held normals."""

    direction: Array
    weights: Array
    length: Array
    """Of the direction."""
    magnification: Array
    """The rounding in the direction, over that in one row."""


def split(held: WorkingSet, normal: Array, limits: Array | None = None) -> Split:
    direction, weights = solve(held, normal, limits)
    on_rows = weights[: held.slots]
    length, magnification = (
        jnp.sqrt(matmul(direction, direction)),
        jnp.sqrt(1 + matmul(on_rows, on_rows)),
    )
    return Split(direction, weights, length, magnification)


class Update(NamedTuple):
    """A position's new constraint and side (0 to leave), and the outer product for the factor."""

    position: Array
    constraint: Array
    side: Array
    left: Array
    right: Array


def position_for(held: WorkingSet, constraint: Array) -> Array:
    """Where a constraint would be held; -1 if it is a row and no slot is left."""
    slot, lowest = locate_max(-held.members)
    slot = jnp.where(lowest > 0, slot, -1)
    entry = constraint - len(held.sides) + held.factor.shape[1]
    return jnp.where(entry >= held.slots, entry, slot) if held.has_bounds else slot


def addition(
    held: WorkingSet, position: Array, constraint: Array, side: Array, parts: Split
) -> Update:
    """A row joins by a step of Gram-Schmidt. A bound does too, and is then reflected out of V."""
    axis = _axis(held.factor.shape[1], position, parts.length)
    remainder = _remainder(held, parts)
    left, right = axis[: held.slots], divide(remainder + axis, parts.length)
    if held.has_bounds:
        is_bound = position >= held.slots
        left = jnp.where(is_bound, _column(held, position), left)
        right = jnp.where(
            is_bound, divide(axis - remainder, parts.length * (1 + parts.length)), right
        )
    return Update(position, constraint, side, left, right)


def removal(held: WorkingSet, position: Array) -> Update:
    """A reflection gathers a row's part of T in its own slot. A freed entry's column shrinks V."""
    column = _column(held, position)
    square = matmul(column, column)
    size, own = jnp.sqrt(square), take(column, position)
    mirror = column + jnp.where(own < 0, -size, size) * _axis(held.slots, position, column)
    stretch = jnp.sqrt(1 + square)
    is_bound = (position >= held.slots) & held.has_bounds
    left = jnp.where(is_bound, column, mirror)
    divisor = jnp.where(is_bound, stretch * (1 + stretch), size * (size + jnp.abs(own)))
    right = divide(-1, divisor) * matmul(left, held.factor)
    return Update(position, held.constraint_at(position), jnp.int8(0), left, right)


def apply(held: WorkingSet, update: Update, is_wanted: Array) -> WorkingSet:
    """The working set after an update, or as it is."""
    slots, width = held.factor.shape
    is_here = (lax.iota(jnp.int32, width) == update.position) & is_wanted
    members = jnp.where(update.side == 0, -1, update.constraint)
    members = jnp.where(is_here[:slots], members, held.members)
    is_emptied = is_here & (update.side == 0) & (update.position < slots)
    # Fused into the update, a column of the factor would make XLA copy all of it first.
    left, right = lax.optimization_barrier((update.left, jnp.where(is_wanted, update.right, 0)))
    factor = held.factor + left[:, None] * right[None, :]
    is_changed = (lax.iota(jnp.int32, len(held.sides)) == update.constraint) & is_wanted
    return held._replace(
        sides=jnp.where(is_changed, update.side, held.sides),
        members=members,
        factor=jnp.where(is_emptied[:slots, None] | is_emptied[None, :], 0, factor),
        age=held.age + is_wanted.astype(jnp.int32),
    )


class _Sweep(NamedTuple):
    held: WorkingSet
    priorities: Array
    """What the factor leaves of each row's squared length, plus 2 for an equality; or -inf."""
    row: Array
    priority: Array


class _Round(NamedTuple):
    factor: Array
    is_member: Array
    number: Array
    rounds: Array
    is_done: Array


def factorize(system: System, sides: Array) -> WorkingSet:
    """Hold these constraints, but for the rows that depend on the others.

    It is Gram-Schmidt, with equalities first, and among equals the longest remainder.
    """
    count, dtype = len(system.rows), system.rows.dtype
    held = unfactored(system, sides, is_needed=False)
    is_eliminated = lax.iota(jnp.int32, count) < system.eliminated
    is_wanted = (sides[:count] != 0) & ~is_eliminated
    free_rows = jnp.where(held.is_fixed[None, :], 0, system.rows)
    priorities = jnp.sum(free_rows**2, axis=1) + 2 * system.is_equality[:count].astype(dtype)
    priorities = jnp.where(is_wanted, priorities, -jnp.inf)
    if held.slots > MOST_ROWS_IN_TURN:
        is_many = jnp.sum(is_wanted, dtype=jnp.int32) > held.slots // 4
        held, priorities = control.run_if(
            is_many, lambda pair: _at_once(system, *pair), (held, priorities)
        )

    def take_longest(sweep: _Sweep) -> _Sweep:
        held, slot = sweep.held, locate_max(-sweep.held.members)[0]
        parts = split(held, system.normal(sweep.row))
        joins = parts.length > dependence(parts)
        row = (
            _remainder(held, parts) + _axis(held.factor.shape[1], slot, parts.length)
        ) / parts.length
        row = jnp.where(joins, row, 0)
        priorities = sweep.priorities - matmul(free_rows, row[held.slots :]) ** 2
        priorities = jnp.where(lax.iota(jnp.int32, count) == sweep.row, -jnp.inf, priorities)
        held = held._replace(
            members=jnp.where(
                joins & (lax.iota(jnp.int32, held.slots) == slot), sweep.row, held.members
            ),
            factor=lax.dynamic_update_index_in_dim(
                held.factor, row, slot, 0, allow_negative_indices=False
            ),
        )
        return _Sweep(held, priorities, *locate_max(priorities))

    held = control.while_loop(
        lambda sweep: (sweep.priority > -jnp.inf) & (jnp.min(sweep.held.members) < 0),
        take_longest,
        _Sweep(held, priorities, *locate_max(priorities)),
    ).held
    is_kept = held.scatter(jnp.ones(held.slots + held.has_bounds * held.n, jnp.int8)) != 0
    is_kept |= lax.iota(jnp.int32, len(sides)) < system.eliminated
    return held._replace(sides=jnp.where(is_kept, sides, 0))


def dependence(parts: Split) -> Array:
    """The longest direction that may be put down to rounding in the data."""
    dtype = parts.length.dtype
    blur = jnp.minimum(
        tolerances.negligible(dtype) * parts.magnification / 2, tolerances.gross(dtype)
    )
    return jnp.maximum(blur, 2 * tolerances.rounding(dtype) * parts.magnification)


def _at_once(system: System, held: WorkingSet, priorities: Array) -> tuple[WorkingSet, Array]:
    """The rows that are well apart by Cholesky's method, which takes a few matrix products.

    That squares the condition number, so it is repeated on its own result (CholeskyQR2). A shift
    keeps it from breaking down, and the first round's small pivots show which rows to leave out.
    """
    dtype, slots, is_fixed = priorities.dtype, held.slots, held.is_fixed
    identity, shift = jnp.eye(slots, dtype=dtype), slots * tolerances.epsilon(dtype)
    highest, members = lax.top_k(priorities, slots)
    rows = system.rows[members]
    lengths = jnp.sqrt(jnp.sum(jnp.where(is_fixed[None, :], 0, rows) ** 2, axis=1))
    is_member = (highest > -jnp.inf) & (lengths > tolerances.half_precision(dtype))
    first = jnp.where(is_member, 1 / lengths, 0)[:, None] * jnp.concatenate(
        [identity, rows], axis=1
    )

    def orthonormalize(last: _Round) -> _Round:
        free = jnp.where(is_fixed[None, :], 0, last.factor[:, slots:])
        both = last.is_member[:, None] & last.is_member[None, :]
        gram = jnp.where(both, matmul(free, free.T), identity)
        inverse = inverse_cholesky(gram + jnp.where(last.number < 2, shift * identity, 0))
        is_apart = jnp.sum(inverse**2, axis=1) * shift <= _APART
        is_member = last.is_member & is_apart
        # Rows that follow a dependent one have leant on it, and so start again.
        restarts = jnp.any(last.is_member & ~is_apart)
        factor = control.cond(
            restarts,
            lambda: jnp.where(is_member[:, None], first, 0),
            lambda: matmul(inverse, last.factor),
        )
        is_done = ~restarts & (last.number >= 2) & (jnp.sum((gram - identity) ** 2) <= 0.25)
        return _Round(
            factor,
            is_member,
            jnp.where(restarts, 1, jnp.maximum(last.number, 1) + 1),
            last.rounds + 1,
            is_done,
        )

    end = control.while_loop(
        lambda at: ~at.is_done & (at.rounds < _MAX_ROUNDS),
        orthonormalize,
        _Round(first, is_member, jnp.int32(0), jnp.int32(0), jnp.asarray(False)),
    )
    is_member = end.is_member & end.is_done
    held = held._replace(
        members=jnp.where(is_member, members, -1), factor=jnp.where(end.is_done, end.factor, 0)
    )
    return held, priorities.at[members].set(jnp.where(is_member, -jnp.inf, highest))


def _remainder(held: WorkingSet, parts: Split) -> Array:
    """What the factor's rows leave of [0, normal]."""
    on_entries = parts.direction + (parts.weights[held.slots :] if held.has_bounds else 0)
    return jnp.concatenate([-parts.weights[: held.slots], on_entries])


def _column(held: WorkingSet, position: Array) -> Array:
    return lax.dynamic_index_in_dim(
        held.factor, position, 1, keepdims=False, allow_negative_indices=False
    )


def _axis(size: int, position: Array, like: Array) -> Array:
    return (lax.iota(jnp.int32, size) == position).astype(like.dtype)
