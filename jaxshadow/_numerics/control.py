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
Axes = frozenset[Any]


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    return _agreeing(
        lambda match: lax.while_loop(
            lambda state: match(unfinished(state)), lambda state: match(step(state)), match(start)
        )
    )


def fori_loop(
    first: int | Array, stop: int | Array, step: Callable[[Array, State], State], start: State
) -> State:
    return _agreeing(
        lambda match: lax.fori_loop(
            first, stop, lambda index, state: match(step(index, state)), match(start)
        ),
        known=(first, stop),
    )


def scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, rows: Any, reverse: bool = False
) -> tuple[State, Any]:
    return _agreeing(
        lambda match: lax.scan(
            lambda state, row: match(step(state, row)), match(start), rows, reverse=reverse
        ),
        known=rows,
    )


def cond(
    condition: ArrayLike, chosen: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """A conditional. Under `vmap` both branches run; see `run_if`."""
    return _agreeing(
        lambda match: lax.cond(condition, lambda: match(chosen()), lambda: match(otherwise())),
        known=condition,
    )


def run_if(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Under `vmap` it is free when no row needs it."""
    return while_loop(
        lambda pair: pair[0], lambda pair: (jnp.asarray(False), update(pair[1])), (condition, state)
    )[1]


def vary_like(tree: State, other: Any) -> State:
    """Mark every leaf as varying over each mesh axis that a leaf of `other` varies over."""
    return _vary(tree, _varying_axes(other))


class _MoreAxes(Exception):
    """A traced value varies over axes that the attempt did not expect."""


def _agreeing(build: Callable[[Callable[[Any], Any]], State], known: Any = ()) -> State:
    """`build(match)`, where `match` makes whatever it is given vary over the same axes.

    The first guess at the axes is nearly always right. Tracing ahead to find them would instead
    double the time for each level of nesting.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return build(lambda tree: tree)

    def attempt(axes: Axes) -> State:
        def match(tree: Any) -> Any:
            if not (found := _varying_axes(tree)) <= axes:
                raise _MoreAxes(axes | found)
            return _vary(tree, axes)

        try:
            return build(match)
        except _MoreAxes as more:
            wider = more.args[0]
        return attempt(wider)

    return attempt(_varying_axes(known))


def _vary(tree: State, axes: Axes) -> State:
    def mark(leaf: Any) -> Any:
        missing = axes - _varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def _varying_axes(tree: Any) -> Axes:
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds))
