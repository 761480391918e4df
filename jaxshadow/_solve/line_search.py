"""Choosing how far to go along a direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, select
from jaxshadow._numerics.reductions import together
from jaxshadow._solve.models import Sample, SecondOrderModel
from jaxshadow._solve.solver import Problem

_MAX_TRIALS = 60
_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease.
_MARGIN = 1e-3  # An interpolated trial stays this share of the bracket from its ends.
_EXPANSION = 100
NEARLY = 0.99  # The share of the way to a pole that a step may go.


class Line(NamedTuple):
    """The points start.x + t·direction, for 0 ≤ t ≤ limit."""

    start: Sample
    direction: Array
    slope: Array
    """The derivative at t = 0. Callers can often find it with less rounding than a product."""
    limit: Array
    end: Array
    """The point at `limit`, with its bounds met exactly."""


class Move(NamedTuple):
    sample: Sample
    length: Array
    change: Array
    """In the objective, accurate even where it is lost in the values' rounding."""
    curvature: Array
    """The mean second derivative along the move, in the line's parameter."""
    evaluations: Array
    is_unbounded: Array


def chord(start: Sample, end: Array, slope: Array | None = None) -> Line:
    """The line to another point of the set."""
    direction = end - start.x
    slope = inner(start.gradient, direction) if slope is None else slope
    return Line(start, direction, slope, jnp.ones_like(slope), end)


def ray(problem: Problem, start: Sample, direction: Array, limit: Array) -> Line:
    """The line along a direction, up to a limit that may be infinite."""
    # An entry that would pass its bound, or 0, within a rounding error is put exactly there.
    close = tolerances.rounding(direction.dtype)
    step = jnp.where(jnp.isfinite(limit), limit, 0) * direction
    end, beyond = start.x + step, start.x + (1 + close) * step
    stopped = problem.polytope.clip(beyond)
    end = jnp.where(jnp.abs(end) <= close * jnp.abs(start.x), 0, end)
    end = problem.polytope.clip(jnp.where(stopped == beyond, end, stopped))
    return Line(start, direction, inner(start.gradient, direction), limit, end)


def search(
    problem: Problem,
    line: Line,
    trial: ArrayLike = 1.0,
    *,
    precision: float | None = None,
    allowance: ArrayLike = -jnp.inf,
    nears_poles: bool = False,
) -> Move:
    """Minimize the objective along a line. A trial that is not finite is shortened.

    Args:
        problem: the objective and the set.
        line: where to search.
        trial: the first length to try.
        precision: the share of the slope that may remain. By default the search is exact.
        allowance: if given, take any trial that rises no more than this above Armijo's line.
        nears_poles: whether to stop just short of an end that is not finite. The default halves.
    """
    dtype = line.direction.dtype
    trial = jnp.minimum(jnp.asarray(trial, dtype), line.limit)
    allowance = jnp.asarray(allowance, dtype)
    if isinstance(problem.model, SecondOrderModel):
        return _solve_parabola(problem, problem.model, line, trial, allowance)
    precision = tolerances.gross(dtype) if precision is None else precision
    return _bracket(problem, line, trial, precision, allowance, nears_poles)


def measure_change(
    problem: Problem, line: Line, length: Array, there: Sample
) -> tuple[Array, Array]:
    """The objective's change up to a point of the line, and its slope there.

    Values lose half their digits near an optimum, and all of them beside a large constant, so
    the slopes' trapezoid rule is used as far as the values do not clearly contradict it.
    """
    start, dtype = line.start, line.direction.dtype
    rise, longest, size = together(
        [(there.gradient - start.gradient) * line.direction],
        [jnp.abs(line.direction), jnp.abs(start.x)],
    )
    slope = line.slope + rise
    trapezoid = length * (line.slope + slope) / 2
    noise = tolerances.accumulated(dtype) * jnp.abs(start.value)
    noise += tolerances.half_precision(dtype) * jnp.abs(problem.start.value - start.value)
    is_short = length * longest <= tolerances.half_precision(dtype) * size
    measured = there.value - start.value
    trusted = is_short | (jnp.abs(trapezoid - measured) <= noise)
    return jnp.where(trusted, trapezoid, measured), slope


def _sharpen(line: Line, length: Array, there: Sample, change: Array, slope: Array) -> Array:
    """Prefer the values to the trapezoid rule wherever the slopes at both ends allow them."""
    measured = there.value - line.start.value
    noise = tolerances.accumulated(measured.dtype) * jnp.abs(line.start.value)
    is_possible = (length * line.slope < measured) & (measured < length * slope) & (measured != 0)
    return jnp.where(is_possible & (jnp.abs(measured - change) > noise), measured, change)


def _point_at(problem: Problem, line: Line, length: Array) -> Array:
    inside = problem.polytope.clip(line.start.x + length * line.direction)
    return jnp.where(length == line.limit, line.end, inside)


