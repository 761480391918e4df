"""Newton's step within one face, by conjugate gradients with the objective's own Hessian.

The preconditioner is the Hessian's diagonal, or Cholesky's factor on the face once the Hessian is
formed. The factor alone would not do: forming A'A rounds away eigenvalues that products still see.
All vectors are flat, and in the variables u of the point x + scales·u, where the diagonal is 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import cholesky, solve_factored
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, matmul, max_norm
from jaxshadow._numerics.reductions import together
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._solve.curvature import Hessian, when

_FORCING = 1e-4  # The share of the squared residual that a converged solve may leave.
_DIMINISHED = 0.25  # The share of the mean reduction per product below which a rough solve ends.


class Goal(NamedTuple):
    """When conjugate gradients may stop. Reductions are −2 times the model's change."""

    error_bound: Array
    """The reduction that a converged solve may leave, beyond a share of what it found."""
    rough_above: Array
    """A reduction that already fails the certificate, so that the solve need not converge."""
    least_products: Array
    """Of a solve that does not converge."""
    most_products: Array


class FaceStep(NamedTuple):
    step: Array
    image: Array
    """The product of the step with the Hessian, without damping."""
    products: Array
    is_converged: Array
    is_factored: Array
    """False if the formed Hessian, with its shift, is not positive definite on the face."""
    concavity: Array
    """Minus the curvature of a direction in which the damped model is not convex; else 0."""


class _Preconditioner(NamedTuple):
    add: Callable[[Array, Array], Array]
    """A residual plus a change in minus the gradient, less the part that constraints cancel."""
    apply: Callable[[Array], tuple[Array, Array]]
    """A direction along the face for a residual, and the residual's squared norm in this metric."""
    is_valid: Array


class _Iterate(NamedTuple):
    found: FaceStep
    residual: Array
    change: Array
    direction: Array
    norm: Array
    first_norm: Array
    reduction: Array
    last_reduction: Array
    is_done: Array


def face_step(
    polytope: AbstractPolytope,
    face: Face,
    hessian: Hessian,
    gradient: Array,
    damping: Array,
    shift: Array,
    goal: Goal,
) -> FaceStep:
    """Minimize ⟨gradient, u⟩ + u'(hessian + damping·I)u/2 along a face.

    `shift` is at least the damping, and is added to the formed Hessian for its factor.
    """
    dtype, zeros = gradient.dtype, jnp.zeros_like(gradient)
    preconditioner = _preconditioner(polytope, face, hessian, shift)
    residual = preconditioner.add(zeros, -gradient)
    size = jnp.where(max_norm(residual) > 0, max_norm(residual), 1)
    error_bound, rough_above = (bound / size / size for bound in goal[:2])
    # With a preconditioner M, the reduction that is left is at most r'M⁻¹r / λmin(M⁻¹(H + μI)).
    least = damping / jnp.where(hessian.is_formed, shift + tolerances.accumulated(dtype), 1)

    def advance(old: _Iterate) -> _Iterate:
        residual, found = preconditioner.add(old.residual, old.change), old.found
        descent, norm = preconditioner.apply(residual)
        first_norm = jnp.where(found.products == 0, norm, old.first_norm)
        is_converged = norm <= least * (error_bound + old.reduction / 100)
        is_converged &= norm <= _FORCING * first_norm
        # Nash and Sofer's test for truncating a Newton step.
        is_spent = found.products.astype(dtype) * old.last_reduction < _DIMINISHED * old.reduction
        is_spent &= (old.reduction > rough_above) & (found.products >= goal.least_products)
        goes_on = ~is_converged & ~is_spent & (found.products < goal.most_products)
        direction = descent + divide(norm, old.norm) * old.direction
        image = control.run_if(goes_on, lambda _: hessian.times(direction), zeros)
        curvature, squared = together([direction * image, direction**2])
        curvature += damping * squared
        moves = goes_on & (curvature > 0) & (curvature < jnp.inf)
        length = jnp.where(moves, divide(norm, curvature), 0)
        found = found._replace(
            step=jnp.where(moves, found.step + length * direction, found.step),
            image=jnp.where(moves, found.image + length * image, found.image),
            products=found.products + goes_on.astype(jnp.int32),
            is_converged=is_converged | (squared == 0),
            concavity=jnp.where(goes_on & (curvature < 0), divide(-curvature, squared), 0),
        )
        change, reduction = -length * (image + damping * direction), length * norm
        total = old.reduction + reduction
        return _Iterate(
            found, residual, change, direction, norm, first_norm, total, reduction, ~moves
        )

    zero, no = jnp.zeros((), dtype), jnp.asarray(False)
    nothing = FaceStep(zeros, zeros, jnp.int32(0), no, preconditioner.is_valid, zero)
    is_skipped = ~preconditioner.is_valid | (goal.most_products <= 0)
    start = _Iterate(nothing, residual / size, zeros, zeros, zero, zero, zero, zero, is_skipped)
    found = control.while_loop(
        lambda at: control.opaque(~at.is_done, at.found.products), advance, start
    ).found
    return found._replace(step=size * found.step, image=size * found.image)


