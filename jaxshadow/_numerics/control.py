"""`lax` control flow that also works inside `shard_map`.

There, a loop's state and a conditional's branches must agree on which mesh axes they vary
over, and a constant starting value varies over none. These wrappers make them agree.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

State = TypeVar("State")


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    axes = _varying_axes(lambda: (start, unfinished(start), step(start)))
    return lax.while_loop(unfinished, lambda state: vary(step(state), axes), vary(start, axes))


def fori_loop(
    first: int | Array, stop: int | Array, step: Callable[[Array, State], State], start: State
) -> State:
    axes = _varying_axes(lambda: (start, stop, step(jnp.asarray(first), start)))
    return lax.fori_loop(
        first, stop, lambda index, state: vary(step(index, state), axes), vary(start, axes)
    )


def scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, rows: Any, reverse: bool = False
) -> tuple[State, Any]:
    axes = _varying_axes(lambda: (start, step(start, jax.tree.map(lambda leaf: leaf[0], rows))))
    return lax.scan(
        lambda state, row: vary(step(state, row), axes), vary(start, axes), rows, reverse=reverse
    )


def cond(
    condition: ArrayLike, chosen: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """A conditional. Under `vmap` both branches run; see `run_if`."""
    axes = _varying_axes(lambda: (condition, chosen(), otherwise()))
    return lax.cond(condition, lambda: vary(chosen(), axes), lambda: vary(otherwise(), axes))


def run_if(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Under `vmap` it is free when no row needs it."""
    return while_loop(
        lambda pair: pair[0], lambda pair: (jnp.asarray(False), update(pair[1])), (condition, state)
    )[1]


def vary(tree: State, axes: frozenset[Any]) -> State:
    """Mark every leaf as varying over these mesh axes."""

    def mark(leaf: Any) -> Any:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def vary_like(tree: State, other: Any) -> State:
    """Mark every leaf as varying over each mesh axis that a leaf of `other` varies over."""
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(other))
    return vary(tree, frozenset().union(*(kind.varying for kind in kinds)))


def _varying_axes(compute: Callable[[], Any]) -> frozenset[Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    outputs = jax.make_jaxpr(compute)().out_avals
    return frozenset().union(*(output.manual_axis_type.varying for output in outputs))
