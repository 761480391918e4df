"""The derivatives of a quadratic program's solution, which an engine finds on its final face."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxshadow._numerics.algebra import inner, probe
from jaxshadow._numerics.status import Status, has_status, succeeded
from jaxshadow._solve.derivative import _keep_if, _spoil_unless

Point = tuple[Array, Array, Array]
"""x, its multipliers, and the value."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(
    tangents: Callable[..., Point], data: tuple[Any, ...], answer: Any, point: Point, status: Array
) -> Point:
    """The point, as a differentiable function of the program's data.

    `tangents(*data, change_in, answer, x, multipliers)` gives its change, where `change_in` gives
    that of any function of the data.
    """
    return point


@functools.partial(as_function_of.defjvp, symbolic_zeros=True)
def _jvp(tangents: Callable[..., Point], primals: Any, changes: Any) -> tuple[Point, Point]:
    data, answer, _, status = primals
    x, multipliers, value = as_function_of(tangents, *primals)
    has_answer = ~has_status(status, Status.INFEASIBLE) & ~has_status(status, Status.NONFINITE)
    leaves, structure = jax.tree.flatten(data)
    moving = {
        index: _keep_if(has_answer, change)
        for index, change in enumerate(jax.tree.leaves(changes[0]))
        if not isinstance(change, SymbolicZero)
    }

    def change_in(function: Any) -> Any:
        def of_moving(changed: dict[int, Array]) -> Any:
            merged = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]

    found = tangents(*data, change_in, lax.stop_gradient(answer), x, multipliers)
    total = sum((inner(probe(change), change) for change in moving.values()), jnp.zeros_like(value))

    def checked(change: Array) -> Array:
        return jnp.where(has_answer, _spoil_unless(succeeded(status), change, total), 0)

    return (x, multipliers, value), jax.tree.map(checked, found)
