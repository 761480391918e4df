"""The right-hand side of the shadow flow: the shadow, in the Euclidean metric or a mirror map's.

In a metric H it is the d in the tangent cone that minimizes ⟨gradient, d⟩ + d'Hd/2. Only products
with H are used. A barrier such as the entropy makes H as ill-conditioned as the point's entries
are unequal, so its diagonal is inverted exactly, and tiny entries keep their relative accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._geometry.metric_shadow import ConeProgram, FaceMinimum, minimize_on_cone
from jaxshadow._linalg.conjugate_gradients import solve_semidefinite
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    max_norm,
    probe,
)
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._sets.base import AbstractPolytope, Face

_BLOCK_ENTRIES = 2**20  # Of a coupled Hessian's columns, formed together.


class Velocity(NamedTuple):
    direction: Array
    noise: Array
    """The rounding error in each entry of the direction."""
    mobility: Array
    """How readily each entry moves, from 0 to 1: its errors count in inverse proportion."""
    guess: Array
    """What the next call should start its search from."""
    status: Array


def euclidean_velocity(polytope: AbstractPolytope, corner: Array, gradient: Array) -> Velocity:
    """The projection of `-gradient` onto the tangent cone at `corner`."""
    descent = -finite_or_zero(gradient)
    direction, face, status = polytope.onto_cone(corner, descent, jnp.zeros((), descent.dtype))
    return Velocity(
        # The second pass leaves an error across the face that is small beside the direction.
        direction=polytope.along_face(face, direction),
        noise=tolerances.rounding(descent.dtype) * jnp.abs(descent),
        mobility=jnp.ones_like(descent),
        guess=descent,
        status=first_failure((~all_finite(gradient), Status.NONFINITE), (True, status)),
    )


class MirrorMetric(NamedTuple):
    """A Hessian, divided by `unit` so that the least entry of its diagonal is 1."""

    times: Callable[[Array], Array]
    unit: Array
    mobility: Array
    """The diagonal's inverse: 0 for an entry that a barrier has pinned to its bound."""
    is_valid: Array

    @classmethod
    def of(
        cls, mirror_map: Callable[[Array], Array], polytope: AbstractPolytope, x: Array
    ) -> "MirrorMetric":
        linear = jax.linearize(jax.grad(mirror_map), x)[1]

        def hessian_times(v: Array) -> Array:
            return linear(control.vary_like(v, x))

        diagonal = _diagonal(hessian_times, x)
        reach = tolerances.accumulated(x.dtype) * max_norm(x)
        at_edge = jnp.abs(x) <= reach
        at_edge |= (polytope.clip(x + reach) < x + reach) | (polytope.clip(x - reach) > x - reach)
        is_regular = jnp.isfinite(diagonal) & (diagonal > 0)
        is_valid = jnp.all(is_regular | (at_edge & ~jnp.isfinite(diagonal)))
        unit = jnp.min(jnp.where(is_regular, diagonal, tolerances.huge(x.dtype)))
        mobility = divide(unit, jnp.where(is_regular, diagonal, 0))
        mobility = jnp.where(mobility > 1 / tolerances.huge(x.dtype), mobility, 0)
        return cls(
            lambda v: jnp.where(mobility > 0, hessian_times(v), 0) / unit, unit, mobility, is_valid
        )


