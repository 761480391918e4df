"""What a CPU does on a directed acyclic graph: sweeps over the edges in topological order.

A sweep is a loop with a scalar body, so neither its program nor its cost depends on how deep or
how wide the graph is. `jumping` has the same functions for accelerators.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import divide, take


class Edges(NamedTuple):
    """Edges in the order of their heads. Entries from `size` on are padding."""

    tails: Array
    heads: Array
    size: Array


class Factor(NamedTuple):
    edges: Edges
    """Those that can carry flow."""
    shares: Array
    """For each node, 1 over the number of edges that serve it; 0 if there are none."""
    anchors: Array
    """For each node, itself, or the node at which its dead end of bridges branches off."""
    tour: tuple[Array, Array]
    """When an Euler tour of a spanning tree enters and leaves each node. Sweeps need none."""


class _Listing(NamedTuple):
    edges: Edges
    degrees: Array
    anchors: Array


@jax.jit
def longest_paths(edges: Edges, lengths: Array, ceilings: Array) -> tuple[Array, Array]:
    """For each node, the most that an edge into it offers, but at most its ceiling.

    An edge offers its length plus the value of its tail, and node 0 has the value 0. Returns the
    values that offers are made from and those that they give, which may differ by rounding.
    """
    limits = take(ceilings, edges.heads)

    def extend(near: Array, far: Array, edge: Array) -> Array:
        return jnp.maximum(far, jnp.minimum(near + take(lengths, edge), take(limits, edge)))

    values = _sweep(edges, jnp.full_like(ceilings, -jnp.inf).at[0].set(0), extend)
    return values, values


def reached(edges: Edges, usable: Array, nodes: int, backward: bool) -> Array:
    """The nodes that usable edges lead to from the source, or `backward` from the sink."""
    start = jnp.zeros(nodes, bool).at[-1 if backward else 0].set(True)
    return _sweep(edges, start, lambda near, far, edge: far | (near & take(usable, edge)), backward)


def path(edges: Edges, tree: Array, nodes: int) -> Array:
    """The nodes between the source and the sink in a spanning tree."""
    return reached(edges, tree, nodes, backward=True)


@jax.jit(static_argnames=("nodes", "dtype"))
def factor(edges: Edges, support: Array, basis: Array, nodes: int, dtype: DTypeLike) -> Factor:
    """List the edges that can carry flow, so that a solve costs nothing for the others."""

    def is_needed(head_is_needed: Array, edge: Array) -> Array:
        return take(support, edge) | (take(basis, edge) & head_is_needed)

    needed = _sweep(
        edges,
        jnp.zeros(nodes, bool).at[-1].set(True),
        lambda near, far, edge: far | is_needed(near, edge),
        backward=True,
    )

    def append(edge: Array, listed: _Listing) -> _Listing:
        tail, head = take(edges.tails, edge), take(edges.heads, edge)
        counts = is_needed(take(needed, head), edge)
        follows = lax.select(take(basis, edge) & ~counts, tail, head)
        tails, heads, size = listed.edges
        return _Listing(
            Edges(_put(tails, size, tail), _put(heads, size, head), size + jnp.int32(counts)),
            _put(listed.degrees, head, take(listed.degrees, head) + counts.astype(dtype)),
            _put(listed.anchors, head, take(listed.anchors, follows)),
        )

    index = jnp.arange(nodes, dtype=jnp.uint32)
    empty = _Listing(jax.tree.map(jnp.zeros_like, edges), jnp.zeros(nodes, dtype), index)
    listed, degrees, anchors = control.fori_loop(jnp.int32(0), edges.size, append, empty)
    return Factor(listed, divide(1, degrees), anchors, (index, index))


@jax.jit
def laplacian(factor: Factor, potentials: Array) -> Array:
    def send(edge: Array, inflow: Array) -> Array:
        tail, head = take(factor.edges.tails, edge), take(factor.edges.heads, edge)
        flow = take(potentials, head) - take(potentials, tail)
        inflow = _put(inflow, head, take(inflow, head) + flow)
        return _put(inflow, tail, take(inflow, tail) - flow)

    return control.fori_loop(jnp.int32(0), factor.edges.size, send, jnp.zeros_like(potentials))


@jax.jit
def precondition(factor: Factor, inflow: Array) -> Array:
    """R'R, where R serves a demand from the source by sharing equally among entering edges.

    R gives the flow of least norm on trees, on chains of parallel edges and on their like,
    however long they are. This is the modified incomplete Cholesky factorization.
    """

    def add_share(near: Array, far: Array, edge: Array) -> Array:
        return far + near * take(factor.shares, take(factor.edges.heads, edge))

    through = _sweep(factor.edges, inflow, add_share, backward=True)
    return _sweep(factor.edges, factor.shares * through, add_share)


def _sweep(
    edges: Edges,
    values: Array,
    update: Callable[[Array, Array, Array], Array],
    backward: bool = False,
) -> Array:
    """For each edge in turn, set the value at its far end to `update(near, far, edge)`."""
    nears, fars = (edges.heads, edges.tails) if backward else (edges.tails, edges.heads)
    last = edges.size - 1

    def visit(number: Array, values: Array) -> Array:
        edge = last - number if backward else number
        near, far = take(nears, edge), take(fars, edge)
        return _put(values, far, update(take(values, near), take(values, far), edge))

    return control.fori_loop(jnp.int32(0), edges.size, visit, values)


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)
