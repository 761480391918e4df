"""Choosing between an algorithm for CPUs and one for accelerators.

A CPU runs a loop with a scalar body at nanoseconds a pass. A GPU's loops are driven from the host,
so there a pass costs microseconds however little it does, and more work in fewer passes wins.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import take
from jaxshadow._numerics.batching import Batch

Result = TypeVar("Result")


def by_platform(
    sequential: Callable[..., Result],
    parallel: Callable[..., Result],
    *arguments: Any,
    **static: Any,
) -> Result:
    """`sequential(*arguments, **static)` on a CPU, and `parallel` of the same elsewhere.

    Both are traced, but only one is compiled. Neither may close over a traced value.
    """

    def call(function: Callable[..., Result]) -> Result:
        return control.vary_like(function(*arguments, **static), arguments)

    return lax.platform_dependent(cpu=lambda: call(sequential), default=lambda: call(parallel))


@functools.partial(jax.jit, static_argnums=2)
def place(values: Array, positions: Array, length: int) -> Array:
    """Zeros, but for the values at these distinct positions. Those at -1 are dropped."""

    def at_once(values: Array, positions: Array) -> Array:
        zeros = jnp.zeros(length, values.dtype)
        return zeros.at[positions].add(values, mode="drop", wrap_negative_indices=False)

    # Unlike a scatter, a loop can be part of a larger kernel.
    def in_turn(values: Array, positions: Array) -> Array:
        def put(index: Array, padded: Array) -> Array:
            value, position = take(values, index), take(positions, index) + 1
            return lax.dynamic_update_index_in_dim(
                padded, value, position, 0, allow_negative_indices=False
            )

        return control.fori_loop(0, len(values), put, jnp.zeros(length + 1, values.dtype))[1:]

    single = custom_vmap(functools.partial(by_platform, in_turn, at_once))

    @single.def_vmap
    def on_batch(size: int, is_batched: Any, *arguments: Array) -> tuple[Array, bool]:
        return Batch(size, is_batched, arguments).map(at_once), True

    return cast(Array, single(values, positions))


def in_turn_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function. Under `vmap` a CPU takes the rows in turn, and others all at once."""

    def call(*arguments: Any) -> Result:
        # Tracing takes long, so the function and both branches of its rule share one trace.
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

        def traced(*arguments: Any) -> Result:
            results = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
            return cast(Result, jax.tree.unflatten(jax.tree.structure(shapes), results))

        return _with_rule(traced)(*arguments)

    return call


def _with_rule(function: Callable[..., Result]) -> Callable[..., Result]:
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def on_batch(size: int, is_batched: Any, *arguments: Any) -> tuple[Result, Any]:
        def in_turn(*arguments: Any) -> Result:
            batch = Batch(size, is_batched, arguments)
            return lax.map(lambda row: wrapped(*batch.arguments(row)), batch.rows)

        def together(*arguments: Any) -> Result:
            return Batch(size, is_batched, arguments).map(function)

        results = by_platform(in_turn, together, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
