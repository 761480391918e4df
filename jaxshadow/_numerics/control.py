"""`lax` control flow that also works inside `shard_map`.

There, a loop's state and a conditional's branches must agree on which mesh axes they vary
over, and a constant starting value varies over none. These wrappers make them agree.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxshadow._numerics.algebra import select

State = TypeVar("State")
Axes = frozenset[Any]


def while_loop(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    max_passes: int | None = None,
) -> State:
    """Give `max_passes` unless the state has a count that ends the loop on any input, even NaN.

    Under `vmap` a step also runs on the rows that have finished or failed.
    """
    if max_passes is not None:
        return while_loop(
            lambda counted: unfinished(counted[0]) & (counted[1] < max_passes),
            lambda counted: (step(counted[0]), counted[1] + 1),
            (start, jnp.int32(0)),
        )[0]
    return _agreeing(
        lambda match: lax.while_loop(
            lambda state: match(unfinished(state)), lambda state: match(step(state)), match(start)
        )
    )


def opaque(goes_on: Array, count: Array) -> Array:
    """The flag, as the test of a large loop. `count` is any count in its state.

    If a loop's test reads one value alone, XLA copies all its code to look for a trip count.
    """
    return goes_on & (count >= 0)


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
    """A conditional, for code that is not differentiated.

    Under `vmap` both branches run, each on one copy per row of all that it uses; see `run_if`.
    """
    if varying_axes(condition):
        # Those copies would vary over the mesh, which the traced branches do not expect.
        kinds = jax.eval_shape(otherwise)
        result = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
        result = run_if(jnp.asarray(condition), lambda _: chosen(), result)
        return run_if(jnp.logical_not(condition), lambda _: otherwise(), result)
    return _agreeing(
        lambda match: lax.cond(condition, lambda: match(chosen()), lambda: match(otherwise()))
    )


def run_if(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Under `vmap` it is free when no row needs it."""

    def build(match: Callable[[Any], Any]) -> State:
        def run() -> State:
            return match(select(_in_this_row(condition), update(state), state))  # type: ignore[no-any-return]

        return lax.cond(in_any_row(match(condition)), run, lambda: match(state))

    return _agreeing(build, known=(condition, state))


@custom_vmap
def _in_this_row(flag: Array) -> Array:
    """A flag that is known to hold `in_any_row`. Outside a batch the compiler sees a constant."""
    return jnp.ones_like(flag)


@_in_this_row.def_vmap
def _by_row(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return flags, is_batched[0]


@custom_vmap
def in_any_row(flag: Array) -> Array:
    """The flag itself; under `vmap`, one flag for the batch.

    A loop on it need not restore the state of each finished row after each step, which costs as
    much as a cheap step. The step must then leave such rows as they are.
    """
    return flag


@in_any_row.def_vmap
def _over_rows(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_row(jnp.any(flags)), False


def vary_like(tree: State, other: Any) -> State:
    """Mark every leaf as varying over each mesh axis that a leaf of `other` varies over."""
    return vary_over(tree, varying_axes(other))


def vary_with(tree: State, compute: Callable[[], Any]) -> State:
    """`vary_like(tree, compute())`, without running it.

    A point must vary like its objective: else JAX sums the gradient there over the devices.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    kinds = (kind.manual_axis_type for kind in jax.make_jaxpr(compute)().out_avals)
    return vary_over(tree, frozenset().union(*(kind.varying for kind in kinds)))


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
            if not (found := varying_axes(tree)) <= axes:
                raise _MoreAxes(axes | found)
            return vary_over(tree, axes)

        try:
            return build(match)
        except _MoreAxes as more:
            wider = more.args[0]
        return attempt(wider)

    return attempt(varying_axes(known))


def vary_over(tree: State, axes: Axes) -> State:
    def mark(leaf: Any) -> Any:
        is_number = isinstance(leaf, (Array, np.ndarray, np.generic, int, float))
        missing = axes - varying_axes(leaf) if is_number else None
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def varying_axes(tree: Any) -> Axes:
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds))
