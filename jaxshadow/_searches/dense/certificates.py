"""The proofs behind each status. They read the problem's own numbers, and trust no factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul
from jaxshadow._numerics.reductions import dot, magnitude, maxima_along, maximum, together
from jaxshadow._searches.dense.problem import Problem
from jaxshadow._searches.dense.system import System

_MOST_TRIALS = 10


class Residuals(NamedTuple):
    """How far a point and its multipliers are from the conditions of Karush, Kuhn and Tucker."""

    multipliers: Array
    stationarity: Array
    """The gradient of the Lagrangian."""
    values: Array
    scales: Array
    """Of the constraints."""
    primal: Array
    """The largest miss of a limit, or distance from a held one, over its scale."""
    dual: Array
    """The largest entry of `stationarity`, over the size of its terms."""
    slope: Array
    """The typical size of a term in the objective's gradient."""
    value_noise: Array


def unmeasured(problem: Problem, x: Array, multipliers: Array | None) -> Residuals:
    """Those of a start, with errors that pass no test."""
    system, stationarity, zero = problem.system, problem.objective.gradient(x), jnp.zeros_like(x[0])
    if multipliers is None:
        multipliers = jnp.zeros_like(system.lower)
    else:
        multipliers = multipliers if system.caps is None else jnp.minimum(multipliers, system.caps)
        stationarity += system.combine(multipliers)
    values, scales, infinity = system.values(x), problem.constraint_scales(x), zero + jnp.inf
    return Residuals(multipliers, stationarity, values, scales, infinity, infinity, zero, zero)


def residuals(problem: Problem, x: Array, multipliers: Array, sides: Array) -> Residuals:
    """Multipliers of the wrong sign count as 0, and those of bounds follow from the others."""
    objective, system, dtype = problem.objective, problem.system, x.dtype
    count, signs = len(system.rows), jnp.where(system.is_equality, 0, sides).astype(dtype)

    def admissible(multipliers: Array, part: slice) -> Array:
        return jnp.where((sides[part] == 0) | (signs[part] * multipliers < 0), 0, multipliers)

    multipliers = admissible(multipliers[:count], slice(count))
    if system.caps is not None:
        multipliers = jnp.minimum(multipliers, system.caps[:count])
    elif problem.is_euclidean and problem.is_linear is not None:
        # Without a slope, no multiplier is small enough but 0.
        multipliers = jnp.where(objective.least_slope() > 0, multipliers, 0)
    stationarity = objective.gradient(x) + matmul(multipliers, system.rows)
    if system.has_bounds:
        on_bounds = admissible(-stationarity, slice(count, None))
        multipliers = jnp.concatenate([multipliers, on_bounds])
        stationarity += on_bounds

    values, scales = system.values(x), problem.constraint_scales(x)
    misses = jnp.maximum(values - system.upper, system.lower - values)
    misses = jnp.where(sides == 0, misses, jnp.abs(values - system.limits(sides)))

    sizes = problem.sizes(x)
    terms, forces = objective.terms(sizes), problem.force_scales(multipliers)
    if system.caps is not None:
        # A broken row is part of the objective, and need only not be slack.
        is_broken = system.is_capped(multipliers)
        misses = jnp.where(is_broken, system.allowed(multipliers)[0] - values, misses)
        terms += problem.force_scales(jnp.where(is_broken, multipliers, 0))
    worth, strain, size, largest = together([terms * sizes, forces * sizes, sizes], [sizes])
    # An entry without terms of its own may be as far off as leaves the value to its rounding.
    least = objective.least_slope()
    if not problem.is_euclidean:
        least = jnp.where(least > 0, least, tolerances.gross(dtype) * largest)
    slope = jnp.maximum(divide(worth, size), least)
    # Rows that all but cancel have multipliers whose rounding would excuse any point.
    most = tolerances.gross(dtype) / tolerances.rounding(dtype) * slope * size
    share = jnp.where(strain > most, most / strain, 1)
    noise = objective.value_noise(x, terms) + tolerances.epsilon(dtype) ** 2 * least * largest
    floor = slope
    if not problem.is_euclidean:
        floor = jnp.where(problem.columns > 0, tolerances.gross(dtype) * slope, 0)
    errors = _ratios(misses, scales), _ratios(jnp.abs(stationarity), terms + share * forces + floor)
    primal, dual = together(maxima=errors)
    return Residuals(multipliers, stationarity, values, scales, primal, dual, slope, noise)


