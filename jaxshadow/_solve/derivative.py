"""Derivatives of a solution, from its optimality condition on the final face.

The solution is a fixed point of x ↦ onto_face(x − λ·gradient(x)). Across the face it moves with
the face; within it, by one linear solve with the Hessian. The steps that found it play no part.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxshadow._geometry.projection import land
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, max_norm, norm, probe
from jaxshadow._numerics.conjugate_gradients import solve_semidefinite
from jaxshadow._numerics.status import Status, has_status, succeeded
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._solve.models import Model

Data = tuple[Model, AbstractPolytope]
Outcome = tuple[Array, Array, Face, Array]
"""The point, its value, a face near it, and the status."""


@jax.custom_jvp
def with_derivatives(data: Data, outcome: Outcome) -> tuple[Array, Array]:
    """The point and the value, as differentiable functions of the objective and the set.

    With no answer (`INFEASIBLE`, `NONFINITE`) the derivatives are 0. With a point that did not
    converge they are NaN, unless its cotangent is 0, so that it can be masked out.
    """
    return outcome[0], outcome[1]


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(
    primals: tuple[Data, Outcome], tangents: Any
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (model, polytope), (_, _, hint, status) = primals
    x, value = with_derivatives(*primals)
    has_answer = ~has_status(status, Status.INFEASIBLE) & ~has_status(status, Status.NONFINITE)
    face, length = _final_face(*lax.stop_gradient((model, polytope, x)), hint)

    leaves, structure = jax.tree.flatten(primals[0])
    # Selecting at both ends keeps a failed row's NaNs from the parameters that it shares.
    moving = {
        index: jnp.where(has_answer, tangent, 0)
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def optimality(changed: dict[int, Array]) -> tuple[tuple[Array, Array], Array]:
        model, polytope = jax.tree.unflatten(
            structure, [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        )
        value, gradient = jax.value_and_grad(model.value)(x)
        return (polytope.onto_face(face, x - length * gradient), value), gradient

    _, (shift, value_shift), gradient = jax.jvp(
        optimality, ({index: leaves[index] for index in moving},), (moving,), has_aux=True
    )
    hessian_times = jax.linearize(jax.grad(model.value), x)[1]

    def along(v: Array) -> Array:
        return polytope.along_face(face, v)

    def reduced_hessian(v: Array) -> Array:
        within = along(v)
        return along(length * hessian_times(within)) + v - within

    # The gradient is normal to the face, so the value needs no solve, and has a derivative even
    # where the solution is not unique.
    across = shift - along(shift)
    value_shift += inner(gradient, across)
    rhs = along(shift - length * hessian_times(across))
    within = along(
        lax.custom_linear_solve(reduced_hessian, rhs, solve_semidefinite, symmetric=True)
    )

    total = sum(
        (jnp.sum(tangent).astype(x.dtype) for tangent in moving.values()), jnp.zeros_like(value)
    )
    x_shift, value_shift = (
        jnp.where(has_answer, _spoil_unless(succeeded(status), tangent, total), 0)
        for tangent in (across + within, value_shift)
    )
    return (x, value), (x_shift, value_shift)


def _final_face(
    model: Model, polytope: AbstractPolytope, x: Array, hint: Face
) -> tuple[Face, Array]:
    """The face that the gradient presses x against, and a λ in the problem's own units."""
    x, test = finite_or_zero(x), probe(x)
    gradient, image = jax.jvp(jax.grad(model.value), (x,), (test,))
    size = jnp.where(max_norm(x) > 0, max_norm(x), 1)
    length = divide(
        1.0, jnp.maximum(norm(finite_or_zero(image)) / norm(test), max_norm(gradient) / size), 1
    )
    return land(polytope, x - length * gradient, hint=hint)[1], length


def _spoil_unless(is_sound: Array, tangent: Array, total: Array) -> Array:
    """The tangent itself if it is sound. Else NaN from any input, and in reverse to every input."""

    def spoil(_: Any, values: Array) -> Array:
        return jnp.where(is_sound | (values == 0), values, jnp.nan)

    # A linear solve is the one operation whose transpose may be any function.
    linked = tangent + jnp.where(is_sound, 0, total)
    return lax.custom_linear_solve(lambda values: values, linked, spoil, symmetric=True)
