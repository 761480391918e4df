"""Linear algebra on a face: the least change of a flow that gives it a wanted inflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, max_norm
from jaxshadow._numerics.reductions import together
from jaxshadow._searches.networks.graph import Graph, Shifted, summable

# Each pass gains up to half of a dtype's digits, and a distant point needs the most.
_MAX_PASSES = 64


class NetworkFace(NamedTuple):
    support: Array
    """The edges that may carry flow."""
    basis: Array
    """The support and the bridges between its parts, which carry flow only if demands change."""
    factor: Any


class _Gradients(NamedTuple):
    potentials: Array
    residual: Array
    direction: Array
    error: Array
    energy: Array
    number: Array


def solve_laplacian(graph: Graph, factor: Any, inflow: Array, tolerance: Array | float) -> Array:
    """Potentials whose rise on the basis has this inflow, by conjugate gradients.

    `tolerance` bounds the error of that rise, relative to its norm.
    """

    def iterate(last: _Gradients) -> _Gradients:
        smoothed = graph.precondition(factor, last.residual)
        error = inner(last.residual, smoothed)
        direction = smoothed + divide(error, last.error) * last.direction
        image = graph.laplacian(factor, direction)
        length = divide(error, inner(direction, image))
        return _Gradients(
            potentials=last.potentials + length * direction,
            residual=last.residual - length * image,
            direction=direction,
            error=error,
            energy=last.energy + length * error,
            number=last.number + 1,
        )

    def unfinished(state: _Gradients) -> Array:
        inexact = (state.error > tolerance**2 * state.energy) & (state.number < graph.nodes + 8)
        return inexact | (state.number == 0)

    scale = max_norm(inflow)
    zeros, zero = jnp.zeros_like(inflow), jnp.zeros_like(scale)
    start = _Gradients(zeros, divide(inflow, scale), zeros, zero, zero, jnp.int32(0))
    return graph.complete(factor, scale * control.while_loop(unfinished, iterate, start).potentials)


def spread_excess(shortfall: Array, weights: Array) -> Array:
    """Make the shortfalls sum to 0. Otherwise one node would collect the rounding of all."""
    excess, total = together(sums=[shortfall, weights])
    return shortfall - divide(weights, total) * excess


class _Refinement(NamedTuple):
    heights: Array
    shift: Array
    change: Array
    finished: Array
    number: Array


def settle(graph: Graph, face: NetworkFace, heights: Array, demand: Array) -> Shifted:
    """Shift the heights until those on the basis are a flow that meets `demand`.

    Potentials can be far larger than their differences. So corrections go into the heights
    themselves, which then meet the demand to their own rounding.
    """
    dtype = heights.dtype

    def on_basis(values: Array) -> Array:
        return jnp.where(face.basis, values, 0)

    # If no demand holds it up, a flow this small is what rounding left of 0.
    vanished = tolerances.epsilon(dtype) * max_norm(on_basis(heights))
    vanished = jnp.where(jnp.any(demand != 0), 0, vanished)

    def refine(last: _Refinement) -> _Refinement:
        shortfall = demand - graph.inflow(on_basis(last.heights))
        shortfall = spread_excess(shortfall, jnp.abs(shortfall))
        shift = solve_laplacian(graph, face.factor, shortfall, tolerances.half_precision(dtype))
        correction = graph.rise(shift)
        heights = last.heights + correction
        change, size = together(maxima=[jnp.abs(on_basis(a)) for a in (correction, heights)])
        rate = divide(change, last.change, 1)
        finished = (rate * change <= tolerances.epsilon(dtype) * size) | (size <= vanished)
        finished |= (last.number > 0) & ~(rate < 1 / 2)
        heights = jnp.where(size <= vanished, jnp.where(face.basis, 0, heights), heights)
        return _Refinement(heights, last.shift + shift, change, finished, last.number + 1)

    start = _Refinement(
        heights, jnp.zeros_like(demand), jnp.zeros((), dtype), jnp.asarray(False), jnp.int32(0)
    )
    end = control.while_loop(lambda s: ~s.finished & (s.number < _MAX_PASSES), refine, start)
    return Shifted(end.heights, end.shift)


@jax.jit(static_argnums=0)
def nearest_flow(graph: Graph, face: NetworkFace, y: Array, demand: Array) -> Array:
    """The flow on the basis that meets `demand` and is nearest to `y` on the support.

    It is linear in `y` and in `demand`, which must sum to 0, and differentiable in both.
    """

    def pack(flow: Array, by_node: Array) -> Array:
        return jnp.concatenate([flow.ravel(), by_node])

    def unpack(vector: Array) -> tuple[Array, Array]:
        return vector[: y.size].reshape(y.shape), vector[y.size :]

    def conditions(unknowns: Array) -> Array:
        flow, multipliers = unpack(unknowns)
        pull = jnp.where(face.basis, graph.rise(multipliers), 0)
        return pack(flow + pull, graph.inflow(jnp.where(face.basis, flow, 0)))

    def solve(_: Any, sides: Array) -> Array:
        sides, unit = summable(sides)
        target, demand = unpack(sides)
        heights, shift = graph.batching(lambda *data: settle(graph, *data))(face, target, demand)
        return pack(jnp.where(face.basis, heights, target), -shift) / unit

    sides = pack(jnp.where(face.support, y, 0), demand)
    return unpack(lax.custom_linear_solve(conditions, sides, solve, symmetric=True))[0]