def _diagonal(times: Callable[[Array], Array], x: Array) -> Array:
    """Two products show the diagonal of a separable map. Any other takes one for each entry."""
    sums, test = times(jnp.ones_like(x)), probe(x)
    mismatch = jnp.abs(times(test) - sums * test)
    is_coupled = jnp.any(mismatch > tolerances.accumulated(x.dtype) * jnp.abs(sums))
    block = max(min(x.size, _BLOCK_ENTRIES // max(x.size, 1)), 1)
    positions = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape)

    def column(position: Array) -> Array:
        is_chosen = positions == position
        return jnp.where(is_chosen, times(is_chosen.astype(x.dtype)), 0)

    def fill(index: Array, diagonal: Array) -> Array:
        columns = jax.vmap(column)(index * block + jnp.arange(block, dtype=jnp.int32))
        return jnp.where(positions // block == index, jnp.sum(columns, axis=0), diagonal)

    blocks = jnp.where(is_coupled, jnp.int32(-(-x.size // block)), 0)
    return control.fori_loop(jnp.int32(0), blocks, fill, sums)


def metric_velocity(
    polytope: AbstractPolytope, corner: Array, gradient: Array, metric: MirrorMetric, guess: Array
) -> Velocity:
    """The shadow in a metric, on the tangent cone at `corner`."""
    dtype, size = corner.dtype, max_norm(finite_or_zero(gradient))
    is_usable = all_finite(gradient) & metric.is_valid
    descent = jnp.where(is_usable, divide(-finite_or_zero(gradient), size), 0)
    # The trace bounds the norm. Beside a barrier it is so large that the gradient would be lost.
    trace = jnp.sum(divide(1.0, metric.mobility))
    program = ConeProgram(
        polytope=polytope,
        x=_clear_of_barriers(polytope, corner, metric.mobility),
        slack=jnp.zeros((), dtype),
        descent=descent,
        times=metric.times,
        minimize_on=lambda face: _minimize_on_face(polytope, face, descent, metric),
        search_length=jnp.maximum(1 / (1 + trace), tolerances.gross(dtype)),
    )
    found = minimize_on_cone(program, guess)
    return Velocity(
        direction=found.minimum.direction * (size / metric.unit),
        noise=found.minimum.noise * (size / metric.unit),
        mobility=metric.mobility,
        guess=found.target,
        status=first_failure((~is_usable, Status.NONFINITE), (True, found.status)),
    )


def _clear_of_barriers(polytope: AbstractPolytope, x: Array, mobility: Array) -> Array:
    """Move entries off the bounds that they only approach, lest those count as active."""
    reach = 4 * tolerances.accumulated(x.dtype) * max_norm(x)
    above, below = polytope.clip(x + reach), polytope.clip(x - reach)
    is_repelled = (mobility < tolerances.half_precision(x.dtype)) & (below < x) & (x < above)
    return jnp.where(is_repelled | (mobility == 0), above / 2 + below / 2, x)


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    error: Array
    first_error: Array
    noise: Array
    steps: Array
    is_done: Array


def _minimize_on_face(
    polytope: AbstractPolytope, face: Face, descent: Array, metric: MirrorMetric
) -> FaceMinimum:
    """Conjugate gradients, preconditioned by the same problem for the metric's diagonal."""
    dtype = descent.dtype
    is_free = jnp.abs(polytope.along_face(face, probe(descent))) > tolerances.rounding(dtype)
    mobility = jnp.where(is_free, metric.mobility, 0)

    def across(v: Array) -> Array:
        return jnp.where(is_free, v - polytope.along_face(face, v), 0)

    def schur(v: Array) -> Array:
        normal = across(v)
        return across(mobility * normal) + v - normal

    def project_residual(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take out the normal force that keeps mobility·force in the face."""
        force, _ = pair
        normal = across(finite_or_zero(solve_semidefinite(schur, across(mobility * force))))
        return force - normal, normal

    def step(old: _Iterate) -> _Iterate:
        # The second pass removes the rounding of the first, and so measures it.
        residual, correction = control.fori_loop(
            0, 2, project_residual, (old.residual, old.residual)
        )
        error = inner(residual, mobility * residual)
        is_first = old.steps == 0
        first_error = jnp.where(is_first, error, old.first_error)
        direction = mobility * residual + divide(error, old.error) * old.direction
        image = metric.times(direction)
        curvature = inner(direction, image)
        length = divide(error, curvature, 1)
        residual -= length * image
        remaining = jnp.minimum(error, inner(residual, mobility * residual))
        return _Iterate(
            x=old.x + length * direction,
            residual=residual,
            direction=direction,
            error=jnp.where(curvature >= 0, error, jnp.nan),
            first_error=first_error,
            noise=jnp.where(is_first, old.noise + mobility * jnp.abs(correction), old.noise),
            steps=old.steps + 1,
            is_done=~(remaining > tolerances.rounding(dtype) ** 2 * first_error),
        )

    zero, nothing = jnp.zeros_like(descent), jnp.zeros((), dtype)
    noise = tolerances.rounding(dtype) * mobility * jnp.abs(descent)
    start = _Iterate(zero, descent, zero, nothing, nothing, noise, jnp.int32(0), jnp.asarray(False))
    end = control.while_loop(
        lambda s: ~s.is_done & (s.steps < 50 * descent.size + 100), step, start
    )
    is_solved = end.is_done & jnp.isfinite(end.error) & all_finite(end.x)
    is_solved &= max_norm(across(end.x)) <= tolerances.half_precision(dtype) * (1 + max_norm(end.x))
    return FaceMinimum(jnp.where(is_solved, end.x, jnp.nan), end.noise)
