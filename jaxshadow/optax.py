"""Optax transformations that keep parameters in their sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxshadow._geometry.projection import prepare, project_row
from jaxshadow._numerics import serialization
from jaxshadow._numerics.algebra import cast, divide, finite_or_zero, with_value
from jaxshadow._numerics.compilation import compiled
from jaxshadow._numerics.inputs import kind_of, result_dtype, working_dtype
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.layout import Layout, Point, map_rows
from jaxshadow._sets.product import as_prefix

__all__ = ["constrain", "keep_feasible", "shadow_descent"]

# The running means cover about this many steps.
_MEMORY = 100
# The normal closes its distance to the gradient over about this many steps, which averages noise.
_LAG = 4
# A projection from further away than this many times the point's size would lose too many digits.
_REACH = 64


@serialization.register
class NormalState(NamedTuple):
    """What `constrain` keeps for one array. The sizes are running means of each row's ℓ1 norm."""

    normal: Any
    """The estimate of the constraints' force, which at an optimum is minus the gradient."""
    gradient_size: Array
    residual_size: Array
    """Of the gradient plus the normal, which is what the optimizer is given."""
    update_size: Array


@serialization.register
class ConstrainState(NamedTuple):
    inner_state: optax.OptState
    normals: dict[str, NormalState]


def constrain(
    optimizer: optax.GradientTransformation, sets: Any
) -> optax.GradientTransformationExtraArgs:
    """Make an optimizer keep parameters in their sets, and converge to a constrained optimum.

    Projecting after Adam stops at the wrong point, because Adam rescales the part of the gradient
    that the constraints hold. Here the optimizer is given the gradient plus n, a running estimate
    of the normal vector that cancels that part. Its update u moves p to p' = project(p + u + λn),
    and n becomes (p + u + λn − p')/λ, where λ follows the optimizer's own step length. This is
    Robinson's normal map: p and n come to rest only where the optimality conditions hold.

    It costs one projection a step, and parameters are as feasible as with `keep_feasible`.

    Args:
        optimizer: any that takes its steps from gradients, with no line search.
        sets: as for `keep_feasible`.

    Returns:
        An optimizer whose `update` needs `params`, and passes extra arguments on.

    >>> import optax
    >>> optimizer = js.optax.constrain(optax.adam(0.01), js.Simplex(3))
    >>> def step(_, carry):
    ...     params, state = carry
    ...     updates, state = optimizer.update(params - jnp.array([1.0, 0.8, 0.0]), state, params)
    ...     return optax.apply_updates(params, updates), state
    >>> start = jnp.full(3, 1 / 3)
    >>> params, _ = jax.lax.fori_loop(0, 500, step, (start, optimizer.init(start)))
    >>> [round(entry, 3) for entry in params.tolist()]
    [0.6, 0.4, 0.0]
    """
    if not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.01), but is "
            f"{kind_of(optimizer)}. Check the order of the arguments."
        )
    _require_sets(sets)
    # `MultiSteps` has the two methods, but is not itself a transformation.
    takes_extras = isinstance(optimizer, optax.GradientTransformationExtraArgs | optax.MultiSteps)

    def init(params: optax.Params) -> ConstrainState:
        normals = {}

        def start(polytope: AbstractPolytope, point: Point, _: Point, name: str) -> Point:
            # A set of single numbers couples nothing, so projecting is enough.
            if not polytope._holds_arrays or polytope.shape != ():
                normals[name] = _at_rest(polytope, point, name)
            return point

        _map_sets(start, sets, params, params)
        return ConstrainState(optimizer.init(params), normals)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extras: Any
    ) -> tuple[optax.Updates, ConstrainState]:
        gradients, normals = {}, dict(state.normals)

        def residual(_: AbstractPolytope, __: Point, gradient: Point, name: str) -> Point:
            gradients[name] = gradient
            return _add(gradient, normals[name].normal) if name in normals else gradient

        def restrict(polytope: AbstractPolytope, point: Point, step: Point, name: str) -> Point:
            if name not in normals:
                return _feasible_update(polytope, point, step, name)
            step, normals[name] = _normal_step(
                polytope, point, step, gradients[name], normals[name], name
            )
            return step

        residuals = _map_sets(residual, sets, _required(params), updates)
        steps, inner_state = optimizer.update(
            residuals, state.inner_state, params, **(extras if takes_extras else {})
        )
        return _map_sets(restrict, sets, params, steps), ConstrainState(inner_state, normals)

    return optax.GradientTransformationExtraArgs(init, update)


