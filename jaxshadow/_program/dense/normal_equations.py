"""The interior-point method on a dense program, whose Newton systems reduce to order n."""

import jax.numpy as jnp
from jax import Array

from jaxshadow._linalg.cholesky import cholesky, solve_factored
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import matmul
from jaxshadow._numerics.record import Record, static
from jaxshadow._program.interior import search as interior_point
from jaxshadow._program.interior.form import StandardForm, equilibrate
from jaxshadow._program.interior.search import Guess
from jaxshadow._program.system import System


def by_interior_points(hessian: Array, linear: Array, system: System) -> tuple[Guess, Array]:
    """The minimizer of x'·hessian·x/2 + linear'x, its active sides, and whether it was found."""
    hessian = jnp.diag(hessian) if hessian.ndim == 1 else hessian
    count = len(system.lower)
    free = jnp.full(len(system.rows) + len(linear) - count, jnp.inf, linear.dtype)
    limits = jnp.concatenate([system.lower, -free]), jnp.concatenate([system.upper, free])
    given = StandardForm(
        _Matrices(hessian, system.rows, None, None, system.equalities), linear, *limits
    )
    scales = equilibrate(given)
    rough = tolerances.gross(linear.dtype)
    found, error, *_ = interior_point.minimize(scales.apply(given), first_regularization=rough)
    x, sides, multipliers = found
    multipliers *= scales.factors / scales.weight
    guess = Guess(x * scales.units, sides[:count].astype(jnp.int32), multipliers[:count])
    return guess, error <= rough


class _Matrices(Record):
    hessian: Array
    rows: Array
    gram: Array | None
    """Of the equalities' columns. All equalities have one weight in a Newton system."""
    columns: Array | None
    """The other rows, transposed once for all steps."""
    equalities: int = static()

    def hessian_times(self, x: Array) -> Array:
        return matmul(self.hessian, x)

    def rows_times(self, x: Array) -> Array:
        return matmul(self.rows, x)

    def combine(self, weights: Array) -> Array:
        return matmul(weights, self.rows)

    def hessian_diagonal(self) -> Array:
        return jnp.diagonal(self.hessian)

    def maxima(self) -> tuple[Array, Array, Array]:
        sizes = jnp.abs(self.rows)
        return sizes.max(axis=1), sizes.max(axis=0), jnp.abs(self.hessian).max(axis=1)

    def scaled(self, rows: Array, columns: Array, weight: Array | int) -> "_Matrices":
        hessian = self.hessian * jnp.outer(weight * columns, columns)
        matrix = self.rows * jnp.outer(rows, columns)
        first, others = jnp.split(matrix, [self.equalities])
        return _Matrices(hessian, matrix, matmul(first.T, first), others.T, self.equalities)

    def factorize(self, primal: Array, dual: Array, failures: Array) -> tuple[Array, Array]:
        assert self.gram is not None and self.columns is not None
        weights, first, dtype = 1 / dual, self.equalities, primal.dtype
        normal = self.hessian + self.gram * jnp.max(weights[:first], initial=0)
        normal += matmul(self.columns * weights[None, first:], self.rows[first:])
        # Inflating the diagonal outweighs the rounding in each row. Refinement takes it out again.
        inflation = tolerances.epsilon(dtype) * (4 ** jnp.minimum(failures, 3).astype(dtype) - 1)
        is_diagonal = jnp.eye(len(primal), dtype=bool)
        normal = jnp.where(is_diagonal, (1 + inflation) * (normal + primal[None, :]), normal)
        return cholesky(normal), weights

    def solve(self, factor: tuple[Array, Array], top: Array, bottom: Array) -> tuple[Array, Array]:
        root, weights = factor
        x = solve_factored(root, top + self.combine(weights * bottom))
        return x, weights * (self.rows_times(x) - bottom)
