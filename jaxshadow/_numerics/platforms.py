"""Choosing between an algorithm for CPUs and one for accelerators.

A CPU runs a loop with a scalar body at nanoseconds a pass. A GPU's loops are driven from the host,
so there a pass costs microseconds however little it does, and more work in fewer passes wins.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from jaxshadow._numerics import control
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