def _ratios(errors: Array, scales: Array) -> Array:
    """Each error over its scale; inf if either has overflowed."""
    ratios = jnp.where(errors <= 0, 0, errors / scales)
    return jnp.where((ratios >= 0) & (scales < jnp.inf), ratios, jnp.inf)


class _Trial(NamedTuple):
    weights: Array
    number: Array
    is_proved: Array
    is_close: Array


def proves_empty(system: System, weights: Array, noises: Array) -> Array:
    """Whether these weights of the constraints do, with or without the slightest of them.

    The slightest may have taken up the data's rounding, so the rest are then fitted again, by
    steepest descent. `noises` are the errors that the limits may have.
    """
    count, dtype = len(system.rows), weights.dtype
    weights, noises = weights[:count], noises[:count]
    limits = jnp.where(weights > 0, system.upper[:count], system.lower[:count])
    if system.caps is not None:
        limits = jnp.where(system.caps[:count] < jnp.inf, jnp.inf, limits)
    signs = jnp.where(jnp.isfinite(limits), jnp.sign(weights), 0)
    limits, heaviest = finite_or_zero(limits), magnitude(weights)
    rounding, negligible = tolerances.rounding(dtype), tolerances.negligible(dtype)

    def advance(last: _Trial) -> _Trial:
        is_first = last.number == 0
        least = jnp.where(is_first, rounding * heaviest, negligible * heaviest)
        kept = jnp.where(signs * last.weights > least, last.weights, 0)
        is_proved, is_close, remainder = _contradiction(system, kept, limits, noises)
        slopes = jnp.where(kept == 0, 0, matmul(system.rows, remainder))
        change = matmul(slopes, system.rows)
        length = divide(dot(slopes, slopes), dot(change, change))
        weights = jnp.where(is_first, kept, kept - length * slopes)
        return _Trial(weights, last.number + 1, is_proved, is_close | is_first)

    start = _Trial(weights, jnp.int32(0), jnp.asarray(False), jnp.asarray(True))
    return control.while_loop(
        lambda last: ~last.is_proved & last.is_close & (last.number < _MOST_TRIALS), advance, start
    ).is_proved


def _contradiction(
    system: System, weights: Array, limits: Array, noises: Array
) -> tuple[Array, Array, Array]:
    """Farkas's lemma: the rows' weighted sum vanishes, or bounds take it up, but not its limit.

    Each column must cancel to its own rounding, so the proof holds at any distance, in any units.
    The results are whether it holds, whether it would but for a negligible part of the sum, and
    that part.
    """
    count, dtype, sizes = len(system.rows), weights.dtype, jnp.abs(weights)
    # A joint reduction needs no copy of the rows.
    used = jnp.abs(jnp.where(weights[:, None] != 0, system.rows, 0))
    entries, terms = maxima_along(0, used, used * sizes[:, None])
    negligible, total = tolerances.negligible(dtype) * terms, matmul(weights, system.rows)
    noise = jnp.minimum(4 * tolerances.rounding(dtype) * maximum(sizes) * entries, negligible)
    remainder = jnp.where(jnp.abs(total) <= noise, 0, total)

    bounds = -jnp.inf * remainder
    if system.has_bounds:
        bounds = jnp.where(remainder > 0, system.lower[count:], system.upper[count:])
    share, is_slight = tolerances.negligible(dtype), jnp.abs(total) <= negligible
    on_rows, on_bounds = weights * limits, jnp.where(remainder == 0, 0, -remainder * bounds)
    value, margin = together([on_rows], [share * jnp.abs(on_rows) + sizes * noises])
    parts = on_bounds, jnp.where(is_slight, 0, on_bounds)
    *sums, largest, rough_largest = together(parts, [jnp.abs(part) for part in parts])
    is_proved = value + sums[0] < -jnp.maximum(margin, share * largest)
    is_close = value + sums[1] < -jnp.maximum(margin, share * rough_largest)
    return is_proved, is_close, jnp.where(is_slight, total, 0)


def is_ray(system: System, rates: Array, noise: Array) -> Array:
    """Whether no limit ever blocks a direction, with these rates of the constraints' values."""
    limits = jnp.where(rates > 0, system.upper, -system.lower)
    return ~maximum(~((jnp.abs(rates) <= noise) | (limits == jnp.inf)))
