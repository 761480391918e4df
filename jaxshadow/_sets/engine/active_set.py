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
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._sets.engine import face as faces
from jaxshadow._sets.engine.face import Change, Face, Split
from jaxshadow._sets.engine.orthogonal import first_max, locate_max
from jaxshadow._sets.engine.system import System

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


@jax.jit
def project_from(system: System, target: Array, face: Face) -> Projection:
    """Project `target`, starting from any face. If that face is right, it costs one solve."""

    def attempt(state: tuple[Array, Projection]) -> tuple[Array, Projection]:
        number, last = state
        is_worn = ~last.face.is_factored | (last.face.age >= _lifespan(system)) | (number >= 2)
        start = control.run_if(is_worn, lambda face: faces.rebuild(system, face), last.face)
        search = control.while_loop(
            lambda search: search.running,
            lambda search: _step(system, target, search),
            _begin(target, start),
        )
        return number + 1, _certify(system, target, search, number)

    unproved = Projection(target, face, jnp.zeros((), target.dtype), as_status(Status.STALLED))
    return control.while_loop(
        lambda state: has_status(state[1].status, Status.STALLED) & (state[0] < _ATTEMPTS),
        attempt,
        (jnp.int32(0), unproved),
    )[1]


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
    return control.cond(search.running, lambda: _pivot(system, target, search), lambda: search)


def _land(system: System, target: Array, search: _Search, solve: faces.Solver) -> _Search:
    """Put the point on its face. During repair, that gives the multipliers too."""
    face, dtype = search.face, target.dtype
    start = jnp.where(search.repairing, target, search.point)
    start = faces.at_bounds(face, system.lower, system.upper, start)
    limits = faces.held_limits(system, face)

    # Nothing but 0 is feasible to its own rounding at the apex of a cone.
    off_origin = (system.lower > 0) | (system.upper < 0) | ((face.sides != 0) & (start != 0))
    off_origin = jnp.concatenate([off_origin, limits != 0, system.offsets != 0, system.limits < 0])
    noise = tolerances.rounding(dtype) * max_norm(jnp.where(face.sides == 0, target, 0))
    floor = jnp.where(jnp.any(off_origin), 0, noise)

    settled = faces.settle(system, face, start, limits + search.give, system.offsets, floor, solve)
    point = settled.point
    on_bounds = face.sides.astype(dtype) * (target - point - settled.push)
    fresh = jnp.concatenate([settled.row_weights, on_bounds])
    return search._replace(
        point=point,
        size=settled.size,
        multipliers=jnp.where(search.repairing, fresh, search.multipliers),
        given=search.given + jnp.where(search.is_giving, settled.travelled, 0),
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
    parts = faces.split(system, face, normal)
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
    leeway = search.leeway * jnp.where(is_stuck, 4, jnp.where(is_noise, 2 ** (1 / _PATIENCE), 1))
    gives = search.give - violation / parts.magnification**2 * parts.weights[:slots]
    is_empty = is_stuck & ~repairing & _proves_empty(system, search, parts, violation, limit)
    return search._replace(
        face=faces.update(system, face, Change(holder, joins, search.entering, search.side, parts)),
        point=point - jnp.where(parts.is_dependent, 0, step) * parts.direction,
        multipliers=jnp.where(
            is_holder, jnp.where(joins, force, 0), multipliers - step * parts.weights
        ),
        entering=jnp.where(moves & ~joins, search.entering, -1),
        force=jnp.where(moves & ~joins, force, 0),
        is_giving=shares,
        give=jnp.where(shares, gives, 0),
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
    least = jnp.where(parts.is_dependent, tolerances.negligible(dtype), tolerances.rounding(dtype))
    falls = can_leave & (parts.weights > least * parts.magnification)
    # Among ties, the fastest to fall leaves the best-conditioned face.
    padded = divide(multipliers + tolerances.epsilon(dtype) * scale, parts.weights)
    steps = jnp.where(falls, divide(multipliers, parts.weights), jnp.inf)
    holder = first_max(jnp.where(falls, -padded, -jnp.inf))
    return holder, steps[holder]


def _proves_empty(
    system: System, search: _Search, parts: Split, violation: Array, limit: Array
) -> Array:
    """Farkas's lemma: constraints whose normals cancel have limits that clearly do not."""
    face, point, dtype = search.face, search.point, violation.dtype
    bounds = faces.at_bounds(face, system.lower, system.upper, 0.0)
    limits = jnp.concatenate([faces.held_limits(system, face), bounds])
    terms = jnp.abs(limit) + max_norm(parts.weights * limits)
    noise = 4 * tolerances.rounding(dtype) * search.size * parts.magnification
    noise += matmul(jnp.abs(parts.direction), jnp.abs(point))
    return violation > tolerances.negligible(dtype) * terms + noise


def _certify(system: System, target: Array, search: _Search, attempt: Array) -> Projection:
    """Check the optimality conditions at the point itself, with no use of the factor."""
    face, dtype, slots = search.face, target.dtype, system.slots
    point = jnp.clip(search.point, system.lower, system.upper)
    on_rows, on_bounds = search.multipliers[:slots], search.multipliers[slots:]
    strain, size = max_norm(on_rows), max_norm(target) + search.size

    unexplained = target - point - matmul(on_rows, faces.in_slots(face, system.rows))
    unexplained -= face.sides.astype(dtype) * on_bounds
    unexplained -= matmul(matmul(system.basis, unexplained), system.basis)
    # The first attempts must be right to rounding. An ill-conditioned face gets more room.
    progress = attempt.astype(dtype) / (_ATTEMPTS - 1)
    tight = 4 * tolerances.rounding(dtype)
    allowed = tight * (strain + size * (tolerances.half_precision(dtype) / tight) ** progress)
    allowed += jnp.minimum(search.given, tolerances.gross(dtype) * size)

    leeway = tight * (4 * tolerances.negligible(dtype) / tight) ** progress
    leeway = jnp.maximum(leeway, 4 * search.leeway)
    violations = _violations(
        system, point, system.is_equality | faces.held_rows(system, face), leeway
    )
    beyond = jnp.concatenate([jnp.abs(unexplained) - allowed, violations - leeway * search.size])
    is_proved = jnp.all(beyond <= 0)
    status = first_failure((~succeeded(search.status), search.status), (~is_proved, Status.STALLED))

    # A pinned entry follows the bound that it presses on.
    face = face._replace(sides=jnp.where(system.pinned & (on_bounds < 0), -face.sides, face.sides))
    return Projection(point, face, strain, status)
