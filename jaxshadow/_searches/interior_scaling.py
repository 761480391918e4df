"""A quadratic program in units where its rows, columns, solution and gradient are of order 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import count, divide, finite_or_zero, matmul, max_norm
from jaxshadow._searches.dense.system import System

_SWEEPS = 6


class Program(NamedTuple):
    """Minimize x'·hessian·x/2 + linear'x, with `sides(x) ≤ limits` and `equalities·x = targets`."""

    hessian: Array
    linear: Array
    inequalities: Array
    limits: Array
    """For the inequalities, then the lower bounds, then the upper bounds; 0 where infinite."""
    is_limited: Array
    equalities: Array
    targets: Array
    gram: Array
    """Of the equalities' columns."""

    def sides(self, x: Array) -> Array:
        return jnp.concatenate([matmul(self.inequalities, x), -x, x])

    def split(self, values: Array) -> list[Array]:
        """One number for each limit, as those of the rows, the lower and the upper bounds."""
        rows = len(self.inequalities)
        return jnp.split(values, [rows, rows + len(self.linear)])

    def force(self, prices: Array, multipliers: Array) -> Array:
        """The constraints' normals, weighted: `prices` for equalities, `multipliers` for limits."""
        rows, lower, upper = self.split(multipliers)
        return matmul(prices, self.equalities) + matmul(rows, self.inequalities) - lower + upper


def equilibrate(hessian: Array, linear: Array, system: System) -> tuple[Program, Array, Array]:
    """The scaled program, and the units of its variables and multipliers. The sweeps are Ruiz's."""
    matrix, first, last = system.rows, system.equalities, len(system.rows)

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        entries = jnp.abs(matrix) * jnp.outer(rows, columns)
        curvatures = jnp.max(jnp.abs(hessian) * jnp.outer(columns, columns), axis=0)
        widths = jnp.maximum(entries.max(axis=0, initial=0), divide(curvatures, curvatures.max()))
        return (
            divide(rows, jnp.sqrt(entries.max(axis=1)), rows),
            divide(columns, jnp.sqrt(widths), columns),
        )

    ones = jnp.ones(len(matrix), linear.dtype), jnp.ones_like(linear)
    rows, columns = control.fori_loop(0, _SWEEPS, sweep, ones)
    equalities, inequalities = jnp.split(matrix * jnp.outer(rows, columns), [first])
    targets, sides = jnp.split(rows * system.upper[:last], [first])
    lower, upper = (
        (system.lower[last:], system.upper[last:]) if system.has_bounds else (-jnp.inf, jnp.inf)
    )
    limits, targets = (
        jnp.concatenate([sides, -lower / columns, upper / columns]),
        finite_or_zero(targets),
    )
    is_limited, limits = jnp.isfinite(limits), finite_or_zero(limits)
    hessian, linear = hessian * jnp.outer(columns, columns), linear * columns
    curvature = jnp.mean(jnp.max(jnp.abs(hessian), axis=0))

    # The solution is at least as large as the constraints that 0 breaks. Beyond that, it is
    # likely to reach a typical limit, unless the curvature stops it first.
    logarithms = jnp.log(jnp.where(limits == 0, 1, jnp.abs(limits)))
    nonzero = count(limits != 0, linear.dtype)
    typical = jnp.exp(divide(jnp.sum(logarithms), nonzero, jnp.inf))
    reach = max_norm(jnp.where(linear == 0, 0, linear / jnp.diagonal(hessian)))
    likely = jnp.minimum(typical, reach)
    likely = jnp.where(likely < jnp.inf, likely, divide(max_norm(linear), curvature))
    size = jnp.maximum(jnp.maximum(max_norm(targets), max_norm(jnp.minimum(limits, 0))), likely)
    size = jnp.where(size > 0, size, 1)
    steepness = jnp.maximum(max_norm(linear), size * curvature)
    program = Program(
        hessian=hessian * divide(size, steepness),
        linear=divide(linear, steepness),
        inequalities=inequalities,
        limits=limits / size,
        is_limited=is_limited,
        equalities=equalities,
        targets=targets / size,
        gram=matmul(equalities.T, equalities),
    )
    factors = jnp.concatenate([rows, 1 / columns]) if system.has_bounds else rows
    return program, size * columns, steepness * factors
