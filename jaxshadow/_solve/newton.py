"""The default solver's step on a small problem: Shadow-CG in the metric of the Hessian.

There the jump along the projection curve to λ = 1 minimizes the objective's quadratic model over
the set. The same model says how much is left to gain, so each point is planned from, and judged,
before the step is taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, divide, finite_or_zero, inner, matmul
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._sets.listing import as_polytope
from jaxshadow._solve import curvature
from jaxshadow._solve.certificate import STEADY, Outlook, promised
from jaxshadow._solve.line_search import Line, search
from jaxshadow._solve.models import SecondOrderModel
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import AbstractSolver, Position, Problem, Step
from jaxshadow._solve.subproblem import ESCALATION, Minimum, Subproblem, minimize_model
from jaxshadow._solve.units import is_listed

_PRECISION = 0.5  # The share of the slope that the line search may leave.


class Plan(NamedTuple):
    target: Array
    slope: Array
    """Along the chord to the target."""
    curvature: Array
    """The Hessian's diagonal."""
    damping: Array
    constant: Array | None
    """The Hessian, if it never changes."""
    is_changing: Array
    """Whether some curvature is falling fast."""
    is_bold: Array
    """Whether the model promises more than the objective's whole size."""


class Newton(AbstractSolver):
    """The driver calls `review` at every point, and `step` follows the plan made there."""

    def init(self, problem: Problem) -> Plan:
        x, zero = problem.start.x, jnp.zeros_like(problem.start.value)
        constant, unknown = curvature.constant_hessian(problem.model), jnp.full_like(x, jnp.inf)
        return Plan(x, zero, unknown, zero, constant, jnp.asarray(False), jnp.asarray(False))

    def review(self, problem: Problem, position: Position, old: Plan) -> tuple[Plan, Outlook]:
        """Minimize the model at this point."""
        sample, polytope = position.sample, problem.polytope
        x, dtype = sample.x, sample.x.dtype
        hessian = old.constant
        if hessian is None:
            hessian = curvature.hessian(problem.model, polytope, x)
        diagonal = jnp.diagonal(hessian).reshape(x.shape)
        scales = curvature.natural_scales(sample, diagonal).ravel()
        hessian = scales[:, None] * hessian * scales[None, :]
        lift = jnp.maximum(1 - jnp.abs(scales * diagonal.ravel() * scales), 0)
        lifted = jnp.where(jnp.eye(x.size, dtype=bool), hessian + lift[None, :], hessian)
        gradient = scales * finite_or_zero(sample.gradient).ravel()
        damping = jnp.maximum(old.damping / ESCALATION, tolerances.epsilon(dtype))
        sizes = jnp.abs(x).ravel() / scales
        terms, widths = (matmul(jnp.abs(hessian), v) for v in (sizes, jnp.ones_like(sizes)))
        share = tolerances.accumulated(dtype)
        tolerance = promised(dtype) * jnp.abs(sample.value)
        tolerance += share * inner(sizes, jnp.abs(gradient) + tolerances.epsilon(dtype) * terms)
        model = Subproblem(x, scales, gradient, lifted, jnp.max(widths + lift), damping, tolerance)
        minimize = _by_engine if is_listed(problem.model, polytope) else minimize_model
        best = minimize(polytope, model, position.face)

        step = (best.point - x).ravel() / scales
        noise = jnp.where(step == 0, 0, tolerances.rounding(dtype) * jnp.abs(gradient))
        slope, blur, ties, stride, bend, energy, excess = together(
            [
                gradient * step,
                noise * sizes,
                noise**2,
                step**2,
                step * (matmul(model.hessian, step) + best.damping * step),
                sizes * terms,
            ],
            [jnp.where(step == 0, 0, divide(jnp.abs(step), terms, jnp.inf))],
        )
        # Near an optimum, rounding across the face swamps the slope. The bound is exact there.
        is_uphill, gain = slope > blur, jnp.maximum(-slope - blur, jnp.abs(bend))
        slope = jnp.where(slope < -4 * blur, slope + blur, -gain)
        # A model says little where its curvature is collapsing, as beside a pole, unless the
        # variable is on its way to 0.
        is_steady = jnp.abs(diagonal) >= STEADY * jnp.abs(old.curvature)
        is_steady |= jnp.abs(best.point) < 0.9 * jnp.abs(x)
        is_steady = jnp.all(is_steady) | isinstance(problem.model, SecondOrderModel) | (excess == 0)
        # Damping hides gains, so it must be the least that makes the model convex.
        is_needed = (damping == tolerances.epsilon(dtype)) | (best.damping > damping)
        outlook = Outlook(
            gain=gain * (1 + best.damping),
            energy=energy,
            ties=ties,
            error=excess * (1 + best.damping),
            stride=stride,
            scales=scales.reshape(x.shape),
            is_trusted=best.is_found & is_steady & is_needed,
            counts=tally(gradients=x.size * (old.constant is None), projections=best.projections),
        )
        is_refused = (is_uphill & (bend <= 0)) | (~best.is_found & (excess == 0))
        damping = jnp.where(is_refused, ESCALATION**2 * best.damping, best.damping)
        is_bold = gain > jnp.abs(sample.value) + energy
        plan = Plan(best.point, slope, diagonal, damping, old.constant, ~is_steady, is_bold)
        return plan, outlook

    def step(self, problem: Problem, position: Position, plan: Plan) -> Step:
        here, one = position.sample, jnp.ones_like(plan.slope)
        direction, limit = plan.target - here.x, one
        if isinstance(problem.model, SecondOrderModel) and not problem.polytope.is_bounded:
            # Only a search without a limit can show that a quadratic falls for ever.
            room = problem.polytope.room(here.x, direction, jnp.zeros_like(one))
            limit = jnp.where(jnp.isinf(room), room, one)
        line = Line(here, direction, plan.slope, limit, plan.target)
        move = search(problem, line, precision=_PRECISION, nears_poles=True)
        # As in Levenberg and Marquardt's method, a step that was far too long raises the damping.
        shortfall = jnp.clip(divide(1.0, move.length, jnp.inf), 1, ESCALATION**3)
        damping = jnp.minimum(plan.damping * shortfall, jnp.maximum(plan.damping, 1))
        return Step(
            sample=move.sample,
            face=position.face,
            state=plan._replace(damping=jnp.where(plan.is_bold, damping, plan.damping)),
            slope=jnp.sqrt(-plan.slope),
            counts=tally(gradients=move.evaluations, shadow_steps=1),
            status=first_failure((move.is_unbounded, Status.UNBOUNDED)),
            is_progress=plan.is_changing & (move.length == 1),
        )


def _by_engine(polytope: AbstractPolytope, model: Subproblem, hint: Face) -> Minimum:
    """`minimize_model` by the dense engine, which fails if the model falls for ever."""
    x, scales = model.x, model.scales
    polytope, identity = as_polytope(polytope, x), jnp.eye(x.size, dtype=x.dtype)

    def attempt(last: Minimum) -> Minimum:
        damping = jnp.where(last.projections > 0, ESCALATION**2 * last.damping, last.damping)
        hessian = (model.hessian + damping * identity) / scales[:, None] / scales[None, :]
        point = polytope.minimize_quadratic(hessian, model.gradient / scales, x.ravel())
        point, is_found = point.reshape(x.shape), all_finite(point)
        return Minimum(jnp.where(is_found, point, x), damping, last.projections + 1, is_found)

    def is_unfinished(last: Minimum) -> Array:
        return ~last.is_found & ((last.projections == 0) | (last.damping < x.size))

    first = Minimum(x, model.damping, jnp.int32(0), jnp.asarray(False))
    return control.while_loop(is_unfinished, attempt, first)