def _solve_parabola(
    problem: Problem, model: SecondOrderModel, line: Line, trial: Array, allowance: Array
) -> Move:
    bend = model.bend(line.direction)

    def change_at(length: Array) -> Array:
        return length * (line.slope + length * bend.curvature / 2)

    descends = line.slope < 0
    lowest = jnp.where(bend.curvature > 0, divide(-line.slope, bend.curvature), jnp.inf)
    is_ray = is_unbounded = jnp.asarray(False)
    if not problem.polytope.is_bounded:
        # At a minimum that is not unique, rounding leaves a slope along the flat directions.
        terms = bend.linear_terms + inner(jnp.abs(problem.start.gradient), jnp.abs(line.direction))
        is_ray = model.is_flat(line.direction, bend.curvature) & jnp.isinf(line.limit)
        is_unbounded = is_ray & (line.slope < -tolerances.acceptable(trial.dtype) * terms)
    lenient = change_at(trial) <= allowance + _SUFFICIENT * trial * line.slope
    length = jnp.where(lenient, trial, jnp.where(descends, jnp.minimum(lowest, line.limit), 0))
    length = jnp.where(is_ray | ~jnp.isfinite(change_at(length)), 0, length)
    sample = Sample(
        _point_at(problem, line, length),
        line.start.value + change_at(length),
        line.start.gradient + jnp.where(length > 0, length * bend.product, 0),
    )
    return Move(sample, length, change_at(length), bend.curvature, jnp.int32(1), is_unbounded)


class _Bracket(NamedTuple):
    best: Sample
    low: Array
    low_slope: Array
    low_change: Array
    high: Array
    high_slope: Array
    """Not positive if `high` was refused for its value."""
    widths: tuple[Array, Array]
    """Of the two brackets before this one."""
    trial: Array
    evaluations: Array
    done: Array


def _bracket(
    problem: Problem,
    line: Line,
    trial: Array,
    precision: float,
    allowance: Array,
    nears_poles: bool,
) -> Move:
    """A secant search on the slope, which falls back on bisection."""
    dtype = line.direction.dtype
    speeds = jnp.abs(line.direction)
    relative_speeds = jnp.where(speeds > 0, divide(speeds, jnp.abs(line.start.x), jnp.inf), 0)
    speed, relative_speed = together(maxima=[speeds, relative_speeds])
    farthest = jnp.minimum(line.limit, divide(tolerances.huge(dtype), speed))
    least = 1 / tolerances.huge(dtype)  # Second derivatives divide by an entry's square.

    def attempt(old: _Bracket) -> _Bracket:
        length = old.trial
        point = _point_at(problem, line, length)
        if nears_poles:
            # An entry whose best value underflows must not reach a pole at 0.
            vanishes = (jnp.abs(point) < least) & (length < line.limit) & (line.end == 0)
            point = jnp.where(vanishes, line.start.x, point)
        there = problem.model.sample(point)
        change, slope = measure_change(problem, line, length, there)
        if nears_poles:
            change = _sharpen(line, length, there, change, slope)
        # The slope is finite only if the whole gradient is.
        usable = jnp.isfinite(there.value) & jnp.isfinite(slope)
        armijo = _SUFFICIENT * length * line.slope
        lower = usable & (change <= armijo)
        short = lower & (slope < 0)
        accepted = (
            (usable & (change <= allowance + armijo))
            | (lower & (jnp.abs(slope) <= -precision * line.slope))
            | (short & (length >= farthest))
        )
        if nears_poles:
            accepted |= short & (length == NEARLY * line.limit)
        keep = accepted | short
        new = old._replace(
            best=select(keep, there, old.best),
            low=jnp.where(keep, length, old.low),
            low_slope=jnp.where(keep, slope, old.low_slope),
            low_change=jnp.where(keep, change, old.low_change),
            high=jnp.where(keep, old.high, length),
            high_slope=jnp.where(keep, old.high_slope, jnp.where(usable, slope, 0)),
            widths=(old.widths[1], old.high - old.low),
            evaluations=old.evaluations + 1,
        )
        collapsed = (new.high - new.low) * relative_speed <= tolerances.epsilon(dtype)
        trial = _next_trial(new, line.slope)
        if nears_poles:
            trial = jnp.where((length == line.limit) & ~usable, NEARLY * length, trial)
        return new._replace(
            trial=jnp.minimum(trial, farthest),
            done=accepted | collapsed | (new.evaluations >= _MAX_TRIALS),
        )

    zero, infinity = jnp.zeros_like(trial), jnp.full_like(trial, jnp.inf)
    start = _Bracket(
        best=line.start,
        low=zero,
        low_slope=line.slope,
        low_change=zero,
        high=infinity,
        high_slope=zero,
        widths=(infinity, infinity),
        trial=jnp.minimum(trial, farthest),
        evaluations=jnp.int32(0),
        done=~((line.slope < 0) & (trial > 0)),
    )
    end = control.while_loop(lambda bracket: ~bracket.done, attempt, start)
    curvature = divide(end.low_slope - line.slope, end.low)
    return Move(end.best, end.low, end.low_change, curvature, end.evaluations, jnp.asarray(False))


def _next_trial(bracket: _Bracket, first_slope: Array) -> Array:
    low, high = bracket.low, bracket.high
    rise = bracket.low_slope - first_slope
    growth = jnp.where(rise > 0, jnp.minimum(divide(-first_slope, rise), _EXPANSION), _EXPANSION)
    extrapolated = low * jnp.maximum(
        growth, 1 + _MARGIN * bracket.evaluations.astype(low.dtype) ** 3
    )

    share = divide(bracket.low_slope, bracket.low_slope - bracket.high_slope)
    secant = low + jnp.clip(share, _MARGIN, 1 - _MARGIN) * (high - low)
    # With no finite point yet, the scale may be wrong by orders of magnitude.
    retreat = high * 0.5 ** bracket.evaluations.astype(low.dtype)
    middle = jnp.where(low == 0, retreat, jnp.sqrt(low) * jnp.sqrt(high))
    converging = (bracket.high_slope > 0) & (high - low <= bracket.widths[0] / 2)
    return jnp.where(jnp.isinf(high), extrapolated, jnp.where(converging, secant, middle))
