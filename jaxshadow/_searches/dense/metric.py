"""Units for the variables, and a factor of the Hessian in them, to take steps in.

A definite Hessian is the metric, in units that bring its diagonal near 1. Any other gets units
that balance it with the constraints, and a multiple of the identity, which makes each step a
proximal one. Neither the linear part nor a right-hand side has a say, so a batch can share this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import inverse_cholesky
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import finite_or_zero, matmul, max_norm, power_of_two
from jaxshadow._numerics.reductions import maximum, sums_along
from jaxshadow._searches.dense.objectives import Objective, diagonal_of

_SLIGHT_WEIGHT = 2**-6
_SWEEPS = 16
# Beyond this the search would see angles between rows at too small a share of their size.
_WORST_CONDITION = 1e10
_SHIFT_GROWTH = 32
_FEWEST_TO_TEST_FOR_A_DIAGONAL = 64


class Metric(NamedTuple):
    units: Array
    root: Array
    """R, or its diagonal, with R'R the metric's inverse."""
    condition: Array
    """A bound on the norm of the Hessian's inverse; inf if the metric is not the Hessian."""
    is_linear: Array


class _Attempt(NamedTuple):
    units: Array
    shift: Array
    """-1 before the first attempt, which has none."""
    root: Array
    condition: Array


def factor(objective: Objective, rows: Array, is_cautious: Array) -> Metric:
    """If `is_cautious`, the constraints alone set the units, and there is always a shift."""
    natural = objective.natural_units()
    hessian = objective.in_units(natural).dense_hessian()
    n, dtype, is_linear = len(hessian), hessian.dtype, jnp.all(hessian == 0)
    one = jnp.ones((), dtype)
    least_shift = jnp.where(is_linear, one, tolerances.half_precision(dtype))
    weight = jnp.where(is_cautious, _SLIGHT_WEIGHT, one)
    worst = min(1 / tolerances.accumulated(dtype), _WORST_CONDITION)

    def is_refused(last: _Attempt) -> Array:
        # The shift must also outweigh any negative curvature.
        limit = jnp.where(last.shift > 0, 2 * n / last.shift, worst)
        return ~(last.condition <= limit) & (last.shift < _SHIFT_GROWTH**2 * n)

    def attempt(last: _Attempt) -> _Attempt:
        units = control.run_if(
            last.shift == 0, lambda _: _balance(hessian, rows, natural, weight), last.units
        )
        shift = jnp.where(last.shift < 0, 0, jnp.maximum(_SHIFT_GROWTH * last.shift, least_shift))
        if hessian.ndim == 1:
            root = lax.rsqrt(jnp.where(shift > 0, jnp.abs(hessian), hessian) * units**2 + shift)
        else:
            shifted = hessian * jnp.outer(units, units) + shift * jnp.eye(n, dtype=dtype)
            root = _inverse_root(shifted)
        return _Attempt(units, shift, root, matmul(root.ravel(), root.ravel()))

    diagonal = diagonal_of(hessian)
    shift = jnp.where(is_cautious | maximum(diagonal <= 0), 0, -one)
    untried = _Attempt(jnp.ones_like(natural), shift, hessian, one * jnp.inf)
    units, shift, root, condition = control.while_loop(is_refused, attempt, untried)
    condition = jnp.where(shift > 0, jnp.inf, condition)
    return Metric(natural * units, finite_or_zero(root), condition, is_linear)


def _inverse_root(matrix: Array) -> Array:
    if len(matrix) < _FEWEST_TO_TEST_FOR_A_DIAGONAL:
        return inverse_cholesky(matrix)
    is_coupled = jnp.any((matrix != 0) & ~jnp.eye(len(matrix), dtype=bool))
    root = jnp.diag(lax.rsqrt(diagonal_of(matrix)))
    return control.run_if(is_coupled, lambda _: inverse_cholesky(matrix), root)


def balanced_units(rows: Array) -> Array:
    """Units for the variables in which the entries of the rows have like sizes."""
    ones = jnp.ones_like(rows[0])
    return _balance(0 * ones, rows, ones, ones[0])


def _balance(hessian: Array, rows: Array, natural: Array, weight: Array) -> Array:
    """Factors for the natural units, with which the entries of rows and diagonal are nearest to 1.

    It is the scaling of Curtis and Reid, by least squares on the logarithms. Unlike a balance of
    maxima, that has one answer whatever the units that it starts from.
    """
    dtype, sizes = hessian.dtype, jnp.abs(finite_or_zero(rows))
    largest = jnp.max(sizes, axis=1, keepdims=True)
    relative = sizes / jnp.where(largest > 0, largest, 1)
    # What is rounding beside both its row and its column would drag the means.
    counts = relative > tolerances.accumulated(dtype) * jnp.max(relative, axis=0, keepdims=True)
    logarithms = jnp.log(jnp.where(counts, sizes * natural[None, :], 1))
    pattern = counts.astype(dtype)
    curved = jnp.where(diagonal_of(hessian) != 0, weight, 0)
    row_sums, row_counts = sums_along(1, logarithms, pattern)
    column_sums, column_counts = sums_along(0, logarithms, pattern)

    def sweep(_: Array, exponents: Array) -> Array:
        row_means = (row_sums + matmul(pattern, exponents)) / jnp.maximum(row_counts, 1)
        level = matmul(curved, exponents) / jnp.maximum(jnp.sum(curved), weight)
        totals = matmul(row_means, pattern) - column_sums + curved * level
        return totals / jnp.maximum(column_counts + curved, weight)

    units = jnp.exp(control.fori_loop(0, _SWEEPS, sweep, -jnp.log(natural)))
    largest = max_norm(hessian * (units**2 if hessian.ndim == 1 else jnp.outer(units, units)))
    return power_of_two(units * lax.rsqrt(jnp.where(largest == 0, 1, largest)))
