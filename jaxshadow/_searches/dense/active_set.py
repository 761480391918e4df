"""Projection by a dual active-set method, which needs no feasible start and ends in a proof.

It is the method of Goldfarb and Idnani (1983), from any face. First the face is *repaired*:
missing equalities join it, and constraints with negative multipliers leave. Then the most
violated constraint joins, again and again, and those whose multipliers it drives to 0 leave.
The distance from the target grows each time, so no face comes back.

The point is carried along, not recomputed. Its errors then amount to a change in the target's
last digits, and it can be made feasible to its own rounding, however far away the target is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm, select
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._searches.dense import face as faces
from jaxshadow._searches.dense.face import Change, Face, Split
from jaxshadow._searches.dense.orthogonal import first_max, locate_max
from jaxshadow._searches.dense.system import System

# An attempt that is not proved is repeated from its last face, which clears its rounding errors.
_ATTEMPTS = 4
# After this many pivots on noise, the tolerance doubles: that is what rules out cycling.
_PATIENCE = 16


class Projection(NamedTuple):
    point: Array
    face: Face
    strain: Array
    """The largest multiplier of a row. Rounding in the rows is magnified by this."""
    status: Array


class _Search(NamedTuple):
    face: Face
    point: Array
    size: Array
    """The largest entry of the point, when it last landed on the face."""
    multipliers: Array
    """One for each holder."""
    repairing: Array
    entering: Array
    """The constraint that is on its way in, or -1."""
    side: Array
    force: Array
    """Its multiplier so far."""
    is_giving: Array
    give: Array
    """How far the held rows are to miss their limits, to absorb a rounding error."""
    given: Array
    """How far that has moved the point."""
    leeway: Array
    """The relative violation that is put down to rounding."""
    steps: Array
    running: Array
    status: Array


def _lifespan(system: System) -> int:
    """The number of updates after which a factor is rebuilt, before its errors can add up."""
    return 8 * (system.rows.shape[1] + system.slots) + 64


def _relaxed(tight: float, loose: float, attempt: Array, dtype: DTypeLike) -> Array:
    """A tolerance that starts at rounding, and gives an ill-conditioned face more room."""
    return jnp.asarray(np.geomspace(tight, loose, _ATTEMPTS), dtype)[attempt]


@jax.jit
def project_from(system: System, target: Array, face: Face) -> Projection:
    """Project `target`, starting from any face. If that face is right, it costs one solve."""
    dtype = target.dtype

    def attempt(state: tuple[Array, Projection]) -> tuple[Array, Projection]:
        number, last = state
        # The last attempt starts over, lest noise have led to a needlessly ill-conditioned face.
        is_last = number == _ATTEMPTS - 1
        start = last.face._replace(used=last.face.used & ~is_last)
        is_worn = ~start.is_factored | (start.age >= _lifespan(system)) | (number >= 2)
        start = control.run_if(is_worn, lambda face: faces.rebuild(system, face), start)
        leeway = _relaxed(
            tolerances.rounding(dtype), tolerances.negligible(dtype) / 2, number, dtype
        )
        search = control.while_loop(
            lambda search: search.running,
            lambda search: _step(system, target, search),
            _begin(target, start)._replace(leeway=leeway),
        )
        return number + 1, _certify(system, target, search, number)

    unproved = Projection(target, face, jnp.zeros((), dtype), as_status(Status.STALLED))
    _, end = control.while_loop(
        lambda state: has_status(state[1].status, Status.STALLED) & (state[0] < _ATTEMPTS),
        attempt,
        (jnp.int32(0), unproved),
    )
    # A failed search may have overflowed.
    return end._replace(face=end.face._replace(factor=finite_or_zero(end.face.factor)))


def try_face(system: System, target: Array, face: Face, solve: faces.Solver) -> Projection:
    """The projection, if `face` can be proved to be its face; otherwise `STALLED`."""
    search = _land(system, target, _begin(target, face), solve)
    can_leave, multipliers = _can_leave(system, face), search.multipliers
    multipliers = jnp.where(can_leave, jnp.maximum(multipliers, 0), multipliers)
    return _certify(system, target, search._replace(multipliers=multipliers), jnp.int32(0))


def _begin(target: Array, face: Face) -> _Search:
    dtype, slots = target.dtype, len(face.used)
    return _Search(
        face=face,
        point=target,
        size=jnp.zeros((), dtype),
        multipliers=jnp.zeros(slots + len(target), dtype),
        repairing=jnp.asarray(True),
        entering=jnp.int32(-1),
        side=jnp.int8(0),
        force=jnp.zeros((), dtype),
        is_giving=jnp.asarray(False),
        give=jnp.zeros(slots, dtype),
        given=jnp.zeros((), dtype),
        leeway=jnp.asarray(tolerances.rounding(dtype), dtype),
        steps=jnp.int32(0),
        running=jnp.asarray(True),
        status=as_status(Status.SUCCESS),
    )


def _step(system: System, target: Array, search: _Search) -> _Search:
    search = _choose(system, target, _land(system, target, search, faces.by_factor))
    return control.run_if(search.running, lambda search: _pivot(system, target, search), search)


def _land(system: System, target: Array, search: _Search, solve: faces.Solver) -> _Search:
    """Put the point on its face. During repair, that gives the multipliers too."""
    face, dtype = search.face, target.dtype
    start = jnp.where(search.repairing, target, search.point)
    start = faces.at_bounds(face, system.lower, system.upper, start)
    limits = faces.held_limits(system, face)

    # Nothing but 0 is feasible to its own rounding at the apex of a cone.
    off_origin = [limits != 0, system.offsets != 0, system.limits < 0]
    if system.has_bounds:
        held_away = (face.sides != 0) & (start != 0)
        off_origin.append((system.lower > 0) | (system.upper < 0) | held_away)
    noise = tolerances.rounding(dtype) * max_norm(jnp.where(face.sides == 0, target, 0))
    floor = jnp.where(jnp.any(jnp.concatenate(off_origin)), 0, noise)

    # What the rows give is below their rounding, so the move that it causes is found on its own.
    problem = (start, limits, system.offsets, floor)
    nudge = (0 * start, search.give, 0 * system.offsets, 0 * floor)
    settled = faces.settle(system, face, *select(search.is_giving, nudge, problem), solve)
    point = jnp.where(search.is_giving, start + settled.point, settled.point)
    on_bounds = face.sides.astype(dtype) * (target - point - settled.push)
    fresh = jnp.concatenate([settled.row_weights, on_bounds])
    return search._replace(
        point=point,
        size=jnp.where(search.is_giving, search.size, settled.size),
        multipliers=jnp.where(search.repairing, fresh, search.multipliers),
        given=search.given + jnp.where(search.is_giving, settled.size, 0),
    )


def _can_leave(system: System, face: Face) -> Array:
    rows = face.used & ~faces.in_slots(face, system.is_equality)
    return jnp.concatenate([rows, (face.sides != 0) & ~system.pinned])


def _violations(system: System, point: Array, two_sided: Array, leeway: Array) -> Array:
    """By how much each constraint is broken, beyond this share of its limit."""
    rows = matmul(system.rows, point) - system.limits
    rows = jnp.where(two_sided, jnp.abs(rows), rows)
    rows -= leeway * jnp.abs(finite_or_zero(system.limits))
    return jnp.concatenate([rows, jnp.maximum(system.lower - point, point - system.upper)])


def _choose(system: System, target: Array, search: _Search) -> _Search:
    """Pick the constraint to work on, or stop because there is none."""
    face, point = search.face, search.point
    count, n = system.rows.shape
    held = faces.held_rows(system, face)
    missing = system.is_equality & ~held
    can_leave = _can_leave(system, face)
    noise = tolerances.epsilon(point.dtype) * (max_norm(target) + search.size)
    pulling = can_leave & (search.multipliers < -noise)
    repairing = search.repairing & jnp.any(jnp.concatenate([missing, pulling]))

    violations = _violations(system, point, system.is_equality, search.leeway)
    violations -= search.leeway * search.size
    violations = jnp.where(jnp.concatenate([held, face.sides != 0]), 0, violations)
    urgency = jnp.where(repairing, jnp.pad(missing, (0, n)).astype(point.dtype), violations)
    worst, most = locate_max(urgency)
    is_new = repairing | (search.entering < 0)
    entering = jnp.where(is_new, jnp.where(most > 0, worst, -1), search.entering)
    entry = jnp.maximum(worst - count, 0)
    side = jnp.where(point[entry] < system.lower[entry], jnp.int8(-1), jnp.int8(1))

    unfinished = repairing | (entering >= 0)
    is_late = search.steps >= 4 * _lifespan(system)
    status = first_failure(
        (~succeeded(search.status), search.status), (unfinished & is_late, Status.STALLED)
    )
    clamped = jnp.where(can_leave, jnp.maximum(search.multipliers, 0), search.multipliers)
    return search._replace(
        multipliers=jnp.where(repairing, search.multipliers, clamped),
        repairing=repairing,
        entering=entering,
        side=jnp.where(is_new, side, search.side),
        running=unfinished & succeeded(status),
        status=status,
    )


def _pivot(system: System, target: Array, search: _Search) -> _Search:
    """Raise the entering constraint's multiplier, until it holds or another must leave."""
    face, point, multipliers = search.face, search.point, search.multipliers
    dtype, slots, repairing = point.dtype, system.slots, search.repairing
    normal = jnp.where(search.entering < 0, 0, faces.normal(system, search.entering, search.side))
    # A constraint that has pushed another out must get in, or its multiplier would be lost.
    parts = faces.split(system, face, normal, is_strict=search.force > 0)
    bound = jnp.where(search.side < 0, -system.lower, system.upper)
    limit = finite_or_zero(jnp.concatenate([system.limits, bound])[search.entering])
    violation = jnp.maximum(matmul(normal, point) - limit, 0)

    can_leave = _can_leave(system, face)
    blocker, to_block = _first_to_leave(
        multipliers, parts, can_leave, max_norm(target) + search.size
    )
    to_hold = jnp.where(parts.is_dependent, jnp.inf, divide(violation, parts.length**2))

    # A dependent constraint that is broken by rounding alone shares that with the held rows.
    noise = search.leeway * (search.size + jnp.abs(limit)) * parts.magnification
    is_noise = ~repairing & (violation <= noise) & (search.force == 0)
    shares = is_noise & parts.is_dependent
    is_stuck = ~repairing & ~shares & jnp.isinf(jnp.minimum(to_block, to_hold))
    moves = ~repairing & ~shares & ~is_stuck
    step = jnp.where(moves, jnp.minimum(to_block, to_hold), 0)

    # In repair, a dependent equality displaces the constraint that it leans on most.
    claims = jnp.where(search.entering < 0, -multipliers, jnp.abs(parts.weights))
    displaced, claim = locate_max(jnp.where(can_leave, claims, 0))
    is_stuck |= repairing & parts.is_dependent & (claim <= 0)
    joins = ~parts.is_dependent & (repairing | (to_hold <= to_block))
    holder = jnp.where(repairing, displaced, blocker)
    holder = jnp.where(joins, faces.holder_for(system, face, search.entering), holder)
    holder = jnp.where(shares | is_stuck, -1, holder)

    force = search.force + step
    is_holder = jnp.arange(len(multipliers), dtype=jnp.int32) == holder
    leeway = jnp.where(is_noise, 2 ** (1 / _PATIENCE) * search.leeway, search.leeway)
    leeway = jnp.where(is_stuck, 4 * leeway, leeway)
    is_empty = is_stuck & ~repairing & _proves_empty(system, search, parts, limit)
    return search._replace(
        face=faces.update(system, face, Change(holder, joins, search.entering, search.side, parts)),
        point=point - jnp.where(parts.is_dependent, 0, step) * parts.direction,
        multipliers=jnp.where(
            is_holder, jnp.where(joins, force, 0), multipliers - step * parts.weights
        ),
        entering=jnp.where(moves & ~joins, search.entering, -1),
        force=jnp.where(moves & ~joins, force, 0),
        is_giving=shares,
        give=-violation / parts.magnification**2 * parts.weights[:slots],
        leeway=leeway,
        steps=search.steps + 1,
        status=first_failure(
            (is_empty, Status.INFEASIBLE),
            (leeway > 4 * tolerances.negligible(dtype), Status.STALLED),
        ),
    )


