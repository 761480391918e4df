"""A way around slow progress when the point is far from the set.

Such a projection is nearly a linear program, on which a Newton step changes only a few edges.
Multiplying the demand enlarges the set, which brings the point close. The multiple then falls
back to 1 in stages, each of which starts near its answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import divide
from jaxshadow._searches.networks.graph import Graph

# These affect the number of steps, but not the answer.
_PATIENCE = 6
_NEARLY_MET = 0.05
_FACTOR = 5


class Continuation(NamedTuple):
    multiple: Array
    peak: Array
    waited: Array
    """Steps since the demand was last nearly met, or raised."""


def at_true_demand(dtype: DTypeLike) -> Continuation:
    return Continuation(jnp.ones((), dtype), jnp.ones((), dtype), jnp.int32(0))


def adapt(
    last: Continuation, graph: Graph, heights: Array, first_heights: Array, demand: Array
) -> Continuation:
    """The multiple of the demand for the next step."""
    shortfall, _ = graph.balance(heights, None, last.multiple * demand)
    unmet = divide(jnp.sum(jnp.abs(shortfall)), last.multiple * jnp.sum(jnp.abs(demand)))
    nearly_met = unmet < _NEARLY_MET
    # A stage that was solved outright has kept its support, so the next can be bolder.
    shrink = jnp.clip(jnp.sqrt(unmet), tolerances.half_precision(demand.dtype), 1 / _FACTOR)

    # Only edges in use measure the distance: huge negative entries that forbid edges must not.
    depth = jnp.max(jnp.where(heights > 0, -first_heights, 0))
    distance = divide(depth, jnp.mean(jnp.abs(demand)))
    distance = jnp.minimum(distance, float(jnp.finfo(demand.dtype).max))
    # Each peak far exceeds the last, and none the data, so this happens only so often.
    enlarge = ~nearly_met & (last.waited >= _PATIENCE) & (distance > _FACTOR * last.peak)

    multiple = jnp.where(nearly_met, jnp.maximum(shrink * last.multiple, 1), last.multiple)
    return Continuation(
        multiple=jnp.where(enlarge, distance, multiple),
        peak=jnp.where(enlarge, distance, last.peak),
        waited=jnp.where(enlarge | nearly_met, 0, last.waited + 1),
    )
