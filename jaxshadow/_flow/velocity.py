"""The right-hand side of the shadow flow: the shadow, in the Euclidean metric or a mirror map's.

In a metric H it is the d in the tangent cone that minimizes ⟨gradient, d⟩ + d'Hd/2. Only products
with H are used. A barrier such as the entropy makes H as ill-conditioned as the point's entries
are unequal, so its diagonal is inverted exactly, and tiny entries keep their relative accuracy.
That is why `metric_shadow`, whose steps are scaled by the norm of a fixed metric, will not do here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._linalg.conjugate_gradients import solve_semidefinite
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    max_norm,
    probe,
    select,
)
from jaxshadow._numerics.status import Status, as_status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, Face

_FULL_PASSES = 8  # Newton steps on the choice of face, before they are damped.
_MAX_PASSES = 400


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
    pull = -finite_or_zero(gradient)
    direction, face, status = polytope.onto_cone(corner, pull, jnp.zeros((), pull.dtype))
    return Velocity(
        # The second pass leaves an error across the face that is small beside the direction.
        direction=polytope.along_face(face, direction),
        noise=tolerances.rounding(pull.dtype) * jnp.abs(pull),
        mobility=jnp.ones_like(pull),
        guess=pull,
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
    positions = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape)

    def fill(index: Array, diagonal: Array) -> Array:
        chosen = positions == index
        return jnp.where(chosen, times(chosen.astype(x.dtype)), diagonal)

    return control.fori_loop(jnp.int32(0), jnp.where(is_coupled, jnp.int32(x.size), 0), fill, sums)


class _Solution(NamedTuple):
    direction: Array
    noise: Array
    is_solved: Array


class _Newton(NamedTuple):
    base: Array
    trial: Array
    """A point whose Euclidean projection onto the cone names a face."""
    solution: _Solution
    is_proposal: Array
    """Whether `trial` is the solution plus its residual, whose projection tests it."""
    passes: Array
    is_done: Array
    status: Array


def metric_velocity(
    polytope: AbstractPolytope, corner: Array, gradient: Array, metric: MirrorMetric, guess: Array
) -> Velocity:
    """The shadow in a metric, on the tangent cone at `corner`.

    The answer d is the Euclidean projection of z = d − gradient − Hd onto the cone. As an equation
    in z that is piecewise linear and one to one, so Newton's method solves it, if need be damped.
    """
    dtype = corner.dtype
    size = max_norm(finite_or_zero(gradient))
    pull = divide(-finite_or_zero(gradient), size)
    corner = _clear_of_barriers(polytope, corner, metric.mobility)

    def refine(old: _Newton) -> _Newton:
        image, face, status = polytope.onto_cone(corner, old.trial, jnp.zeros((), dtype))
        before = old.solution.direction
        close = tolerances.accumulated(dtype) * (1 + max_norm(old.trial))
        passed = old.is_proposal & (max_norm(image - before) <= close)
        solution = control.run_if(
            ~passed, lambda _: _solve_on_face(polytope, face, pull, metric), old.solution
        )
        passed |= old.is_proposal & (max_norm(solution.direction - before) <= close)
        proposal = solution.direction + pull - metric.times(solution.direction)
        damped = ~passed & old.is_proposal & (old.passes >= _FULL_PASSES)
        share = _FULL_PASSES / (_FULL_PASSES + old.passes.astype(dtype))
        status = first_failure(
            (~succeeded(status), status),
            (~solution.is_solved | (old.passes > _MAX_PASSES), Status.STALLED),
        )
        return _Newton(
            base=old.trial,
            trial=jnp.where(damped, old.base + share * (old.trial - old.base), proposal),
            solution=solution,
            is_proposal=~damped,
            passes=old.passes + 1,
            is_done=passed | ~succeeded(status),
            status=status,
        )

    zero, no = jnp.zeros_like(pull), jnp.asarray(False)
    is_usable = all_finite(gradient) & metric.is_valid
    start = _Newton(
        base=guess,
        trial=guess,
        solution=_Solution(zero, zero, no),
        is_proposal=no,
        passes=jnp.int32(0),
        is_done=~is_usable,
        status=as_status(Status.NONFINITE),
    )
    end = control.while_loop(lambda state: ~state.is_done, refine, start)
    return Velocity(
        direction=end.solution.direction * (size / metric.unit),
        noise=end.solution.noise * (size / metric.unit),
        mobility=metric.mobility,
        guess=finite_or_zero(end.trial),
        status=end.status,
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


def _solve_on_face(
    polytope: AbstractPolytope, face: Face, pull: Array, metric: MirrorMetric
) -> _Solution:
    """Conjugate gradients, preconditioned by the same problem for the metric's diagonal."""
    dtype = pull.dtype
    is_free = jnp.abs(polytope.along_face(face, probe(pull))) > tolerances.rounding(dtype)
    mobility = jnp.where(is_free, metric.mobility, 0)

    def across(v: Array) -> Array:
        return jnp.where(is_free, v - polytope.along_face(face, v), 0)

    def schur(v: Array) -> Array:
        normal = across(v)
        return across(mobility * normal) + v - normal

    def relieve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take out the normal force that keeps mobility·force in the face."""
        force, _ = pair
        normal = across(finite_or_zero(solve_semidefinite(schur, across(mobility * force))))
        return force - normal, normal

    def step(old: _Iterate) -> _Iterate:
        # The second pass removes the rounding of the first, and so measures it.
        residual, correction = control.fori_loop(0, 2, relieve, (old.residual, old.residual))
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

    zero, nothing = jnp.zeros_like(pull), jnp.zeros((), dtype)
    noise = tolerances.rounding(dtype) * mobility * jnp.abs(pull)
    start = _Iterate(zero, pull, zero, nothing, nothing, noise, jnp.int32(0), jnp.asarray(False))
    end = control.while_loop(lambda s: ~s.is_done & (s.steps < 50 * pull.size + 100), step, start)
    is_solved = end.is_done & jnp.isfinite(end.error) & all_finite(end.x)
    is_solved &= max_norm(across(end.x)) <= tolerances.half_precision(dtype) * (1 + max_norm(end.x))
    return _Solution(select(is_solved, end.x, zero), end.noise, is_solved)
