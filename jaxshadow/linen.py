"""`projection_layer` as a Flax Linen module."""

from typing import Any

import jax

from jaxshadow import _modules
from jaxshadow._layer import Gradient, projection_layer
from jaxshadow._sets.base import AbstractPolytope

_modules.require_flax(__name__)

from flax import linen  # noqa: E402

__all__ = ["Projection"]


class Projection(linen.Module):
    """Project each row of the input onto a set.

    Each trained number is in `params`, under the name that it has in the set, such as `radius` or
    `b_ub`. The module has no other variables.

    Attributes:
        polytope: the set, unless each call gives one.
        trainable: True to train all of the set's numbers, or the names of those to train.
        metric: as for `projection_layer`.
        gradient: as for `projection_layer`.

    >>> layer, y = js.linen.Projection(js.Simplex(2, 2.0), trainable=True), jnp.array([1.0, 0.0])
    >>> variables = layer.init(jax.random.key(0), y)
    >>> layer.apply(variables, y).tolist(), float(variables["params"]["radius"])
    ([1.5, 0.5], 2.0)
    """

    polytope: AbstractPolytope | None = None
    trainable: _modules.Trainable = False
    metric: Any = None
    gradient: Gradient = "exact"

    @linen.compact
    def __call__(
        self,
        y: Any,
        polytope: AbstractPolytope | None = None,
        *,
        metric: Any = None,
        return_status: bool = False,
        axis: Any = -1,
        where: Any = None,
    ) -> Any:
        """`projection_layer` of `y`. A set or a metric given here replaces the module's own."""
        trained = _modules.trainable_names(self.polytope, self.trainable)
        leaves = _modules.named_leaves(self.polytope)
        for name in trained:
            leaves[name] = self.param(name, lambda _, leaf: _modules.own_copy(leaf), leaves[name])
        own = jax.tree.unflatten(jax.tree.structure(self.polytope), leaves.values())
        return projection_layer(
            _modules.choose_set(polytope, own),
            y,
            metric=self.metric if metric is None else metric,
            gradient=self.gradient,
            return_status=return_status,
            axis=axis,
            where=where,
        )
