"""A large function on a box, with any kinks on single entries, by steps that need no matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._formulas.graph import with_constants
from jaxshadow._formulas.priced import EntryKinks
from jaxshadow._numerics.algebra import finite_or_zero, inner, with_value
from jaxshadow._numerics.functions import Closed
from jaxshadow._sets.box import Box
from jaxshadow._solve.derivative import with_derivatives
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.iteration import run_steps
from jaxshadow._solve.method import Plan
from jaxshadow._solve.models import FunctionModel, Model
from jaxshadow._solve.orthants import Orthant
from jaxshadow._solve.result import Result
from jaxshadow._solve.solver import AbstractSolver
from jaxshadow._solve.start import default_start
from jaxshadow._solve.stepwise import from_gradient


def solve_on_box(
    model: Model,
    plan: Plan,
    had_nans: Array,
    guess: Array,
    solver: AbstractSolver,
    settings: Settings,
) -> Result:
    """The result has the multipliers of the plan's system, which has bounds alone."""
    assert plan.system is not None
    orthant, count = _split(model, plan, guess), len(plan.system.rows)
    first, start = lax.stop_gradient((orthant, guess.ravel()))
    if plan.kinks is not None:
        if settings.is_default_start:
            smooth, whole = FunctionModel(first.smooth), Box(first.lower, first.upper).prepare()
            start = default_start(smooth, whole, finite_or_zero(start), True).sample.x
        first, settings = first.around(start), settings._replace(is_default_start=False)
    turning = None if plan.kinks is None else first
    result, end = run_steps(first.model(), first.box(), had_nans, start, solver, settings, turning)
    orthant = orthant if turning is None else orthant._replace(is_above=end.is_above)

    outcome, box = (result.x, result.value, end.face, result.status), orthant.box()
    x, value = with_derivatives((orthant.model(), box), outcome)
    exact = lax.stop_gradient(model).value(result.x.reshape(guess.shape))
    result = result._replace(
        x=x, value=with_value(value, jnp.where(jnp.isfinite(value), exact, result.value))
    )

    def multipliers(x: Array, gradient: Array, is_on_face: bool) -> Array:
        places, (above, below), _ = orthant.kinks
        left, right = (gradient + jnp.where(up, above, -below) for up in (x > places, x >= places))
        pushes = jnp.where((x == orthant.upper) & (left < 0), -left, 0)
        return jnp.pad(jnp.where((x == orthant.lower) & (right > 0), -right, pushes), (count, 0))

    found = from_gradient(multipliers, FunctionModel(orthant.smooth), box, result, True)
    return result._replace(multipliers=found[: len(plan.system.lower)])


def _split(model: Model, plan: Plan, guess: Array) -> Orthant:
    assert isinstance(model, FunctionModel) and plan.system is not None and plan.reading is not None
    reading, kinks, system, x = plan.reading, plan.kinks, plan.system.with_bounds(), guess.ravel()
    lower, upper = system.lower[len(system.rows) :], system.upper[len(system.rows) :]
    is_above = jnp.ones(guess.size, bool)
    if kinks is None:
        none = EntryKinks(
            jnp.zeros_like(x), jnp.zeros_like(jnp.stack([x, x])), jnp.zeros_like(x[0])
        )
        whole = Closed(lambda x: model.value(x.reshape(guess.shape)), x)
        return Orthant(whole, none, lower, upper, is_above)
    given = reading.data(model.function.constants)
    data = with_constants([reading.result], given)
    weights = reading.weights(data).kinks
    convex = [jnp.where(each < 0, 0, each) for each in weights]

    def smooth(x: Array) -> Array:
        total = reading.smooth_part(given, x) + kinks.linear_part(x, data, convex)
        if reading.is_convex_in_kinks:
            return total
        # A concave kink repels the steps, so they can take it as it is.
        triples = zip(weights, convex, reading.kink_values(data, x), strict=True)
        return total + sum(inner(weight - kept, values) for weight, kept, values in triples)

    on_entries = kinks.on_entries(data, convex, lower, upper)
    return Orthant(Closed(smooth, x), on_entries, lower, upper, is_above)
