"""The proofs behind each status. They read the program's own numbers, and trust no factor."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._linalg.sparse import ldl, symbolic
from jaxshadow._linalg.sparse.matrix import Matrix
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, max_norm
from jaxshadow._searches.interior_point import Guess
from jaxshadow._searches.interior_scaling import Program
from jaxshadow._searches.sparse.face import with_floor


class Residuals(NamedTuple):
    """How far a point and its multipliers are from the conditions of Karush, Kuhn and Tucker."""

    point: Guess
    """Within its bounds, and without multipliers of the wrong sign."""
    stationarity: Array
    """The gradient of the Lagrangian."""
    scales: Array
    """The size of the terms in each row."""
    forces: Array
    """The size of the terms in each entry of `stationarity`."""
    error: Array
    """The largest miss of a limit or of stationarity, over the size of its terms."""
    gap: Array
    """The error that those misses cause in the value."""
    is_resolved: Array
    """Whether the objective shows above the rounding of the terms, and the gap does not."""


def residuals(program: Program, guess: Guess) -> Residuals:
    matrices, count, dtype = program.matrices, program.rows, guess.x.dtype
    x, sides, sizes = program.clip(guess.x), guess.sides, abs(matrices)
    signs = jnp.where(program.is_equality, 0, sides).astype(dtype)

    def admissible(multipliers: Array, part: slice) -> Array:
        return jnp.where((sides[part] == 0) | (signs[part] * multipliers < 0), 0, multipliers)

    weights = admissible(guess.multipliers[:count], slice(count))
    curved = matrices.hessian_times(x)
    stationarity = curved + program.linear + matrices.combine(weights)
    on_bounds = admissible(-stationarity, slice(count, None))
    stationarity += on_bounds

    excesses = matrices.rows_times(x) - program.upper[:count]
    if program.softness is not None:
        excesses -= program.softness * weights
    misses = jnp.where(sides[:count] == 0, jnp.maximum(excesses, 0), jnp.abs(excesses))
    terms = sizes.rows_times(jnp.abs(x)) + jnp.abs(finite_or_zero(program.upper[:count]))
    slopes = sizes.hessian_times(jnp.abs(x)) + jnp.abs(program.linear)
    scales, forces = with_floor(terms), with_floor(slopes + sizes.combine(jnp.abs(weights)))
    error = max_norm(jnp.concatenate([misses / scales, stationarity / forces]))
    gap = inner(jnp.abs(weights), misses) + inner(jnp.abs(stationarity), jnp.abs(x))

    # Far along a ray, or with rows that all but cancel, rounding would excuse any point.
    worth = inner(jnp.abs(x), jnp.abs(curved) + jnp.abs(program.linear))
    rounding = tolerances.rounding(dtype) * inner(with_floor(slopes), with_floor(jnp.abs(x)))
    blur = tolerances.epsilon(dtype) * max_norm(forces)
    steepness = jnp.maximum(max_norm(jnp.abs(curved) + jnp.abs(program.linear)), 1)
    is_resolved = gap <= tolerances.acceptable(dtype) * worth + rounding
    is_resolved &= blur <= tolerances.gross(dtype) * steepness
    point = Guess(x, sides, jnp.concatenate([weights, on_bounds]))
    error = jnp.where(jnp.isfinite(error) & jnp.isfinite(gap), error, jnp.inf)
    return Residuals(point, stationarity, scales, forces, error, gap, is_resolved)


def is_optimal(found: Residuals) -> Array:
    return found.is_resolved & (found.error <= tolerances.acceptable(found.error.dtype))


def is_exact(found: Residuals) -> Array:
    return found.is_resolved & (found.error <= tolerances.accumulated(found.error.dtype))


def is_convex(program: Program, is_free: Array) -> Array:
    """Whether the Hessian is semidefinite in these entries. A saddle is stationary too."""
    (diagonal, couplings, _), dtype = program.matrices, program.linear.dtype
    if not len(couplings.pattern):
        return jnp.all((diagonal >= 0) | ~is_free)
    # An entry without curvature of its own must have no couplings either.
    sizes = jnp.where(diagonal == 0, tolerances.rounding(dtype) * couplings.row_maxima(), diagonal)
    units = jnp.where(is_free, divide(1, jnp.sqrt(jnp.abs(sizes))), 0)
    below = program.matrices.below_diagonal.scaled(units, units)
    analysis = symbolic.analyze(below.pattern, len(diagonal))
    shifted = diagonal * units * units + tolerances.gross(dtype)
    return jnp.all(ldl.factorize(analysis, shifted, below.entries).pivots > 0)


def is_inside(program: Program, found: Residuals) -> Array:
    """Whether a point of a program with soft rows meets them as hard ones."""
    count, values = program.rows, program.matrices.rows_times(found.point.x)
    misses = jnp.maximum(values - program.upper[:count], program.lower[:count] - values)
    return jnp.all(misses <= tolerances.negligible(values.dtype) * found.scales)


def proves_empty(program: Program, found: Residuals) -> Array:
    """Farkas's lemma: the rows' weighted sum vanishes, or bounds take it up, but not its limit.

    Each column must cancel to its own rounding, so the proof holds at any distance, in any units.
    """
    count, rows = program.rows, program.matrices.rows

    def proves(weights: Array) -> Array:
        remainder = _beyond_rounding(rows.T, weights)
        sides = jnp.sign(jnp.concatenate([weights, -remainder]))
        terms = jnp.concatenate([weights, -remainder]) * program.limits(sides)
        # What a solution would be forgiven is no contradiction.
        size = jnp.sum(jnp.abs(terms)) + inner(jnp.abs(weights), found.scales)
        return jnp.sum(terms) < -tolerances.negligible(terms.dtype) * size

    return _without_the_slightest(proves, found.point.multipliers[:count])


def proves_unbounded(program: Program, direction: Array) -> Array:
    """Whether no limit ever blocks a direction, along which the objective falls and is straight."""
    matrices = program.matrices

    def proves(direction: Array) -> Array:
        rates = jnp.concatenate([_beyond_rounding(matrices.rows, direction), direction])
        is_blocked = jnp.isfinite(program.limits(jnp.sign(rates))) & (rates != 0)
        bend = _beyond_rounding(matrices.couplings, direction, matrices.diagonal * direction)
        terms = program.linear * direction
        falls = jnp.sum(terms) < -tolerances.negligible(terms.dtype) * jnp.sum(jnp.abs(terms))
        return falls & ~jnp.any(is_blocked) & jnp.all(bend == 0)

    return _without_the_slightest(proves, direction)


def _without_the_slightest(proves: Callable[[Array], Array], vector: Array) -> Array:
    """Whether a vector proves its case, once the entries that may be noise are taken as 0."""
    dtype, unit = vector.dtype, divide(vector, max_norm(vector))

    def attempt(_: None, share: Array) -> tuple[None, Array]:
        return None, proves(jnp.where(jnp.abs(unit) > share, unit, 0))

    shares = [tolerances.rounding(dtype), tolerances.negligible(dtype), tolerances.gross(dtype)]
    return jnp.any(control.scan(attempt, None, jnp.asarray(shares, dtype))[1])


def _beyond_rounding(matrix: Matrix, vector: Array, more: Array | int = 0) -> Array:
    """The product with a vector whose largest entry is 1, but 0 where that is only its rounding."""
    dtype, product = vector.dtype, matrix.times(vector) + more
    terms = abs(matrix).times(jnp.abs(vector)) + jnp.abs(more)
    entries = abs(matrix).times((vector != 0).astype(dtype)) + jnp.abs(more)
    noise = jnp.minimum(
        2 * tolerances.rounding(dtype) * entries, tolerances.negligible(dtype) * terms
    )
    return jnp.where(jnp.abs(product) <= noise, 0, product)
