"""Newton's method on a set of rows: each step minimizes the function's quadratic model over it.

The projections that find a start are programs of the same form, so one loop serves both, and the
compiled program holds the search once. The last model gives the multipliers and the derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    power_of_two,
    select,
)
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._program import certificate
from jaxshadow._program.derivative import Smooth
from jaxshadow._program.objective import Objective
from jaxshadow._program.program import Answer, Program, Verdict
from jaxshadow._program.reductions import plus_diagonal
from jaxshadow._program.scaling import balanced_units
from jaxshadow._program.search import engine_for, search
from jaxshadow._program.system import System
from jaxshadow._solve import interior_start, newton_convergence
from jaxshadow._solve.backtracking import Point, backtrack, penalty_terms
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.interior_start import Exploration
from jaxshadow._solve.newton_convergence import Progress, Step
from jaxshadow._solve.progress import ProgressBar
from jaxshadow._solve.result import tally

_PATIENCE = 12  # Searches in a row that lower neither the value nor the predicted reduction.
_DAMPING_GROWTH = 64
_SHORT_STEP = 100  # In multiples of each entry. It only affects the speed.


class Trail(NamedTuple):
    """A history, or one entry of it."""

    value: Array
    gap: Array
    counts: Array


class Outcome(NamedTuple):
    verdict: Verdict
    value: Array
    steps: Array
    counts: Array
    face: Any
    trail: Trail | None


def trail_entry(objective: Smooth, system: System, x: Array, counts: Array) -> Trail:
    gap, _ = engine_for(system).measure(system, finite_or_zero(x), objective.gradient(x))
    return Trail(objective.value(x) + system.penalty(x, True), gap, counts)


class _State(NamedTuple):
    point: Point
    start: Exploration
    answer: Answer
    damping: Array
    progress: Progress
    steps: Array
    counts: Array
    trail: Trail | None
    is_running: Array
    status: Array


def minimize(function: Smooth, system: System, guess: Array, settings: Settings) -> Outcome:
    dtype, bar = guess.dtype, ProgressBar()
    # A warm start is projected as `project` would. The default one must not depend on the units.
    units = power_of_two(balanced_units(system))
    weights, is_inside = jnp.ones_like(guess), jnp.asarray(False)
    if settings.is_default_start:
        guess, is_inside = control.vary_like(interior_start.center(system, units), guess)
        weights = units**-2

    def pose(state: _State) -> tuple[Program, Objective]:
        """The next program, and the function's own model."""
        is_starting, x = ~state.start.is_done, state.point.x
        model = jax.tree.map(finite_or_zero, function.model_at(x))
        diagonal = jnp.where(
            is_starting, weights, state.damping * _stiffness(model, state.point, system)
        )
        objective = plus_diagonal(model.weighted((~is_starting).astype(dtype)), diagonal)
        objective = objective._replace(center=jnp.where(is_starting, state.start.aim, x))
        if system.caps is None:
            return Program(objective, system), model
        caps = jnp.where(is_starting & (system.caps < jnp.inf), 0, system.caps)
        return Program(objective, system._replace(caps=caps)), model

    def solve(state: _State) -> tuple[Answer, Objective]:
        program, model = pose(state)
        (x, _, gradient), start = state.point, state.start
        is_cold = ~start.is_done | (state.steps == 0) & settings.is_default_start
        # From inside, a step that the curvature keeps short meets few limits.
        is_short = jnp.all(jnp.abs(gradient) <= _SHORT_STEP * model.diagonal() * jnp.abs(x))
        is_cold &= ~(is_inside & ((start.number == 0) | start.is_done & is_short))
        return search(program, jnp.where(is_cold, jnp.nan, x), is_warm=True), model

    def advance(state: _State) -> _State:
        answer, model = solve(state)
        is_starting = ~state.start.is_done
        trial = interior_start.next_trial(state.start, answer.verdict, system, guess)
        target = jnp.where(is_starting, trial, answer.verdict.x)
        is_usable = all_finite(target) & (is_starting | succeeded(answer.verdict.status))
        target = jnp.where(is_usable, target, state.point.x)
        # Where the model falls for ever, the function shows how far that is true.
        is_ray = ~is_starting & has_status(answer.verdict.status, Status.UNBOUNDED)
        slope = jnp.abs(inner(state.point.gradient, answer.ray))
        step = jnp.where(
            is_ray, divide(state.point.size, slope, 1) * answer.ray, target - state.point.x
        )
        target = jnp.where(is_ray, system.clip(state.point.x + step), target)
        move = backtrack(
            function,
            system,
            state.point,
            model,
            step,
            target,
            is_starting | ~is_usable & ~is_ray,
            state.progress.fall,
        )
        start, first, status = interior_start.update(
            state.start, state.point, move.point, answer.verdict, units, settings.is_default_start
        )
        status = first_failure(
            (~succeeded(status), status), (settings.max_steps == 0, Status.MAX_STEPS)
        )
        started = state._replace(
            point=first, start=start, status=status, is_running=~start.is_done | succeeded(status)
        )
        direction = jnp.where(is_usable, step, 0)
        damping = jnp.where(state.damping > tolerances.accumulated(dtype), state.damping, 0)
        hidden = damping * _stiffness(model, state.point, system) * jnp.abs(direction)
        taken = Step(
            state.point, model, direction, is_usable, answer.verdict.multipliers, hidden, move
        )
        stepped = _after_step(state, taken, system, units, settings.max_steps)
        counts = state.counts + tally(
            gradients=move.evaluations + jnp.where(is_starting, 0, jnp.int32(len(guess))),
            projections=answer.searches,
        )
        state = select(is_starting, started, stepped)._replace(answer=answer, counts=counts)
        if state.trail is not None:
            entry = trail_entry(function, system, state.point.x, counts)
            trail = jax.tree.map(lambda all, one: all.at[state.steps].set(one), state.trail, entry)
            state = state._replace(trail=trail)
        if settings.progress:
            digits = jnp.log(state.progress.last.predicted_reduction / jnp.abs(state.point.value))
            bar.update(state.steps, state.point.value, digits / jnp.log(tolerances.epsilon(dtype)))
        return state

    zero, length = jnp.zeros((), dtype), settings.history_length
    trail = Trail(
        jnp.zeros(length, dtype), jnp.zeros(length, dtype), jnp.tile(tally(), (length, 1))
    )
    state = _State(
        point=Point(system.clip(guess), zero + jnp.nan, jnp.zeros_like(guess)),
        start=interior_start.begin(guess),
        answer=None,  # type: ignore[arg-type]
        damping=zero,
        progress=newton_convergence.start(guess),
        steps=jnp.int32(0),
        counts=tally(),
        trail=trail if length else None,
        is_running=jnp.asarray(True),
        status=as_status(Status.SUCCESS),
    )
    kinds = jax.eval_shape(solve, state)[0]
    state = state._replace(
        answer=jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
    )
    end = control.while_loop(lambda s: control.opaque(s.is_running, s.steps), advance, state)

    x, value, _ = end.point
    has_point = succeeded(end.status) | certificate.contains(system, x, units)
    verdict = end.answer.verdict._replace(status=end.status, x=jnp.where(has_point, x, jnp.nan))
    paid = system.penalty(x, system.is_capped(verdict.multipliers) | ~succeeded(end.status))
    return Outcome(verdict, value + paid, end.steps, end.counts, end.answer.face, end.trail)


