"""Soft constraints for any objective and solver, as a hard problem with a slack for each row."""

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import inner
from jaxshadow._sets import multipliers
from jaxshadow._sets.base import Slackened
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.iteration import iterate
from jaxshadow._solve.models import Model
from jaxshadow._solve.result import Result
from jaxshadow._solve.sensitivity import measure
from jaxshadow._solve.solver import AbstractSolver


class _Priced(Model):
    model: Model
    prices: Array

    def value(self, x: Array) -> Array:
        point, slacks = jnp.split(x, [len(x) - len(self.prices)])
        return self.model.value(point) + inner(self.prices, slacks)


def solve_with_slacks(
    model: Model, lifted: Slackened, had_nans: Array, solver: AbstractSolver, settings: Settings
) -> Result:
    polytope, guess, prices = lifted
    priced, is_invalid = _Priced(model, prices), had_nans | jnp.any(prices < 0)
    result = iterate(priced, polytope, is_invalid, guess, solver, settings)

    def find(x: Array, gradient: Array, is_on_face: bool) -> Array:
        return multipliers.by_constraint(polytope, x, gradient, is_on_face)

    found = measure(find, priced, polytope, result, solver, settings)
    return result._replace(x=result.x[: len(guess) - len(prices)], multipliers=found)
