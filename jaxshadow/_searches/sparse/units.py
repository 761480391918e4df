"""Units for a sparse program that do not depend on those it was written in."""

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import count, divide, finite_or_zero, select
from jaxshadow._searches.interior_scaling import Program, Scales, equilibrate

_SWEEPS = 12
_SAY = (
    0.05  # That of a limit, a cost or a curvature, beside a row's entry. They hold more outliers.
)


def choose(given: Program, is_balanced: Array | bool) -> Scales:
    """Ruiz's scaling depends on its start: balanced units, or else those of the Hessian."""
    start = _by_curvature(given)
    if is_balanced is not False:
        start = select(is_balanced, _balance(given), start)
    return equilibrate(given, start)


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
