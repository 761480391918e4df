"""A function with kinks on single entries, as a smooth one on each orthant.

With each entry kept to one side of its kink, the function is smooth on a smaller box: an orthant.
After each step, an entry on its kink changes sides if the value falls that way (Andrew and Gao).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._formulas.priced import EntryKinks
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import inner, max_norm
from jaxshadow._numerics.functions import Closed
from jaxshadow._sets.box import Box
from jaxshadow._solve.models import FunctionModel, Model, Sample


class Orthant(NamedTuple):
    """A smooth function plus kinks, within bounds, and each entry's side of its kink.

    Gradients are those of the function on this orthant.
    """

    smooth: Closed
    kinks: EntryKinks
    lower: Array
    upper: Array
    is_above: Array

    def model(self) -> Model:
        (places, _, constant), costs = self.kinks, self._costs
        return FunctionModel(
            Closed(lambda x: self.smooth(x) + inner(costs, x - places) + constant, places)
        )

    def box(self) -> Box:
        places, is_priced = self.kinks.places, self._jumps > 0
        lower = jnp.where(is_priced & self.is_above, places, self.lower)
        upper = jnp.where(is_priced & ~self.is_above, places, self.upper)
        return Box(lower, upper).prepare()

    def around(self, x: Array) -> "Orthant":
        """One that holds the point of the bounds that is nearest to x."""
        return self._replace(is_above=(x >= self.kinks.places) & (self.kinks.places < self.upper))

    def turn(self, sample: Sample) -> tuple[Array, Sample]:
        """The sides for the next step from this point, and the sample with those."""
        (x, value, gradient), places = sample, self.kinks.places
        # A line search would lose a step to the kink that gains less than other entries' rounding.
        is_near = jnp.abs(gradient * (x - places)) <= tolerances.rounding(x.dtype) ** 2 * abs(value)
        turns = is_near & (self._falls(gradient) > 0)
        change = jnp.where(turns, jnp.where(self.is_above, -self._jumps, self._jumps), 0)
        return self.is_above ^ turns, Sample(jnp.where(turns, places, x), value, gradient + change)

    def gap_beyond(self, gradient: Array) -> Array:
        """What the other orthants add to the Frank-Wolfe gap."""
        falls = self._falls(gradient)
        return jnp.sum(jnp.where(falls > 0, falls * jnp.abs(self._ends - self.kinks.places), 0))

    def residual_beyond(self, sample: Sample) -> Array:
        """A proximal gradient step moves by this, or by the residual on the orthant if larger."""
        return max_norm(jnp.minimum(self._falls(sample.gradient), jnp.abs(self._ends - sample.x)))

    def reduction_beyond(self, gradient: Array, target: Array, scales: Array) -> Array:
        """What entries would gain past the kinks that stop them at `target`, at unit curvature."""
        falls = jnp.where(target == self.kinks.places, self._falls(gradient), 0)
        return jnp.sum((scales * falls) ** 2)

    @property
    def _costs(self) -> Array:
        return jnp.where(self.is_above, self.kinks.slopes[0], -self.kinks.slopes[1])

    @property
    def _jumps(self) -> Array:
        """In the slope, at each kink."""
        return self.kinks.slopes[0] + self.kinks.slopes[1]

    @property
    def _ends(self) -> Array:
        """The bounds on the far sides."""
        return jnp.where(self.is_above, self.lower, self.upper)

    def _falls(self, gradient: Array) -> Array:
        """How steeply the function falls on the far side of each kink, or 0."""
        falls = jnp.where(self.is_above, gradient, -gradient) - self._jumps
        noise = tolerances.rounding(gradient.dtype) * (jnp.abs(gradient) + self._jumps)
        has_far_side = (self._jumps > 0) & (self._ends != self.kinks.places)
        return jnp.where(has_far_side & (falls > noise), falls, 0)
