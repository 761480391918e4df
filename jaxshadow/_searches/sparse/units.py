"""Units for a sparse program that do not depend on those it was written in."""

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import count, divide, finite_or_zero, max_norm, select
from jaxshadow._searches.interior_scaling import Program, Scales, equilibrate

_SWEEPS = 12
# The weight of a limit, a cost or a curvature, beside a row's entry. They hold more outliers.
_SAY = 0.05


def choose(given: Program, is_balanced: Array | bool) -> Scales:
    return equilibrate(given, _start(given, is_balanced))


def choose_nearby(given: Program, is_balanced: Array, drops: Array) -> tuple[Scales, Array]:
    """Also, for each lower and upper limit, whether it is left out as too far to matter.

    People write 1e9 or 1e20 for no limit, and interior points would start halfway there.
    """
    rows, columns = start = _start(given, is_balanced)
    distances = jnp.stack([-given.lower, given.upper]) * jnp.concatenate([rows, 1 / columns])[None]
    logarithms = jnp.log(jnp.where(distances > 0, distances, 1))

    def mean(counts: Array) -> Array:
        return divide(jnp.sum(logarithms, where=counts), count(counts, rows.dtype), jnp.inf)

    is_limited = (distances > 0) & (distances < jnp.inf)
    typical = jnp.exp(mean(is_limited & (logarithms <= mean(is_limited) + 1)))
    curvatures = given.matrices.diagonal * columns
    reach = max_norm(jnp.where(given.linear == 0, 0, given.linear / curvatures))
    size = jnp.maximum(-jnp.min(distances), jnp.where(reach < jnp.inf, reach, typical))
    is_far = drops & is_limited & (tolerances.gross(rows.dtype) * distances > size)
    return equilibrate(without(given, is_far), start), is_far


def without(program: Program, is_far: Array) -> Program:
    lower = jnp.where(is_far[0], -jnp.inf, program.lower)
    return program._replace(lower=lower, upper=jnp.where(is_far[1], jnp.inf, program.upper))


def _start(given: Program, is_balanced: Array | bool) -> tuple[Array, Array]:
    """Ruiz's scaling depends on its start: balanced units, or else those of the Hessian."""
    start = _by_curvature(given)
    return start if is_balanced is False else select(is_balanced, _balance(given), start)


def _by_curvature(given: Program) -> tuple[Array, Array]:
    """Factors on the rows and the columns. A variable without curvature keeps the user's unit."""
    diagonal, rows = jnp.abs(given.matrices.diagonal), given.matrices.rows
    logarithms = jnp.log(jnp.where(diagonal > 0, diagonal, 1))
    typical = divide(jnp.sum(logarithms), count(diagonal > 0, diagonal.dtype))
    columns = jnp.where(diagonal > 0, jnp.exp((typical - logarithms) / 2), 1)
    lengths = rows.with_entries(rows.entries * rows.by_column(columns)).row_maxima()
    return divide(1, lengths, 1), columns


def _balance(given: Program) -> tuple[Array, Array]:
    """Factors that bring all numbers near 1 in the least squares of logarithms (Curtis, Reid)."""
    matrix, first, dtype = given.matrices.rows, given.rows, given.linear.dtype

    def measured(numbers: Array, say: float) -> tuple[Array, Array]:
        sizes = jnp.abs(finite_or_zero(numbers))
        return say * (sizes > 0).astype(dtype), jnp.log(jnp.where(sizes > 0, sizes, 1))

    has_entry, entries = measured(matrix.entries, 1)
    has_curvature, curvatures = measured(given.matrices.diagonal, _SAY)
    (has_cost, costs), (has_side, sides), (has_lower, lower), (has_upper, upper) = (
        measured(numbers, _SAY)
        for numbers in (given.linear, given.upper[:first], given.lower[first:], given.upper[first:])
    )
    in_row = matrix.row_sums(has_entry) + has_side
    in_column = matrix.column_sums(has_entry) + has_cost + has_curvature + has_lower + has_upper

    def sweep(_: Array, logarithms: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = logarithms[1]
        total = matrix.row_sums(has_entry * (entries + matrix.by_column(columns)))
        rows = -divide(total + has_side * sides, in_row)
        total = has_cost * (costs + columns) + has_curvature * (curvatures + 2 * columns) / 4
        weight = -divide(jnp.sum(total), jnp.sum(has_cost + has_curvature / 4))
        total = matrix.column_sums(has_entry * (entries + matrix.by_row(rows)))
        total += has_cost * (costs + weight) + has_curvature * (curvatures + weight) / 2
        return rows, -divide(total - has_lower * lower - has_upper * upper, in_column)

    start = jnp.zeros_like(sides), jnp.zeros_like(costs)
    rows, columns = control.fori_loop(0, _SWEEPS, sweep, start)
    return jnp.exp(rows), jnp.exp(columns)
