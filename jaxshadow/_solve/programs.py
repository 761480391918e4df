"""Solves by the engines: one quadratic program, or Newton's sequence of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import all_finite, finite_or_zero
from jaxshadow._numerics.functions import Closed
from jaxshadow._numerics.status import Status, first_failure, has_status, succeeded
from jaxshadow._program.derivative import Smooth, with_derivatives
from jaxshadow._program.objective import Objective
from jaxshadow._program.program import Program
from jaxshadow._program.search import engine_for, search
from jaxshadow._program.system import System
from jaxshadow._solve import sequential_quadratic
from jaxshadow._solve.concave import settle, with_piece
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.progress import ProgressBar
from jaxshadow._solve.result import Counts, History, Result, tally
from jaxshadow._solve.sequential_quadratic import Outcome, Trail

UNMEASURED = -1.0


def solve_program(
    objective: Smooth,
    system: System,
    is_spoiled: Array,
    guess: Array,
    settings: Settings,
    is_projection: bool = False,
    concave: Closed | None = None,
) -> Result:
    """The result's x has all the system's variables, and its multipliers are one array.

    `concave` is a piecewise-linear term to add to the objective.
    """
    is_quadratic, is_usable = isinstance(objective, Objective), all_finite(guess)
    if is_quadratic:
        is_usable &= jnp.all(jnp.stack([all_finite(leaf) for leaf in jax.tree.leaves(objective)]))
        objective = jax.tree.map(finite_or_zero, objective)
    guess = jnp.pad(finite_or_zero(guess).ravel(), (0, system.n - guess.size))
    frozen: tuple[Any, System] = lax.stop_gradient((objective, system))
    start, tol = lax.stop_gradient((guess, settings.tol))
    settings = settings._replace(max_steps=jnp.asarray(settings.max_steps, jnp.int32))

    def run(objective: Any) -> Outcome:
        if is_quadratic:
            return _solve_quadratic(Program(objective, frozen[1]), start, settings, is_projection)
        return sequential_quadratic.minimize(objective, frozen[1], start, settings)

    if concave is None:
        outcome, constant = run(frozen[0]), 0
    else:
        outcome, last = settle(run, frozen[0], lax.stop_gradient(concave), start)
        objective, constant = with_piece(objective, concave, last)  # type: ignore[assignment]
        frozen = lax.stop_gradient((objective, system))
    verdict, value, steps, counts, face, trail = outcome

    status, is_empty = verdict.status, has_status(verdict.status, Status.INFEASIBLE)
    has_point = ~is_spoiled & ~is_empty & all_finite(verdict.x)
    has_point &= ~has_status(status, Status.NONFINITE) | (not is_quadratic)
    status = first_failure((is_spoiled | ~is_usable & ~is_empty, Status.NONFINITE), (True, status))
    is_measured = has_point & ~has_status(status, Status.NONFINITE)
    x, multipliers = finite_or_zero(verdict.x), finite_or_zero(verdict.multipliers)

    bounds = verdict.gap, verdict.residual
    is_rough = ~succeeded(status) if tol is None else ~succeeded(status) | (verdict.gap > tol)
    if system.is_sparse:
        # Another search would take as long to compile as the first.
        gap, residual = (jnp.where(succeeded(status), bound, jnp.inf) for bound in bounds)
    elif not settings.measures_failures:
        gap, residual = (jnp.where(is_rough, UNMEASURED, bound) for bound in bounds)
    else:
        gap, residual = control.run_if(
            is_rough & is_measured, lambda _: _measure(*frozen, x), bounds
        )
    if tol is not None:
        is_met = jnp.where(jnp.isinf(gap), residual, gap) <= tol
        is_met &= is_measured & ~has_status(status, Status.UNBOUNDED)
        status = first_failure(
            (is_met, Status.SUCCESS), (succeeded(status), Status.STALLED), (True, status)
        )

    solution = x, multipliers, finite_or_zero(value)
    x, multipliers, smooth_value = with_derivatives((objective, system), solution, face, status)
    gap, residual, multipliers = (
        jnp.where(is_measured, each, jnp.nan) for each in (gap, residual, multipliers)
    )
    value = jnp.where(
        is_measured, smooth_value + constant, jnp.where(has_point & is_usable, value, jnp.nan)
    )
    if settings.progress:
        ProgressBar().close(steps, lax.stop_gradient(value), jnp.zeros_like(gap), status)
    return Result(
        x=jnp.where(has_point, x, jnp.nan),
        value=value,
        gap=gap,
        residual=residual,
        status=status,
        steps=steps,
        counts=Counts(*counts),
        history=None if trail is None else _history(trail, steps, value, gap, counts),
        multipliers=multipliers,
    )


def _solve_quadratic(
    program: Program, start: Array, settings: Settings, is_projection: bool
) -> Outcome:
    is_warm = not settings.is_default_start and not is_projection
    verdict, steps, searches, _, face = search(
        program, start, settings.max_steps, is_warm, is_projection
    )
    value = program.value(finite_or_zero(verdict.x), finite_or_zero(verdict.multipliers))
    counts, trail = tally(gradients=searches + 1, projections=searches), None
    if settings.history_length:
        # The engine's own points are not feasible before its last, so the start stands for them.
        (objective, system), ones = program, jnp.ones_like(start)
        nearest = Program(Objective(ones, 0 * ones, start), system.hard_part())
        first = search(nearest, start, is_projection=True).verdict.x
        entry = sequential_quadratic.trail_entry(objective, system, first, tally())
        trail = jax.tree.map(lambda one: jnp.repeat(one[None], settings.history_length, 0), entry)
    return Outcome(verdict, value, jnp.minimum(steps, settings.max_steps), counts, face, trail)


def _measure(objective: Smooth, system: System, x: Array) -> tuple[Array, Array]:
    return engine_for(system).measure(system, x, objective.gradient(x))  # type: ignore[no-any-return]


def _history(trail: Trail, steps: Array, value: Array, gap: Array, counts: Array) -> History:
    is_over = jnp.arange(len(trail.value), dtype=jnp.int32) >= steps
    return History(
        jnp.where(is_over, lax.stop_gradient(value), trail.value),
        jnp.where(is_over, gap, trail.gap),
        Counts(*jnp.where(is_over[:, None], counts[None], trail.counts).T),
    )