def _preconditioner(
    polytope: AbstractPolytope, face: Face, hessian: Hessian, shift: Array
) -> _Preconditioner:
    scales, matrix, is_formed = hessian.scales, hessian.matrix, hessian.is_formed
    lengths = polytope._usable_lengths(scales**2)

    def along(v: Array) -> Array:
        direction = polytope._along_face_scaled(face, scales * v.reshape(scales.shape), lengths)
        return (direction / scales).ravel()

    def project(residual: Array, change: Array) -> Array:
        # `along`'s transpose. Projecting the whole sum keeps rounding across the face from growing.
        # XLA would turn a quotient of quotients into cubes of the scales, which underflow.
        weights, inverses = (lengths / scales**2).ravel(), (scales**2 / lengths).ravel()
        return along(weights * (residual + change)) * inverses

    if matrix is None:
        return _Preconditioner(project, lambda r: (along(r), inner(r, r)), jnp.asarray(True))
    identity = jnp.eye(scales.size, dtype=scales.dtype)

    if polytope._takes_any_lengths:
        # `along` is an orthogonal projector P, and this factors P(H + shift·I)P + I − P.
        def factorize(_: Array) -> Array:
            rows = control.vary_like(matrix + (shift - 1) * identity, face)
            return cholesky(jax.vmap(along)(jax.vmap(along)(rows).T) + identity)

        factor = when(is_formed, factorize, jnp.zeros_like(matrix))

        def solve(residual: Array) -> tuple[Array, Array]:
            solution = when(is_formed, functools.partial(solve_factored, factor), residual)
            return along(solution), inner(residual, solution)

        return _Preconditioner(project, solve, jnp.isfinite(factor[-1, -1]))

    # A Euclidean projection would spread a stiff variable's rounding over the soft ones. So the
    # residual is held in the coordinates of a graded basis.
    assert is_formed is True
    basis = _face_basis(polytope, face, scales)
    unused = jnp.where(jnp.all(basis == 0, axis=1, keepdims=True), identity, 0)
    factor = cholesky(matmul(matmul(basis, matrix) + shift * basis, basis.T) + unused)

    def add(residual: Array, change: Array) -> Array:
        return residual + matmul(basis, change)

    def solve_in_basis(residual: Array) -> tuple[Array, Array]:
        solution = solve_factored(factor, residual)
        return matmul(solution, basis), inner(residual, solution)

    return _Preconditioner(add, solve_in_basis, jnp.isfinite(factor[-1, -1]))


def _face_basis(polytope: AbstractPolytope, face: Face, scales: Array) -> Array:
    """Rows that span a face in scaled variables, padded with zeros."""
    identity = jnp.eye(scales.size, dtype=scales.dtype)
    units = control.vary_like(identity.reshape(-1, *scales.shape), face)
    projector = jax.vmap(functools.partial(polytope.along_face, face))(units)
    basis = _graded_basis(projector.reshape(identity.shape), scales.ravel()) / scales.reshape(1, -1)
    return divide(basis, jnp.max(jnp.abs(basis), axis=1, keepdims=True))


def _graded_basis(projector: Array, scales: Array) -> Array:
    """A basis of a projector's range in which no row mixes a soft variable with a stiffer one.

    It is Cholesky's factor with the stiffest variables as the first pivots. Rounding in a stiff
    variable's gradient then never reaches the steps of the soft ones.
    """
    noise = tolerances.accumulated(scales.dtype)
    # A small pivot magnifies rounding, which must not pass for another dimension.
    dimension = jnp.round(jnp.trace(projector)).astype(jnp.int32)

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, remainder, rank = state
        is_live = jnp.diagonal(remainder) > noise
        pivot = jnp.argmax(jnp.where(is_live, jnp.sqrt(jnp.diagonal(remainder)) / scales, 0))
        row = remainder[pivot]
        column = jnp.where(is_live & (jnp.abs(row) > noise / 8), row, 0) * lax.rsqrt(row[pivot])
        basis = lax.dynamic_update_index_in_dim(basis, column, rank, 0)
        return basis, remainder - jnp.outer(column, column), rank + 1

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(jnp.diagonal(state[1]) > noise) & (state[2] < dimension)

    start = jnp.zeros_like(projector), projector, jnp.int32(0)
    return control.while_loop(is_unfinished, eliminate, start)[0]
