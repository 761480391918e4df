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

    Edge `e` goes from node `tails[e]` to node `heads[e]`, and a point has shape `(edges,)`. The
    vertices are the paths. Nodes may have any numbers from 0 up, and edges may be parallel.

    The graph is structure, like a shape: it cannot be traced, and a new graph compiles anew.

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
        return self.graph.even_flow(self._demand(dtype))

    @property
    def _graph(self) -> Dag:
        return self.graph

    def _demand(self, dtype: DTypeLike) -> Array:
        return self._no_demand(dtype).at[0].set(-1).at[-1].set(1)

    def _minimize(self, w: Array) -> tuple[Array, Array]:
        costs, unit = summable(w)
        heights, _ = self.graph.tighten(-costs, None)
        tree = self.graph.bridges(heights, jnp.zeros(self.shape, bool))
        return self.graph.prune(tree).astype(w.dtype), -heights / unit
