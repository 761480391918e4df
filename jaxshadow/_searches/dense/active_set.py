"""The point of a system that is nearest to a target, by the method of Goldfarb and Idnani (1983).

The most violated constraint enters: its multiplier grows until it holds, and each held constraint
whose multiplier reaches 0 on the way leaves. The distance grows with every step, so no working set
comes back. If nothing can make room for the entering constraint, there is a conflict.

Any working set can be the start, because the target enters first, in the same way: it and the held
limits grow from 0 to their values, and constraints leave as they must.

The search only finds a face. Its caller refines the point, and proves the outcome.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import max_norm, select
from jaxshadow._numerics.reductions import locate_max
from jaxshadow._searches.dense import working_set
from jaxshadow._searches.dense.system import System
from jaxshadow._searches.dense.working_set import Split, WorkingSet

_TARGET = -1
# The feasibility tolerance doubles in this many pivots on noise, which rules out cycling.
_PATIENCE = 16


class Rules(NamedTuple):
    """What the search cannot tell from its limits, which may be mere residuals."""

    is_equality: Array
    scales: Array
    """The size of each constraint's terms. Its tolerance is relative to this plus the point."""
    tolerance: Array
    is_strict: Array
    """Whether to trust any angle between rows that rounding cannot explain."""
    pivots: Array | None
    """The most to take, if that is less than the factor lasts for."""


class Entering(NamedTuple):
    constraint: Array
    violation: Array
    """Negative below a lower limit, and 0 if no constraint is violated."""
    margin: Array
    """The violation that would have been tolerated."""
    multiplier: Array


class Search(NamedTuple):
    held: WorkingSet
    point: Array
    given: Array
    added: Array
    """With `given`, each position's multiplier. Apart, a huge one does not swallow its change."""
    entering: Entering
    size: Array
    """The largest entry that the point has had, which its errors are relative to."""
    tolerance: Array
    is_conflict: Array


def search(
    system: System, rules: Rules, target: Array, held: WorkingSet, multipliers: Array
) -> Search:
    """Project the sum of `target` and these multiples of the held normals, one for each constraint.

    The sum is never formed, so a pass that refines an answer works in the answer's last digits.
    """
    limits, given = held.gather(system.limits(held.sides)), held.gather(multipliers)
    zero = jnp.zeros((), target.dtype)
    start = Search(
        held=held,
        point=jnp.zeros_like(target),
        given=given,
        added=jnp.zeros_like(given),
        entering=Entering(jnp.int32(_TARGET), zero - 1, zero, zero),
        size=max_norm(target),
        tolerance=rules.tolerance,
        is_conflict=jnp.asarray(False),
    )
    pivots = held.lifespan if rules.pivots is None else jnp.minimum(rules.pivots, held.lifespan)
    return control.while_loop(
        lambda at: (
            (abs(at.entering.violation) > 0) & ~at.is_conflict & (at.held.age < held.age + pivots)
        ),
        lambda at: _pivot(system, rules, target, limits, at),
        start,
    )


def change(system: System, found: Search, multipliers: Array) -> Array:
    """By how much the search changed each of the multipliers that it was given."""
    is_eliminated = lax.iota(jnp.int32, len(multipliers)) < system.eliminated
    is_kept = (found.held.scatter(found.given) != 0) | is_eliminated & (found.held.sides != 0)
    return found.held.scatter(found.added) - jnp.where(is_kept, 0, multipliers)


