"""A solve by steps: its start, the driver's run, and the result."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics.algebra import all_finite, finite_or_zero
from jaxshadow._numerics.status import Status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._solve.derivative import with_derivatives
from jaxshadow._solve.driver import Log, Settings, drive
from jaxshadow._solve.models import Model
from jaxshadow._solve.orthants import Orthant
from jaxshadow._solve.result import Counts, History, Result
from jaxshadow._solve.solver import AbstractSolver, Position, Problem
from jaxshadow._solve.start import default_start, start_from


def iterate(
    model: Model,
    prepared: AbstractPolytope,
    had_nans: Array,
    guess: Array,
    solver: AbstractSolver,
    settings: Settings,
) -> Result:
    """`run_steps`, with derivatives attached to its answer."""
    result, end = run_steps(model, prepared, had_nans, guess, solver, settings)
    outcome = result.x, result.value, end.face, result.status
    x, value = with_derivatives((model, prepared), outcome)
    return result._replace(x=x, value=value)


def run_steps(
    model: Model,
    prepared: AbstractPolytope,
    had_nans: Array,
    guess: Array,
    solver: AbstractSolver,
    settings: Settings,
    orthant: Orthant | None = None,
) -> tuple[Result, Position]:
    """Run the driver from a first point. The model and the set are those of any `orthant`."""
    frozen_model, frozen_set, guess, solver, tol = lax.stop_gradient(
        (model, prepared, guess, solver, settings.tol)
    )
    is_usable = all_finite(guess)
    guess = finite_or_zero(guess)
    if settings.is_default_start:
        start, face, landed = default_start(frozen_model, frozen_set, guess, solver.adapts)
    else:
        start, face, landed = start_from(frozen_model, frozen_set, guess)
    has_point = succeeded(landed) & ~had_nans
    status = first_failure(
        (had_nans, Status.NONFINITE), (~succeeded(landed), landed), (~is_usable, Status.NONFINITE)
    )

    problem = Problem(frozen_model, frozen_set, start, orthant)
    run = drive(problem, solver, settings._replace(tol=tol), face, status)

    x, value, _ = run.position.sample
    x, value = (jnp.where(has_point, number, jnp.nan) for number in (x, value))
    gap, residual = (
        jnp.where(has_point & start.is_finite, bound, jnp.nan)
        for bound in (run.position.gap, run.residual)
    )
    result = Result(
        x=x,
        value=value,
        gap=gap,
        residual=residual,
        status=run.status,
        steps=run.steps,
        counts=Counts(*run.counts),
        history=None if run.log is None else _history(run.log, run.steps),
    )
    return result, run.position


def _history(log: Log, steps: Array) -> History:
    rows = jnp.minimum(jnp.arange(len(log.value), dtype=jnp.int32), steps)
    return History(log.value[rows], log.gap[rows], Counts(*log.counts[rows].T))
