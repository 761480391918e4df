"""Rules for `vmap`, which change the cost of a batch and not its results.

`in_chunks` and `with_shortcut` split a batch into consecutive groups and take one row from each at
a time, so a sharded batch stays so. The functions they wrap must close over no traced value.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import select

Result = TypeVar("Result")

_WORKSPACE_BYTES = 2**27
# The rows that a shortcut leaves are served in at most this many turns, of at least this many rows.
_TURNS = 8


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


def in_chunks(function: Callable[..., Result], row_bytes: int) -> Callable[..., Result]:
    """The same function. Under `vmap` it takes only as many rows at once as fit its workspace."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def on_batch(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        batch = _Batch(size, is_batched, arguments)
        width = max(_WORKSPACE_BYTES // row_bytes, 1)
        if size <= width or batch.has_explicit_sharding:
            # An enclosing vmap may still make it too large.
            whole = in_chunks(jax.vmap(function, batch.axes), max(size, 1) * row_bytes)
            return _all_batched(whole(*arguments))

        # A power of two, which the number of devices is likely to divide.
        groups = 1 << (width.bit_length() - 1)
        chunks = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), batch.group(batch.rows, groups))
        on_chunk = jax.vmap(lambda rows: function(*batch.arguments(rows)))
        _, results = control.scan(lambda _, chunk: (None, on_chunk(chunk)), None, chunks)
        return _all_batched(batch.ungroup(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), results)))

    return wrapped


def with_shortcut(
    complete: Callable[..., Result], shortcut: Callable[..., tuple[Result, Array]]
) -> Callable[..., Result]:
    """`complete`, but under `vmap` only for the rows on which `shortcut` reports failure.

    A loop under `vmap` costs the whole batch for as long as one row runs. This gathers such rows.
    """
    wrapped = custom_vmap(complete)

    @wrapped.def_vmap
    def on_batch(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        batch = _Batch(size, is_batched, arguments)
        if size <= _TURNS or batch.has_explicit_sharding:
            return _all_batched(jax.vmap(complete, batch.axes)(*arguments))
        groups = max(-(-size // _TURNS), _TURNS)

        def serve_one(rows: list[Array], results: Result, done: Array) -> tuple[Result, Array]:
            index = jnp.argmin(done)
            row, old = jax.tree.map(lambda leaf: leaf[index], (rows, results))
            new = select(done[index], old, complete(*batch.arguments(row)))
            results = jax.tree.map(lambda leaf, value: leaf.at[index].set(value), results, new)
            return results, done.at[index].set(True)

        rows = batch.group(batch.rows, groups)
        results, _ = control.while_loop(
            lambda state: ~jnp.all(state[1]),
            lambda state: jax.vmap(serve_one)(rows, *state),
            batch.group(jax.vmap(shortcut, batch.axes)(*arguments), groups),
        )
        return _all_batched(batch.ungroup(results))

    return wrapped


class _Batch:
    """The arguments of a batching rule, as the leaves that differ by row and those that do not."""

    def __init__(self, size: int, is_batched: Any, arguments: tuple[Any, ...]) -> None:
        self.size = size
        self.leaves = jax.tree.leaves(arguments)
        self.structure: Any = jax.tree.structure(arguments)
        self.flags = jax.tree.leaves(is_batched)
        self.rows = [leaf for leaf, flag in zip(self.leaves, self.flags, strict=True) if flag]
        self.axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        self.has_explicit_sharding = any(any(jax.typeof(leaf).sharding.spec) for leaf in self.rows)

    def arguments(self, row: list[Array]) -> Any:
        """The arguments for one row."""
        own, pairs = iter(row), zip(self.leaves, self.flags, strict=True)
        return self.structure.unflatten([next(own) if flag else leaf for leaf, flag in pairs])

    def group(self, tree: Any, groups: int) -> Any:
        """Split the batch axis in two. The last row is repeated to fill the groups."""
        length = -(-self.size // groups)

        def split(leaf: Array) -> Array:
            filler = jnp.broadcast_to(leaf[-1:], (groups * length - self.size, *leaf.shape[1:]))
            whole = jnp.concatenate([leaf, filler]) if len(filler) else leaf
            return whole.reshape(groups, length, *leaf.shape[1:])

        return jax.tree.map(split, tree)

    def ungroup(self, tree: Any) -> Any:
        def join(leaf: Array) -> Array:
            return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[: self.size]

        return jax.tree.map(join, tree)


def _all_batched(results: Result) -> tuple[Result, Any]:
    return results, jax.tree.map(lambda _: True, results)