def _stiffness(model: Objective, at: Point, system: System) -> Array:
    """The diagonal that damps a step, in the variables' own units (Levenberg and Marquardt).

    Without curvature, a damping of 1 lets each variable lower the value by about its size.
    """
    slopes = at.gradient * jax.lax.rsqrt(at.size + penalty_terms(system, at.x))
    return jnp.abs(model.diagonal()) + finite_or_zero(slopes**2)


def _after_step(
    state: _State, step: Step, system: System, units: Array, max_steps: Array
) -> _State:
    progress, has_converged = newton_convergence.judge(state.progress, step, system, units)
    move, is_late = step.move, state.steps >= max_steps
    is_moving = (move.reduction > 0) | step.is_solved & (move.length > 0)
    status = first_failure(
        (has_converged, Status.SUCCESS),
        (move.is_unbounded, Status.UNBOUNDED),
        (is_late, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    point = select(is_late, state.point, move.point)
    return state._replace(
        point=select(has_converged & move.target.is_finite, move.target, point),
        damping=_adapted(state.damping, jnp.where(is_moving, move.length, 0)),
        progress=progress,
        steps=state.steps + (is_moving & ~has_converged & ~is_late).astype(jnp.int32),
        is_running=has_status(status, Status.STALLED) & (progress.idle <= _PATIENCE),
        status=status,
    )


def _adapted(damping: Array, length: Array) -> Array:
    """Less damping after a step of about full length, and more after a very short one."""
    slight, strong = tolerances.accumulated(damping.dtype), tolerances.gross(damping.dtype)
    raised = jnp.where(damping < slight, slight, jnp.maximum(_DAMPING_GROWTH * damping, strong))
    lowered = jnp.where(damping < strong, slight, damping / _DAMPING_GROWTH)
    lowered = jnp.where(damping > slight, lowered, 0)
    return jnp.where(
        length >= 0.5, lowered, jnp.where(length > 1 / _DAMPING_GROWTH, damping, raised)
    )