def keep_feasible(sets: Any) -> optax.GradientTransformationExtraArgs:
    """Replace each update u by project(set, p + u) − p. It must come last in an `optax.chain`.

    That finds a constrained optimum after SGD, with or without momentum, and on a `Box` after any
    optimizer. After Adam or RMSprop on any other set it does not: use `constrain`.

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
    _require_sets(sets)

    def init(params: optax.Params) -> optax.EmptyState:
        return optax.EmptyState()

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None, **_: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        return _map_sets(_feasible_update, sets, _required(params), updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def shadow_descent(
    sets: Any, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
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
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None, **_: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        steps, state = descent.update(updates, state)
        return restriction.update(steps, state, params)

    return optax.GradientTransformationExtraArgs(descent.init, update)


def _at_rest(polytope: AbstractPolytope, params: Point, name: str) -> NormalState:
    point = polytope._as_point(params, name)
    dtype, rows = working_dtype(result_dtype(point)), len(polytope._batch_shape(point, name))
    zeros = [jnp.zeros_like(leaf, dtype) for leaf in jax.tree.leaves(point)]
    # Each size has a buffer of its own, so that the state can be donated.
    sizes = (_row_sizes(zeros, rows) for _ in range(3))
    return NormalState(zeros[0] if polytope._holds_arrays else zeros, *sizes)


@compiled("name")
def _normal_step(
    polytope: AbstractPolytope,
    params: Point,
    updates: Point,
    gradients: Point,
    state: NormalState,
    name: str,
) -> tuple[Point, NormalState]:
    dtype, rows = state.update_size.dtype, state.update_size.ndim
    point, step, gradient = (jax.tree.leaves(cast(t, dtype)) for t in (params, updates, gradients))
    gradient, normal = [finite_or_zero(leaf) for leaf in gradient], jax.tree.leaves(state.normal)

    def by_row(values: Array, leaves: list[Array]) -> list[Array]:
        return [jnp.expand_dims(values, range(rows, leaf.ndim)) * leaf for leaf in leaves]

    # An optimizer that skips a step, as `MultiSteps` does, says nothing of its step length.
    latest = [_row_sizes(part, rows) for part in (gradient, _add(gradient, normal), step)]
    is_moving = latest[-1] > 0
    force, residual, speed = (
        jnp.where(is_moving, old + (new - old) / _MEMORY, old)
        for old, new in zip(state[1:], latest, strict=True)
    )
    largest = jnp.maximum(force, latest[0])
    farthest = divide(_REACH * (_row_sizes(point, rows) + speed), largest)
    length = jnp.where(is_moving, jnp.minimum(divide(_LAG * speed, residual), farthest), 0)

    aim = _add(step, by_row(length, normal))
    taken = _feasible_update(polytope, params, _like(params, aim), name)
    held = [a - b for a, b in zip(aim, jax.tree.leaves(cast(taken, dtype)), strict=True)]
    # Rounding beside a vanishing step is no true force, and nor is a start outside the set.
    scale = divide(2 * largest, jnp.maximum(2 * largest * length, _row_sizes(held, rows)))
    scale = jnp.where(is_moving & (state.update_size > 0), finite_or_zero(scale), 0)
    normal = _add(by_row((~is_moving).astype(dtype), normal), by_row(scale, held))
    return taken, NormalState(_like(state.normal, normal), force, residual, speed)


def _row_sizes(leaves: list[Array], rows: int) -> Array:
    first, *others = (jnp.sum(jnp.abs(leaf), range(rows, leaf.ndim)) for leaf in leaves)
    return sum(others, first)


def _add(tree: Any, other: Any) -> Any:
    """The sum leaf by leaf, in the structure and dtypes of `tree`."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(other), strict=True)
    return _like(tree, [(cast(a, b.dtype) + b).astype(a.dtype) for a, b in pairs])


def _like(tree: Any, leaves: list[Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


@compiled("name")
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


def _require_sets(sets: Any) -> None:
    for path, part in jax.tree.leaves_with_path(sets, is_leaf=_is_set):
        require_polytope(part, f"sets{jax.tree_util.keystr(path)}")


def _required(params: optax.Params | None) -> optax.Params:
    if params is None:
        raise ValueError(
            "Keeping parameters in their sets needs their values: "
            "call update(gradients, state, params)."
        )
    return params


def _map_sets(
    visit: Callable[..., Any], sets: Any, params: Any, updates: Any, name: str = "params"
) -> Any:
    """`updates`, with `visit(set, parameter, update, name)` for each one that has a set."""
    sets = as_prefix(sets)
    # `optax.partition` leaves an empty node in place of what belongs to another optimizer.
    if sets is None or not jax.tree.leaves(updates):
        return updates
    if _is_set(sets) and not sets._holds_arrays:
        return visit(sets, params, updates, name)
    if _is_set(sets):
        return jax.tree.map_with_path(
            lambda path, *pair: visit(sets, *pair, _label(name, path)), params, updates
        )
    parts, values = _children(sets), _children(params)
    if not values and list(parts) == ["value"]:
        # `sets` was mapped from an NNX state, whose variables the optimizer has unwrapped.
        return _map_sets(visit, parts["value"], params, updates, name)
    if parts.keys() != values.keys():
        found = f"has the keys {list(values)}" if values else "is one array"
        raise ValueError(
            f"{name} {found}, but the sets for it have the keys {list(parts)}. "
            "The sets must be a prefix of the parameters: use None for a part that is free."
        )

    def on_child(path: Any, step: Any) -> Any:
        key = _plain(path[0])
        return _map_sets(visit, parts[key], values[key], step, _label(name, path))

    return jax.tree.map_with_path(on_child, updates, is_leaf=lambda node: node is not updates)


def _label(name: str, path: Any) -> str:
    """An array's name, the same whether or not an NNX variable holds it as its `value`."""
    wrapper = jax.tree_util.GetAttrKey("value")
    return name + "".join(f"[{_plain(key)!r}]" for key in path if key != wrapper)


def _children(node: Any) -> dict[Any, Any]:
    """A node's children by their plain keys, whatever kind of container it is."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {_plain(path[0]): child for path, child in pairs if path}


def _plain(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))


def _is_set(node: Any) -> bool:
    return isinstance(node, AbstractPolytope)
