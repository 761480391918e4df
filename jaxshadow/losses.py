"""Losses for learning to decide. Each gives one number for each row, as optax's do."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxshadow._geometry.projection import attach, prepare, project_row
from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import all_finite, finite_or_zero, inner
from jaxshadow._numerics.compilation import compiled
from jaxshadow._numerics.inputs import result_dtype
from jaxshadow._numerics.status import Status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.layout import Layout, Point, map_rows

__all__ = ["fenchel_young", "spo_plus"]


def fenchel_young(polytope: AbstractPolytope, scores: Any, target: Any) -> Array:
    """The loss of the projection layer: ‖scores − target‖²/2 − ‖scores − x‖²/2.

    Here x is `project(polytope, scores)`. The loss is convex in `scores`, with the gradient
    x − target, which does not vanish at a wrong vertex. On a simplex it is the sparsemax loss.
    It has derivatives of every order, in all three arguments.

    Args:
        polytope: the set.
        scores: what a model predicts, higher for better entries. Extra leading axes are a batch.
            They may be masked by `-inf`, as for `project`.
        target: the right decision, a point of the set.

    Returns:
        One number for each row. A row that fails (an empty set, a NaN) is NaN, and adds nothing to
        any gradient.

    >>> js.losses.fenchel_young(js.Simplex(2), [[2.0, 0.0], [0.0, 0.0]], [1, 0]).tolist()
    [0.0, 0.25]
    """
    require_polytope(polytope)
    return _fenchel_young(
        polytope, polytope._as_point(scores, "scores"), polytope._as_point(target, "target")
    )


def spo_plus(polytope: AbstractPolytope, predicted: Any, costs: Any) -> Array:
    """Elmachtoub and Grigas's SPO+, for minimizing a cost over the set.

    With w = 2·predicted − costs, it is ⟨w, lmo(costs) − lmo(w)⟩. That is convex in `predicted`, and
    at least the regret ⟨costs, lmo(predicted) − lmo(costs)⟩. Its gradient is
    2(lmo(costs) − lmo(w)). Like `lmo`, it has no derivative in the set.

    Args:
        polytope: the set.
        predicted: the costs that a model predicts. Extra leading axes are a batch.
        costs: the true costs.

    Returns:
        One number for each row. A row that fails (an empty set, a NaN, a cost without a least
        value) is NaN, and adds nothing to any gradient.

    >>> js.losses.spo_plus(js.Simplex(2), [[1.0, 3.0], [3.0, 1.0]], [1.0, 2.0]).tolist()
    [0.0, 5.0]
    """
    require_polytope(polytope)
    return _spo_plus(
        polytope, polytope._as_point(predicted, "predicted"), polytope._as_point(costs, "costs")
    )


@compiled()
def _fenchel_young(polytope: AbstractPolytope, scores: Point, target: Point) -> Array:
    def on_row(layout: Layout, scores: Array, target: Array) -> Array:
        arguments = layout.polytope, scores, target
        return _as_stored(_envelope(*control.vary_like(arguments, arguments)), layout)

    return map_rows(on_row, polytope, scores=scores, target=target)


def _nearest(polytope: AbstractPolytope, scores: Array, target: Array) -> tuple[Array, Array]:
    prepared, had_nans = prepare(polytope)
    x, status = project_row(prepared, scores, had_nans | ~all_finite(target))
    return jnp.where(succeeded(status), x, 0), status


def _loss_at(x: Array, status: Array, scores: Array, target: Array) -> Array:
    """The difference of the squares, factored so that they do not cancel."""
    target, levers = finite_or_zero(target), finite_or_zero(scores)
    loss = inner(x - target, levers - (x + target) / 2)
    is_ruled_out = jnp.any(jnp.isneginf(scores) & (target != 0))
    return attach(loss, jnp.where(is_ruled_out, jnp.inf, loss), status)


@jax.custom_jvp
def _envelope(polytope: AbstractPolytope, scores: Array, target: Array) -> Array:
    """The loss. As x is optimal, its motion with the scores adds nothing, and needs no solve."""
    return _loss_at(*_nearest(polytope, scores, target), scores, target)


@functools.partial(_envelope.defjvp, symbolic_zeros=True)
def _envelope_jvp(primals: tuple[Any, Array, Array], tangents: Any) -> tuple[Array, Array]:
    polytope, scores, target = primals
    leaves, structure = jax.tree.flatten(polytope)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def nearest(changed: dict[int, Array]) -> tuple[Array, Array]:
        numbers = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        return _nearest(jax.tree.unflatten(structure, numbers), scores, target)

    still = {index: leaves[index] for index in moving}
    x, shift, status = jax.jvp(nearest, (still,), (moving,), has_aux=True)
    levers, goal = finite_or_zero(scores), finite_or_zero(target)
    terms = (x - goal, tangents[1]), (goal - levers, tangents[2]), (levers - x, shift)
    change = sum(
        inner(slope, tangent) for slope, tangent in terms if not isinstance(tangent, SymbolicZero)
    )
    return _loss_at(x, status, scores, target), jnp.where(succeeded(status), change, 0)


@compiled()
def _spo_plus(polytope: AbstractPolytope, predicted: Point, costs: Point) -> Array:
    def on_row(layout: Layout, predicted: Array, costs: Array) -> Array:
        prepared, had_nans = prepare(lax.stop_gradient(layout.polytope))
        both = jnp.stack([costs, 2 * predicted - costs])
        clean = finite_or_zero(both)
        vertices = jax.vmap(prepared.best_vertex)(lax.stop_gradient(clean))
        has_failed = had_nans | ~all_finite(both) | ~all_finite(vertices)
        best, tempting = finite_or_zero(vertices)
        loss = inner(clean[1], best - tempting)
        return _as_stored(attach(loss, loss, first_failure((has_failed, Status.NONFINITE))), layout)

    return map_rows(on_row, polytope, predicted=predicted, costs=costs)


def _as_stored(loss: Array, layout: Layout) -> Array:
    return loss.astype(result_dtype(layout.template))
