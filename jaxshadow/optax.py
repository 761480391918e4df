"""Optax transformations that keep parameters in their sets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxshadow._geometry.projection import prepare, project_row
from jaxshadow._numerics.algebra import cast, with_value
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.layout import Layout, Point, map_rows

__all__ = ["keep_feasible", "shadow_descent"]


def keep_feasible(sets: Any) -> optax.GradientTransformation:
    """Replace each update u by project(set, p + u) − p. It must come last in an `optax.chain`.

    After `optax.apply_updates` no entry is beyond its bounds, and other constraints hold to
    rounding, which does not add up over steps. A row whose projection fails (a NaN update, an
    empty set) becomes NaN.

    Args:
        sets: a prefix of the parameters, as in `Product`: a set applies to each array below it
            and to each of its rows, and `None` leaves a subtree free. Only the keys must match,
            so plain dicts can describe an `nnx.State`.

    Returns:
        A transformation without state, whose `update` needs `params`.

    >>> import optax
    >>> sets = {"mix": js.Simplex(2), "bias": None}
    >>> optimizer = optax.chain(optax.sgd(1.0), js.optax.keep_feasible(sets))
    >>> params = {"mix": jnp.array([0.5, 0.5]), "bias": jnp.array(0.0)}
    >>> gradients = {"mix": jnp.array([3.0, 0.0]), "bias": jnp.array(3.0)}
    >>> updates, _ = optimizer.update(gradients, optimizer.init(params), params)
    >>> jax.tree.map(lambda leaf: leaf.tolist(), optax.apply_updates(params, updates))
    {'bias': -3.0, 'mix': [0.0, 1.0]}
    """
    for path, part in jax.tree.leaves_with_path(sets, is_leaf=_is_set):
        require_polytope(part, f"sets{jax.tree_util.keystr(path)}")

    def init(params: optax.Params) -> optax.EmptyState:
        return optax.EmptyState()

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None:
            raise ValueError(
                "Keeping parameters in their sets needs their values: "
                "call update(gradients, state, params)."
            )
        return _map_sets(_feasible_update, sets, params, updates, "params"), state

    return optax.GradientTransformation(init, update)


def shadow_descent(
    sets: Any, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Shadow-CG's step for stochastic gradients: along the projection curve, to λ = learning rate.

    A parameter p with gradient g leaves along the shadow, bends where the curve does, and ends at
    project(set, p − λg). Noisy gradients allow no line search. Without one a Frank-Wolfe step
    cannot do better: this point minimizes the same quadratic model over the whole set.

    Args:
        sets: as for `keep_feasible`.
        learning_rate: λ, or a schedule of it.

    Returns:
        An optimizer whose `update` needs `params`. Its state is `count`, the steps taken.

    >>> optimizer = js.optax.shadow_descent(js.Simplex(3), learning_rate=0.25)
    >>> params, gradients = jnp.array([1.0, 0.0, 0.0]), jnp.array([1.0, 0.0, 2.0])
    >>> optimizer.update(gradients, optimizer.init(params), params)[0].tolist()
    [-0.125, 0.125, 0.0]
    """
    rate = learning_rate if callable(learning_rate) else lambda _: learning_rate
    descent, restriction = optax.scale_by_schedule(lambda count: -rate(count)), keep_feasible(sets)

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        steps, state = descent.update(updates, state)
        return restriction.update(steps, state, params)

    return optax.GradientTransformation(descent.init, update)


@jax.jit(static_argnames="name")
def _feasible_update(polytope: AbstractPolytope, params: Point, updates: Point, name: str) -> Point:
    def on_row(layout: Layout, start: Array, step: Array) -> Point:
        prepared, had_nans = prepare(layout.polytope)
        target, _ = project_row(prepared, start + step, had_nans)

        def pull_inside(values: Point, reached: Point) -> Point:
            """Move each value by one rounding, where the point that it reaches breaks a bound."""
            point = layout.pack(reached)
            inward = layout.split(jnp.sign(prepared.clip(point) - point))
            return jax.tree.map(_nudge, values, inward)

        def stored(array: Array) -> Point:
            return jax.tree.map(_rounded, layout.split(array), layout.template)

        # Narrowing the target may round it across a bound, and so may p + (x − p).
        end = pull_inside(stored(target), stored(target))
        exact = stored(jnp.where(target == start + step, step, layout.pack(end) - start))
        exact = pull_inside(exact, stored(start + layout.pack(exact)))
        return jax.tree.map(with_value, layout.unpack(target - start), exact)

    rows = {name: polytope._as_point(params, name), "updates": polytope._as_point(updates, name)}
    return map_rows(on_row, polytope, **rows)


def _rounded(values: Array, like: jax.ShapeDtypeStruct) -> Array:
    """A conversion that the compiler may not skip, as it may a plain one that is later undone."""
    info = jnp.finfo(like.dtype)
    if like.dtype != values.dtype:
        values = lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, info.nmant)
    return cast(values, like.dtype)


def _nudge(values: Array, sign: Array) -> Array:
    values = lax.stop_gradient(values)
    toward = jnp.where(sign > 0, jnp.inf, jnp.where(sign < 0, -jnp.inf, values))
    return lax.nextafter(values, toward)


def _map_sets(visit: Callable[..., Any], sets: Any, params: Any, updates: Any, name: str) -> Any:
    """`updates`, with `visit(set, parameter, update, name)` for each one that has a set."""
    if sets is None:
        return updates
    if _is_set(sets) and not sets._holds_arrays:
        return visit(sets, params, updates, name)
    if _is_set(sets):
        return jax.tree.map_with_path(
            lambda path, *pair: visit(sets, *pair, name + jax.tree_util.keystr(path)),
            params,
            updates,
        )
    parts, values, steps = _children(sets), _children(params), _children(updates)
    if not values and list(parts) == ["value"]:
        # `sets` was mapped from an NNX state, whose variables the optimizer has unwrapped.
        return _map_sets(visit, parts["value"], params, updates, name)
    if parts.keys() != values.keys():
        found = f"has the keys {list(values)}" if values else "is one array"
        raise ValueError(
            f"{name} {found}, but the sets for it have the keys {list(parts)}. "
            "The sets must be a prefix of the parameters: use None for a part that is free."
        )
    results = [
        _map_sets(visit, parts[key], values[key], step, f"{name}[{key!r}]")
        for key, step in steps.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(updates, lambda n: n is not updates), results)


def _children(node: Any) -> dict[Any, Any]:
    """A node's children by their plain keys, whatever kind of container it is."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {_plain(path[0]): child for path, child in pairs if path}


def _plain(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))


def _is_set(node: Any) -> bool:
    return isinstance(node, AbstractPolytope)
