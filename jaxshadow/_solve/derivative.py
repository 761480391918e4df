"""Derivatives of a solution, from its optimality condition on the final face.

The solution is a fixed point of x ↦ onto_face(x − λ·gradient(x)). Across the face it moves with
the face; within it, by one linear solve with the Hessian. The steps that found it play no part.
All of this is in units that equilibrate the Hessian, so the user's units play no part either.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxshadow._linalg.conjugate_gradients import Linear, solve_within
from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, matmul, max_norm, norm, probe
from jaxshadow._numerics.functions import Closed, at_full_precision
from jaxshadow._numerics.status import Status, has_status, succeeded
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._sets.listing import as_polytope
from jaxshadow._solve.curvature import hessian_product
from jaxshadow._solve.models import Model
from jaxshadow._solve.units import choose_units, in_units, is_listed

Pair = tuple[Array, Array]
Data = tuple[Model, AbstractPolytope]
Outcome = tuple[Array, Array, Face, Array]
"""The point, its value, a face near it, and the status."""


def with_derivatives(data: Data, outcome: Outcome) -> Pair:
    """The point and the value, as differentiable functions of the objective and the set.

    With no answer (`INFEASIBLE`, `NONFINITE`) the derivatives are 0. With a point that did not
    converge they are NaN, unless its cotangent is 0, so that it can be masked out.
    """

    # In shard_map each device gets a copy of its own, to mask before gradients are summed. The
    # constants of a traced function cannot change their type.
    def own(node: Any) -> Any:
        return node if isinstance(node, Closed) else control.vary_like(node, outcome)

    return _near_face(jax.tree.map(own, data, is_leaf=lambda n: isinstance(n, Closed)), outcome)


@jax.custom_jvp
def _near_face(data: Data, outcome: Outcome) -> Pair:
    return outcome[0], outcome[1]


@functools.partial(_near_face.defjvp, symbolic_zeros=True)
@at_full_precision
def _near_face_jvp(primals: tuple[Data, Outcome], tangents: Any) -> tuple[Pair, Pair]:
    data, (x, value, hint, status) = primals[0], lax.stop_gradient(primals[1])
    face, units, length, landed = _final_face(*lax.stop_gradient(data), finite_or_zero(x), hint)
    has_answer = ~has_status(status, Status.INFEASIBLE) & ~has_status(status, Status.NONFINITE)
    is_sound = succeeded(status) & succeeded(landed)
    solution = _Solution(x, value, face, units, length, has_answer, is_sound)
    return _on_face_jvp((data, solution), tangents)


class _Solution(NamedTuple):
    x: Array
    value: Array
    face: Face
    units: Array
    length: Array
    has_answer: Array
    is_sound: Array


@jax.custom_jvp
def _on_face(data: Data, solution: _Solution) -> Pair:
    """`_near_face` once the face is known, so that higher orders do not search again."""
    return solution.x, solution.value


@functools.partial(_on_face.defjvp, symbolic_zeros=True)
@at_full_precision
def _on_face_jvp(primals: tuple[Data, _Solution], tangents: Any) -> tuple[Pair, Pair]:
    (model, _), (_, _, face, units, length, has_answer, is_sound) = primals
    x, value = _on_face(*primals)
    point = finite_or_zero(x)

    leaves, structure = jax.tree.flatten(primals[0])
    # Selecting at both ends keeps a failed row's NaNs from the parameters that it shares.
    moving = {
        index: _keep_if(has_answer, tangent)
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def optimality(changed: dict[int, Array]) -> tuple[Pair, tuple[Array, Any]]:
        model, polytope = jax.tree.unflatten(
            structure, [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        )
        value, gradient = jax.value_and_grad(model.value)(point)
        view, gradient = in_units(model, polytope, units), (units * gradient).ravel()
        image = view.onto_face(face, (point / units).ravel() - length * gradient)
        return (image, value), (gradient, view)

    _, (shift, value_shift), (gradient, view) = jax.jvp(
        optimality, ({index: leaves[index] for index in moving},), (moving,), has_aux=True
    )
    product, along = _hessian_at(model, point), functools.partial(view.along_face, face)

    def hessian_times(v: Array) -> Array:
        return (units * product(units * v.reshape(x.shape))).ravel()

    # The gradient is normal to the face, so the value needs no solve, and has a derivative even
    # where the solution is not unique.
    across = shift - along(shift)
    value_shift += inner(gradient, across)
    within = solve_within(
        along, lambda v: length * hessian_times(v), shift - length * hessian_times(across)
    )

    # Uneven weights keep the entries of a tangent from cancelling.
    total = jnp.zeros_like(value)
    for tangent in moving.values():
        term = inner(probe(tangent), tangent).astype(x.dtype)
        total += lax.psum(term, tuple(control.varying_axes(term) - control.varying_axes(x)))
    x_shift, value_shift = (
        jnp.where(has_answer, _spoil_unless(is_sound, tangent, total), 0)
        for tangent in (units * (across + within).reshape(x.shape), value_shift)
    )
    return (x, value), (x_shift, value_shift)


def _final_face(
    model: Model, polytope: AbstractPolytope, x: Array, hint: Face
) -> tuple[Face, Array, Array, Array]:
    """The face that the gradient presses x against, the units, a λ in them, and a status."""
    sample = jax.tree.map(finite_or_zero, model.sample(x))
    units = choose_units(model, polytope, sample)
    if polytope._takes_any_lengths:
        aim = finite_or_zero(x - units**2 * sample.gradient)
        _, face, status = polytope._find_face_scaled(aim, units**2, hint)
        return face, units, jnp.ones_like(sample.value), status

    test = control.vary_like(probe(x), x)
    image = units * finite_or_zero(hessian_product(model, polytope, x)(units * test))
    point, gradient = x / units, units * sample.gradient
    size = jnp.where(max_norm(point) > 0, max_norm(point), 1)
    length = divide(1.0, jnp.maximum(norm(image) / norm(test), max_norm(gradient) / size), 1)
    back = units
    if is_listed(model, polytope):
        polytope, hint = as_polytope(polytope, units, units), None
        point, gradient, back = point.ravel(), gradient.ravel(), jnp.ones_like(units.ravel())
    # One stiff direction makes λ so short that rounding would hide the other multipliers. The part
    # of the gradient that constraints hold does not move the projection, so it can be magnified.
    _, cone, status = polytope.onto_cone(back * point, -back * gradient, jnp.zeros_like(size))
    shadow = polytope._along_face_scaled(cone, -back * gradient, back**2) / back
    shadow = jnp.where(succeeded(status), shadow, -gradient)
    normal = divide(-gradient - shadow, max_norm(gradient))
    aim = finite_or_zero(back * (point + length * shadow + size * normal))
    point, face, status = polytope._find_face_scaled(aim, back**2, hint)
    return polytope._face_for_derivatives(face, point), units, length, status


def _hessian_at(model: Model, x: Array) -> Linear:
    product = jax.linearize(jax.grad(model.value), x)[1]
    if control.varying_axes(model) <= control.varying_axes(x):
        return product
    # The objective sums over the devices of a shard_map. A linear solve cannot close over each
    # device's own data and have a result that all share, so the sum is taken once, as a matrix.
    matrix = jax.vmap(product)(jnp.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape))
    return lambda v: matmul(v.ravel(), matrix.reshape(x.size, x.size)).reshape(x.shape)


def _keep_if(has_answer: Array, tangent: Array) -> Array:
    is_own = control.varying_axes(has_answer) <= control.varying_axes(tangent)
    return jnp.where(has_answer, tangent, 0) if is_own else tangent


def _spoil_unless(is_sound: Array, tangent: Array, total: Array) -> Array:
    """The tangent itself if it is sound. Else NaN from any input, and in reverse to every input."""

    def spoil(_: Any, values: Array) -> Array:
        return jnp.where(is_sound | (values == 0), values, jnp.nan)

    # A linear solve is the one operation whose transpose may be any function.
    linked = tangent + jnp.where(is_sound, 0, total)
    return lax.custom_linear_solve(lambda values: values, linked, spoil, symmetric=True)
