"""A directed acyclic graph, on which everything is a sweep over the edges in topological order.

A sweep is a loop with a scalar body, so neither its program nor its cost depends on how deep or
how wide the graph is.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshadow._numerics import control, serialization
from jaxshadow._numerics.algebra import divide
from jaxshadow._searches.networks.graph import Connection, Function, Graph, Shifted, support_of
from jaxshadow._searches.networks.topology import Stage, as_labels, renumber, summation_stages


class _Edges(NamedTuple):
    """Edges in the order of their heads. Entries from `size` on are padding."""

    tails: Array
    heads: Array
    size: Array


class _Factor(NamedTuple):
    edges: _Edges
    shares: Array
    """For each node, 1 over the number of edges that enter it; 0 if there are none."""
    anchors: Array
    """For each node, itself, or the node at which its dead end of bridges branches off."""


class _Listing(NamedTuple):
    edges: _Edges
    degrees: Array
    anchors: Array


@serialization.storable
class Dag(Graph):
    """A graph with one source, node 0, and one sink, the last node. Edges keep the order given."""

    def __init__(self, tails: Any, heads: Any) -> None:
        self.tails, self.heads = renumber(as_labels(tails, "tails"), as_labels(heads, "heads"))
        self.nodes = int(self.heads.max()) + 1
        self._order = np.argsort(self.heads, kind="stable").astype(np.uint32)
        self._sorted = self.tails[self._order], self.heads[self._order]
        self._entering = summation_stages(self.heads, self.nodes)
        self._leaving = summation_stages(self.tails, self.nodes)
        # JAX compares graphs on every call, which must not take a pass over the edges.
        self._digest = hashlib.sha256(self.tails.tobytes() + self.heads.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dag) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self.nodes} nodes, {len(self.tails)} edges>"

    def arguments(self) -> list[Any]:
        return [self.tails.tolist(), self.heads.tolist()]

    def rise(self, potentials: Array) -> Array:
        return _take(potentials, self.heads) - _take(potentials, self.tails)

    def sums(self, flow: Array) -> tuple[Array, Array]:
        return _sum_by_node(flow, self._entering), _sum_by_node(flow, self._leaving)

    def tighten(self, heights: Array, support: Array | None) -> Shifted:
        ceilings = jnp.full(self.nodes, jnp.inf, heights.dtype)
        if support is not None:
            ceilings = ceilings.at[self.heads].min(jnp.where(support, 0, ceilings[0]))
        # The lengths of long paths have few digits to spare, so what they leave is reduced again.
        rough = self._lower(heights, support, ceilings).shift
        heights, shift = self._lower(heights + self.rise(rough), support, ceilings)
        return Shifted(heights, rough + shift)

    def connect(self, heights: Array, signed: Array | None, demand: Array) -> Connection:
        # A node that receives nothing moves until an edge into it is tight, which only ever
        # takes flow off the edges that leave it.
        heights, shift = self._lower(heights, signed, jnp.zeros_like(demand))
        support = support_of(heights, signed)
        basis = support | self.bridges(heights, support)
        return Connection(heights, shift, basis, self.balance(heights, signed, demand))

    def bridges(self, heights: Array, support: Array) -> Array:
        """One tight edge into each node that `support` does not enter."""
        size = len(self.tails)
        index = jnp.arange(size, dtype=jnp.int32)
        rank = jnp.where(support, -1, jnp.where(heights == 0, index, size))
        first = jnp.full(self.nodes, size, jnp.int32).at[self.heads].min(rank)
        return _take(first, self.heads) == index

    def prune(self, support: Array) -> Array:
        """The edges of `support` that lie on a path within it from the source to the sink."""
        usable = _take(support, self._order)

        def reached_from(node: int, backward: bool) -> Array:
            def spread(near: Array, far: Array, edge: Array) -> Array:
                return far | (near & _get(usable, edge))

            start = jnp.zeros(self.nodes, bool).at[node].set(True)
            return _sweep(self._edges(), start, spread, backward)

        before, after = reached_from(0, False), reached_from(self.nodes - 1, True)
        return support & _take(before, self.tails) & _take(after, self.heads)

    def factor(self, support: Array, basis: Array, dtype: DTypeLike) -> _Factor:
        """List the edges that can carry flow, so that a solve costs nothing for the others."""
        return self.batching(functools.partial(self._factor, dtype=dtype))(support, basis)

    def laplacian(self, factor: _Factor, potentials: Array) -> Array:
        def send(edge: Array, inflow: Array) -> Array:
            tail, head = _get(factor.edges.tails, edge), _get(factor.edges.heads, edge)
            flow = _get(potentials, head) - _get(potentials, tail)
            inflow = _put(inflow, head, _get(inflow, head) + flow)
            return _put(inflow, tail, _get(inflow, tail) - flow)

        return control.fori_loop(jnp.int32(0), factor.edges.size, send, jnp.zeros_like(potentials))

    def precondition(self, factor: _Factor, inflow: Array) -> Array:
        """R'R, where R serves a demand from the source by sharing equally among entering edges.

        R gives the flow of least norm on trees, on chains of parallel edges and on their like,
        however long they are. This is the modified incomplete Cholesky factorization.
        """
        through = _pass_on(factor, inflow, backward=True)
        return _pass_on(factor, factor.shares * through, backward=False)

    def complete(self, factor: _Factor, potentials: Array) -> Array:
        return _take(potentials, factor.anchors)

    def even_flow(self, demand: Array) -> Array:
        """The flow that meets a demand, and enters each node equally by all its edges."""
        everything = jnp.ones(len(self.tails), bool)
        factor = self._factor(everything, everything, demand.dtype)
        return _take(factor.shares * _pass_on(factor, demand, backward=True), self.heads)

    def batching(self, function: Function) -> Function:
        # Rows have different bases, and a batched loop over them would copy its state each edge.
        return cast(Function, jax.custom_batching.sequential_vmap(function))

    def _edges(self) -> _Edges:
        tails, heads = self._sorted
        return _Edges(jnp.asarray(tails), jnp.asarray(heads), jnp.int32(len(tails)))

    def _factor(self, support: Array, basis: Array, dtype: DTypeLike) -> _Factor:
        support, basis = _take(support, self._order), _take(basis, self._order)
        everything = self._edges()

        def is_needed(head_is_needed: Array, edge: Array) -> Array:
            return _get(support, edge) | (_get(basis, edge) & head_is_needed)

        needed = _sweep(
            everything,
            jnp.zeros(self.nodes, bool).at[-1].set(True),
            lambda near, far, edge: far | is_needed(near, edge),
            backward=True,
        )

        def append(edge: Array, listed: _Listing) -> _Listing:
            tail, head = _get(everything.tails, edge), _get(everything.heads, edge)
            counts = is_needed(_get(needed, head), edge)
            follows = lax.select(_get(basis, edge) & ~counts, tail, head)
            tails, heads, size = listed.edges
            return _Listing(
                _Edges(_put(tails, size, tail), _put(heads, size, head), size + jnp.int32(counts)),
                _put(listed.degrees, head, _get(listed.degrees, head) + counts.astype(dtype)),
                _put(listed.anchors, head, _get(listed.anchors, follows)),
            )

        empty = _Listing(
            edges=jax.tree.map(jnp.zeros_like, everything),
            degrees=jnp.zeros(self.nodes, dtype),
            anchors=jnp.arange(self.nodes, dtype=jnp.uint32),
        )
        edges, degrees, anchors = control.fori_loop(jnp.int32(0), everything.size, append, empty)
        return _Factor(edges, divide(1, degrees), anchors)

    def _lower(self, heights: Array, held: Array | None, ceilings: Array) -> Shifted:
        """Shift each node in turn so that no edge into it is above 0, but by at most its ceiling.

        Edges that are `held` keep their heads at the ceiling. With no ceilings, the shifts are
        the lengths of the longest paths.
        """
        lengths = heights if held is None else jnp.where(held, jnp.inf, heights)
        lengths, ceilings = _take(lengths, self._order), _take(ceilings, self._sorted[1])

        def extend(near: Array, far: Array, edge: Array) -> Array:
            return jnp.maximum(far, jnp.minimum(near + _get(lengths, edge), _get(ceilings, edge)))

        start = jnp.full(self.nodes, -jnp.inf, heights.dtype).at[0].set(0)
        longest = _sweep(self._edges(), start, extend)
        # Added in the sweep's own order, the highest edge into a node comes to exactly 0.
        return Shifted(
            (_take(longest, self.tails) + heights) - _take(longest, self.heads), -longest
        )


def _sweep(
    edges: _Edges,
    values: Array,
    update: Callable[[Array, Array, Array], Array],
    backward: bool = False,
) -> Array:
    """For each edge in turn, set the value at its far end to `update(near, far, edge)`."""
    nears, fars = (edges.heads, edges.tails) if backward else (edges.tails, edges.heads)
    last = edges.size - 1

    def visit(number: Array, values: Array) -> Array:
        edge = last - number if backward else number
        near, far = _get(nears, edge), _get(fars, edge)
        return _put(values, far, update(_get(values, near), _get(values, far), edge))

    return control.fori_loop(jnp.int32(0), edges.size, visit, values)


def _pass_on(factor: _Factor, values: Array, backward: bool) -> Array:
    """Add to each edge's far end the value at its near end, times the share of its head."""

    def add_share(near: Array, far: Array, edge: Array) -> Array:
        return far + near * _get(factor.shares, _get(factor.edges.heads, edge))

    return _sweep(factor.edges, values, add_share, backward)


def _sum_by_node(terms: Array, stages: list[Stage]) -> Array:
    for slots, size in stages:
        terms = jnp.zeros(size, terms.dtype).at[slots].add(terms, mode="promise_in_bounds")
    return terms


def _take(values: Array, indices: Array | np.ndarray) -> Array:
    return values.at[indices].get(mode="promise_in_bounds")


def _get(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)
