"""The default solver on a quadratic program: Trace-Opt steps in the Hessian's metric.

The dense engine takes the program whole. The point, its certificate and its derivatives all come
from the engine's last face and factor, so the compiled program holds the search once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, finite_or_zero, inner, matmul, max_norm
from jaxshadow._numerics.sequential import sequential
from jaxshadow._numerics.status import Status, first_failure, has_status, succeeded
from jaxshadow._searches.dense import program, quadratic
from jaxshadow._searches.dense.objectives import Objective, QuadraticForm, SumOfSquares
from jaxshadow._searches.dense.problem import Problem
from jaxshadow._searches.dense.quadratic import Answer
from jaxshadow._searches.dense.reduction import reduce
from jaxshadow._searches.dense.system import System, normalize
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._solve import sparse_direct
from jaxshadow._solve.distance import DistanceModel
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.implicit import as_function_of
from jaxshadow._solve.models import LeastSquaresModel, Model, QuadraticModel
from jaxshadow._solve.result import Counts, Result, tally
from jaxshadow._solve.solver import AbstractSolver
from jaxshadow._solve.solvers.shadow_cg import ShadowCG


def applies(
    model: Model, polytope: AbstractPolytope, solver: AbstractSolver, settings: Settings
) -> bool:
    """Whether a solve is one for an engine. A record of each step needs the driver."""
    is_default = isinstance(solver, ShadowCG) and solver.accelerate
    is_watched = settings.progress or settings.history_length > 0
    has_matrix = isinstance(model, QuadraticModel | DistanceModel) or (
        isinstance(model, LeastSquaresModel) and not callable(model.matrix)
    )
    is_dense = polytope.solves_quadratics and polytope._dense_constraints is not None
    is_sparse = has_matrix and polytope._is_sparse and sparse_direct.has_pattern(model)
    return is_default and not is_watched and has_matrix and (is_dense or is_sparse)


def solve_program(
    model: Model, polytope: AbstractPolytope, had_nans: Array, guess: Array, settings: Settings
) -> Result:
    given, objective = polytope._dense_constraints, _objective(model)
    assert given is not None
    leaves = jax.tree.leaves((objective, guess))
    is_usable = jnp.all(jnp.stack([all_finite(leaf) for leaf in leaves]))
    objective, guess = jax.tree.map(finite_or_zero, (objective, guess))
    frozen, frozen_rows, start, tol = lax.stop_gradient((objective, given, guess, settings.tol))
    is_warm = not settings.is_default_start and not isinstance(model, DistanceModel)
    max_steps = jnp.asarray(settings.max_steps, jnp.int32)
    answer = quadratic.minimize(frozen, frozen_rows, start, is_warm, max_steps)
    _, scales, (*_, passes, steps, status) = answer

    is_empty = has_status(status, Status.INFEASIBLE)
    has_point = ~had_nans & ~is_empty & ~has_status(status, Status.NONFINITE) & all_finite(answer.x)
    status = first_failure((had_nans | ~is_usable & ~is_empty, Status.NONFINITE), (True, status))
    is_measured = has_point & is_usable

    bounds = _bounds_by_multipliers(answer)
    is_rough = ~succeeded(status) if tol is None else ~succeeded(status) | (bounds.gap > tol)
    bounds = control.run_if(
        is_rough & is_measured, lambda _: _bounds_by_search(frozen, frozen_rows, answer.x), bounds
    )
    if tol is not None:
        is_met = jnp.where(jnp.isinf(bounds.gap), bounds.residual, bounds.gap) <= tol
        is_met &= is_measured & ~has_status(status, Status.UNBOUNDED)
        status = first_failure(
            (is_met, Status.SUCCESS), (succeeded(status), Status.STALLED), (True, status)
        )

    data = control.vary_like((objective, given), (answer, status))
    z, multipliers = map(finite_or_zero, (answer.solution.x, answer.solution.multipliers))
    point = z, multipliers, answer.problem.value(z, multipliers)
    z, multipliers, value = as_function_of(quadratic.tangents, data, answer, point, status)
    steps = jnp.minimum(steps, max_steps)
    return Result(
        x=jnp.where(has_point, z * scales.units, jnp.nan),
        value=jnp.where(is_measured, value, jnp.nan),
        gap=jnp.where(is_measured, bounds.gap, jnp.nan),
        residual=jnp.where(is_measured, bounds.residual, jnp.nan),
        status=status,
        steps=steps,
        counts=Counts(*tally(gradients=passes + 1, projections=passes, shadow_steps=steps)),
        history=None,
        multipliers=jnp.where(is_measured, multipliers * scales.factors, jnp.nan),
    )


def _objective(model: Any) -> Objective:
    if isinstance(model, DistanceModel):
        return QuadraticForm(model.metric.entries, jnp.zeros_like(model.y), model.y)
    matrix = model.matrix
    if isinstance(model, LeastSquaresModel):
        return SumOfSquares(
            matrix.todense() if hasattr(matrix, "todense") else matrix, model.target
        )
    is_diagonal = not callable(matrix) and matrix.ndim == 1
    return QuadraticForm(matrix if is_diagonal else model.dense_hessian(), model.linear)


class _Bounds(NamedTuple):
    gap: Array
    residual: Array


def _bounds_by_multipliers(answer: Answer) -> _Bounds:
    """At a solution, the multipliers bound the gap and the residual, to rounding."""
    problem, scales, (z, _, multipliers, stationarity, *_) = answer
    slack = problem.system.limits(multipliers) - problem.system.values(z)
    slack = jnp.where(problem.system.is_capped(multipliers), jnp.maximum(slack, 0), slack)
    gap = matmul(jnp.abs(multipliers), jnp.abs(slack)) + matmul(jnp.abs(stationarity), jnp.abs(z))
    return _Bounds(gap, max_norm(stationarity / scales.units))


@sequential
def _bounds_by_search(objective: Objective, given: System, x: Array) -> _Bounds:
    """The gap and the residual anywhere: a projection, then a linear program, in one loop."""
    system, _, _ = normalize(given)
    reduction, gradient = reduce(system), objective.gradient(x)

    def search(held: Any, curvature: Array) -> tuple[Any, tuple[Array, Array]]:
        objective = QuadraticForm(curvature, gradient, x)
        found = program.minimize(Problem(objective, system, reduction, curvature == 0), x, held)
        return found.held, (found.x, succeeded(found.status))

    curvatures = jnp.asarray([1, 0], x.dtype)
    _, ((nearest, best), is_found) = control.scan(search, reduction.guess(system), curvatures)
    gap = inner(gradient, x - best) + system.penalty(x, True) - system.penalty(best, True)
    # A smaller gap than the rounding in the gradient causes would be luck.
    noise = tolerances.epsilon(x.dtype) / 4 * inner(jnp.abs(gradient), jnp.abs(x - best))
    gap = jnp.where(is_found[1], jnp.maximum(gap, noise), jnp.inf)
    return _Bounds(gap, jnp.where(is_found[0], max_norm(x - nearest), jnp.inf))
