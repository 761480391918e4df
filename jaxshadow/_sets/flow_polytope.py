"""The hull of the paths through a directed acyclic graph."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics.record import static
from jaxshadow._searches.networks.dag import Dag
from jaxshadow._searches.networks.graph import summable
from jaxshadow._sets.network_polytope import NetworkPolytope


class FlowPolytope(NetworkPolytope):
    """The unit flows from the one source to the one sink of a directed acyclic graph.

    A point has shape `(edges,)`, and the vertices are the paths, so `lmo` is a shortest path.
    The graph is structure, like a shape: it cannot be traced, and a new graph compiles anew.

    Args:
        tails: for each edge, the node that it leaves. Nodes may have any numbers from 0 up.
        heads: for each edge, the node that it enters. Edges may be parallel.

    >>> triangle = js.FlowPolytope(tails=[0, 1, 0], heads=[1, 2, 2])
    >>> triangle.lmo([1.0, 1.0, 3.0]).tolist()
    [1.0, 1.0, 0.0]
    >>> js.project(triangle, [0.5, 0.25, 1.0]).tolist()
    [0.25, 0.25, 0.75]
    """

    graph: Dag = static()

    def __init__(self, tails: Any, heads: Any) -> None:
        self.graph = Dag(tails, heads)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.tails.shape

    @property
    def is_standard_form(self) -> bool:
        return True

    def center(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.graph.even_flow.astype(dtype))

    @property
    def _graph(self) -> Dag:
        return self.graph

    def _demand(self, dtype: DTypeLike) -> Array:
        return self._no_demand(dtype).at[0].set(-1).at[-1].set(1)

    def _minimize(self, w: Array) -> tuple[Array, Array]:
        costs, unit = summable(w)
        heights, _ = self.graph.tighten(-costs, None)
        tree = self.graph.bridges(heights, jnp.zeros(self.shape, bool))
        return self.graph.path(tree).astype(w.dtype), -heights / unit