def _first_to_leave(
    multipliers: Array, parts: Split, can_leave: Array, scale: Array
) -> tuple[Array, Array]:
    """The holder whose multiplier reaches 0 first, and the step at which it does."""
    dtype = multipliers.dtype
    weights = parts.weights / parts.magnification
    falls = can_leave & (weights > tolerances.rounding(dtype))
    falls &= ~parts.is_dependent | (weights > tolerances.negligible(dtype))
    # Among ties, the fastest to fall leaves the best-conditioned face.
    padded = divide(multipliers + tolerances.epsilon(dtype) * scale, parts.weights)
    steps = jnp.where(falls, divide(multipliers, parts.weights), jnp.inf)
    holder = first_max(jnp.where(falls, -padded, -jnp.inf))
    return holder, steps[holder]


def _proves_empty(system: System, search: _Search, parts: Split, limit: Array) -> Array:
    """Farkas's lemma: constraints whose normals cancel have limits that clearly do not."""
    face, dtype = search.face, limit.dtype
    bounds = face.sides.astype(dtype) * faces.at_bounds(face, system.lower, system.upper, 0.0)
    limits = jnp.concatenate([faces.held_limits(system, face), bounds])
    terms = jnp.abs(limit) + max_norm(parts.weights * limits)
    noise = 4 * tolerances.rounding(dtype) * search.size * parts.magnification
    # What keeps the normals from cancelling exactly could make up the difference further on.
    wrong_way = jnp.where(_can_leave(system, face), jnp.maximum(parts.weights, 0), 0)
    noise += jnp.sum(jnp.concatenate([jnp.abs(parts.leftover), wrong_way])) * search.size
    return matmul(parts.weights, limits) - limit > tolerances.negligible(dtype) * terms + noise


