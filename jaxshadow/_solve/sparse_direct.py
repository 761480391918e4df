"""The default solver on a quadratic program over a sparse set, which its engine takes whole."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import sparse

from jaxshadow._linalg.sparse.matrix import Matrix
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, finite_or_zero, inner, matmul, with_value
from jaxshadow._numerics.status import Status, first_failure, has_status, succeeded
from jaxshadow._searches.interior_point import Guess
from jaxshadow._searches.interior_scaling import Program
from jaxshadow._searches.sparse import derivatives, lifting
from jaxshadow._searches.sparse.program import Kind, minimize
from jaxshadow._solve.distance import DistanceModel
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.implicit import as_function_of
from jaxshadow._solve.models import LeastSquaresModel, QuadraticModel
from jaxshadow._solve.result import Counts, Result, tally


def has_pattern(model: Any) -> bool:
    """Whether the places of the objective's entries are known when tracing."""
    if isinstance(model, DistanceModel):
        return True
    return not callable(model.matrix) and (
        not isinstance(model.matrix, sparse.BCOO) or model.pattern is not None
    )


def solve_program(
    model: Any, polytope: Any, had_nans: Array, guess: Array, settings: Settings
) -> Result:
    is_usable = _is_usable(model) & all_finite(guess)
    model = jax.tree.map(finite_or_zero, model)
    n, (program, constant, count) = len(guess), _pose(model, polytope)
    frozen, guess, tol = lax.stop_gradient((program, finite_or_zero(guess), settings.tol))
    is_warm = not settings.is_default_start and not isinstance(model, DistanceModel)
    kind = Kind.PROJECTION if isinstance(model, DistanceModel) else Kind.GENERAL
    max_steps = jnp.asarray(settings.max_steps, jnp.int32)
    answer = minimize(frozen, kind, _warm_start(frozen, guess) if is_warm else None, max_steps)

    status, (x, _, multipliers) = answer.status, answer.point
    is_empty = has_status(status, Status.INFEASIBLE)
    has_point = ~had_nans & ~is_empty & ~has_status(status, Status.NONFINITE) & all_finite(x)
    status = first_failure(
        (had_nans | ~is_usable & ~is_empty, Status.NONFINITE),
        (~succeeded(status), status),
        (tol is not None and answer.gap > tol, Status.STALLED),
    )
    is_measured = has_point & is_usable

    x, multipliers = finite_or_zero(x), finite_or_zero(multipliers)
    data = control.vary_like((program,), (answer, status))
    point = x, multipliers, derivatives.value(frozen, x)
    x, multipliers, value = as_function_of(derivatives.tangents, data, answer, point, status)
    if constant is not None:
        # The expanded square loses digits to its constant.
        own = lax.stop_gradient(x)
        paid = inner(frozen.linear[n:], own[n:])
        value = with_value(value + constant, lax.stop_gradient(model).value(own[:n]) + paid)
    multipliers = jnp.concatenate([multipliers[:count], multipliers[program.rows :]])
    return Result(
        x=jnp.where(has_point, x[:n], jnp.nan),
        value=jnp.where(is_measured, value, jnp.nan),
        gap=jnp.where(is_measured, answer.gap, jnp.nan),
        residual=jnp.where(is_measured, answer.residual, jnp.nan),
        status=status,
        steps=answer.steps,
        counts=Counts(*tally(gradients=answer.steps + 1, projections=1)),
        history=None,
        multipliers=jnp.where(is_measured, multipliers, jnp.nan),
    )


def _is_usable(model: Any) -> Array:
    is_usable = jnp.all(jnp.stack([all_finite(leaf) for leaf in jax.tree.leaves(model)]))
    if (pattern := getattr(model, "pattern", None)) is None:
        return is_usable
    # Surgery on the objective's leaves could leave its pattern behind.
    rows, columns = model.matrix.indices.T.astype(jnp.int32)
    return is_usable & jnp.all((rows == pattern.rows) & (columns == pattern.columns))


def _pose(model: Any, polytope: Any) -> tuple[Program, Array | None, int]:
    """The program, the constant that its objective lacks, and the number of the set's own rows."""
    constant = None
    if isinstance(model, DistanceModel):
        pull = model.metric.times(model.y)
        program = polytope._program(_as_matrix(model.metric.entries), -pull)
        constant = inner(model.y, pull) / 2
    elif isinstance(model, QuadraticModel):
        program = polytope._program(_as_matrix(model.matrix, model.pattern), model.linear)
    elif isinstance(model.matrix, Array) and len(model.matrix) > model.matrix.shape[1]:
        linear = -2 * matmul(model.target, model.matrix)
        program = polytope._program(_as_matrix(model.dense_hessian()), linear)
        constant = inner(model.target, model.target)
    else:
        assert isinstance(model, LeastSquaresModel)
        matrix = _as_matrix(model.matrix, model.pattern)
        zeros = jnp.zeros(matrix.shape[1], model.target.dtype)
        plain = polytope._program(zeros, zeros)
        return lifting.with_residuals(plain, matrix, model.target), None, plain.rows
    return program, constant, program.rows


def _as_matrix(matrix: Any, pattern: Any = None) -> Any:
    if pattern is not None:
        return Matrix(matrix.data, pattern)
    return matrix if matrix.ndim == 1 else Matrix.of_dense(matrix)


def _warm_start(program: Program, x: Array) -> Guess:
    """A point suggests the constraints that it meets."""
    x = program.clip(jnp.pad(x, (0, len(program.linear) - len(x))))
    values = program.values(x)
    terms = abs(program.matrices).rows_times(jnp.abs(x))
    near = tolerances.negligible(x.dtype) * jnp.pad(terms, (0, len(x)))
    is_low, is_high = values <= program.lower + near, values >= program.upper - near
    sides = jnp.where(is_high, jnp.int8(1), -is_low.astype(jnp.int8))
    return Guess(x, sides, jnp.zeros_like(values))