def _pivot(system: System, rules: Rules, target: Array, limits: Array, at: Search) -> Search:
    """Raise the entering multiplier, until its constraint holds or another one leaves."""
    held, entering, dtype = at.held, at.entering, at.point.dtype
    is_target, sign = entering.constraint == _TARGET, jnp.sign(entering.violation)
    normal = jnp.where(is_target, target, system.normal(entering.constraint))
    parts = working_set.split(held, normal, jnp.where(is_target, limits, 0))
    position = working_set.position_for(held, entering.constraint)
    is_dependent, is_doubtful = _dependence(rules, entering, parts, position)

    rate = jnp.where(is_target, 1, jnp.where(is_dependent, 0, parts.length**2))
    full_step = jnp.abs(entering.violation) / rate
    noise = jnp.where(is_target, 0, tolerances.rounding(dtype) * parts.magnification)
    blur = tolerances.negligible(dtype) * parts.magnification
    noise = jnp.where(is_doubtful & ~rules.is_strict, blur, noise)
    blocker, partial_step, latest = _ratio_test(rules, at, sign * parts.weights, noise)
    is_conflict = is_doubtful & jnp.isinf(latest)
    is_full = (full_step <= latest) & ~is_conflict
    step = jnp.where(is_full, full_step, jnp.where(is_conflict, 0, partial_step))

    update = select(
        is_full,
        working_set.addition(held, position, entering.constraint, sign.astype(jnp.int8), parts),
        working_set.removal(held, blocker),
    )
    is_updated = ~is_conflict & ~(is_full & is_target)
    held = working_set.apply(held, update, is_updated)
    point = at.point - jnp.where(is_dependent, 0, sign * step) * parts.direction
    left = jnp.maximum(jnp.abs(entering.violation) - step * rate, tolerances.tiny(dtype))
    entering = entering._replace(
        violation=sign * left, multiplier=entering.multiplier + sign * step
    )
    is_changed = (lax.iota(jnp.int32, len(at.added)) == update.position) & is_updated
    given, added = jnp.where(is_changed, 0, at.given), at.added - sign * step * parts.weights
    added = jnp.where(is_changed, jnp.where(is_full, entering.multiplier, 0), added)

    size = jnp.maximum(at.size, max_norm(point))
    is_noise = jnp.abs(at.entering.violation) <= entering.margin * parts.magnification
    tolerance = jnp.where(is_noise, 2 ** (1 / _PATIENCE) * at.tolerance, at.tolerance)
    entering = select(
        is_full, _most_violated(system, rules, held, point, size, tolerance), entering
    )
    return Search(held, point, given, added, entering, size, tolerance, is_conflict)


def _dependence(
    rules: Rules, entering: Entering, parts: Split, position: Array
) -> tuple[Array, Array]:
    """Whether the entering normal depends on the held ones: surely, and maybe."""
    # A constraint that has pushed another out is independent of the rest, however barely.
    is_new, is_constraint = entering.multiplier == 0, entering.constraint != _TARGET
    is_rounding = parts.length <= 2 * tolerances.rounding(parts.length.dtype) * parts.magnification
    is_dependent = (is_rounding & is_new) | (parts.length == 0) | (position < 0)
    is_blurred = is_new & ~rules.is_strict & (parts.length <= working_set.dependence(parts))
    return is_constraint & is_dependent, is_constraint & (is_dependent | is_blurred)


def _ratio_test(rules: Rules, at: Search, rates: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The position whose multiplier reaches 0 first, the step to that, and to rounding past that.

    It is Harris's rule: of near ties, the fastest to fall leaves the best-conditioned working set.
    """
    signs = at.held.gather(jnp.where(rules.is_equality, 0, at.held.sides)).astype(rates.dtype)
    rates, room = signs * rates, jnp.maximum(signs * (at.given + at.added), 0)
    padded = (room + tolerances.epsilon(rates.dtype) * at.size) / rates
    position, first, step = locate_max(jnp.where(rates > noise, -padded, -jnp.inf), room / rates)
    return position, step, -first


def _most_violated(
    system: System, rules: Rules, held: WorkingSet, point: Array, size: Array, tolerance: Array
) -> Entering:
    values = system.values(point)
    violations = values - jnp.clip(values, system.lower, system.upper)
    excesses = jnp.where(
        held.sides == 0, jnp.abs(violations) - tolerance * (rules.scales + size), 0
    )
    constraint, excess, violation = locate_max(excesses, violations)
    violation = jnp.where(excess > 0, violation, 0)
    return Entering(constraint, violation, jnp.abs(violation) - excess, jnp.zeros_like(excess))