def _certify(system: System, target: Array, search: _Search, attempt: Array) -> Projection:
    """Check the optimality conditions at the point itself, with no use of the factor."""
    face, dtype, slots = search.face, target.dtype, system.slots
    point = jnp.clip(search.point, system.lower, system.upper)
    on_rows, on_bounds = search.multipliers[:slots], search.multipliers[slots:]
    strain, size = max_norm(on_rows), max_norm(target) + search.size

    unexplained = target - point - matmul(on_rows, faces.in_slots(face, system.rows))
    unexplained -= face.sides.astype(dtype) * on_bounds
    unexplained -= matmul(matmul(system.basis, unexplained), system.basis)
    tight = 4 * tolerances.rounding(dtype)
    allowed = size * _relaxed(tight, tolerances.half_precision(dtype), attempt, dtype)
    allowed += jnp.minimum(tight * strain + search.given, tolerances.gross(dtype) * size)

    leeway = 4 * search.leeway
    violations = _violations(
        system, point, system.is_equality | faces.held_rows(system, face), leeway
    )
    beyond = jnp.concatenate([jnp.abs(unexplained) - allowed, violations - leeway * search.size])
    is_proved = jnp.all(beyond <= 0)
    status = first_failure((~succeeded(search.status), search.status), (~is_proved, Status.STALLED))

    # A pinned entry follows the bound that it presses on.
    face = face._replace(sides=jnp.where(system.pinned & (on_bounds < 0), -face.sides, face.sides))
    return Projection(point, face, strain, status)
