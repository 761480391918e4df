"""The objective's quadratic model at a point: the reduction that it predicts, and its step.

In the Hessian's metric, the jump along the projection curve to λ = 1 minimizes that model over the
set. So one search gives every solver its certificate, and the default solver its Newton step.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import divide, finite_or_zero, matmul, max_norm
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._sets.listing import has_free_rows
from jaxshadow._solve import curvature
from jaxshadow._solve.certificate import Prediction, allowed_reduction, promised
from jaxshadow._solve.face_step import Goal
from jaxshadow._solve.line_search import Line, search
from jaxshadow._solve.models import Sample, SecondOrderModel
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import AbstractSolver, NewtonStep, Position, Problem, Step
from jaxshadow._solve.subproblem import ESCALATION, Subproblem, minimize_by_engine, minimize_model
from jaxshadow._solve.units import is_listed

PRECISION = 0.5  # The share of the slope that the line search may leave.
_TRIAL = 64  # Gradients for first-order steps, which are enough for a well-conditioned problem.
MOST_PRODUCTS = 10_000  # For one model.
_STEADY = 0.8  # The share of its curvature that a variable keeps over a step, away from any pole.
_DAMPING_CYCLE = 4
_LARGEST_FORMED = 4096  # Memory for a few such matrices is reserved, whether they are used or not.


def is_offered(problem: Problem) -> bool:
    """Whether a large problem turns to Newton steps after a short trial of first-order ones.

    With Euclidean projections, the search for a model's minimum changes a large face too slowly.
    """
    return problem.polytope._takes_any_lengths


class Costs(NamedTuple):
    """What forming the Hessian costs for a problem, from its shapes."""

    is_small: bool
    """Whether it costs less than the trial of first-order steps, so that it is always done."""
    in_products: int | None
    """None if it is never done."""
    trial: int | None
    """The gradients that first-order steps get. None if no number is too large."""

    @classmethod
    def of(cls, problem: Problem, has_tol: bool) -> "Costs":
        model, polytope = problem.model, problem.polytope
        n = math.prod(polytope.shape)
        if is_listed(model, polytope):
            # A step by the dense engine costs as much as many of the set's own projections.
            return cls(n > 0 and (n <= 36 or has_free_rows(polytope)), 3 * _TRIAL, 3 * _TRIAL)
        # First-order steps stop early for a given `tol`. A user's QP solver gets its turn first.
        is_small = 0 < n <= (_TRIAL if has_tol else 100) and not polytope.solves_quadratics
        if not is_offered(problem):
            return cls(is_small, None, None)
        # Work in entries read. A matrix product is about 8 times as fast for each, and a search
        # takes about ten factors of n³/3.
        data = sum(jnp.size(leaf) for leaf in jax.tree.leaves(model))
        products = (n * data + 10 * n**3 / 3) / 8 / (data + 32 * n + 20_000)
        pays = 0 < n <= _LARGEST_FORMED and products <= MOST_PRODUCTS / 4
        return cls(is_small, max(round(products), 2 * _TRIAL) if pays else None, _TRIAL)


class Plan(NamedTuple):
    """What one review passes on to the next."""

    x: Array
    diagonal: Array
    """The Hessian's, at x. It is 0 before the first review."""
    damping: Array
    products: Array
    """Those that searches have taken so far."""
    is_costly: Array
    """Whether some search took a good part of the products that a formed Hessian is worth."""
    needs_matrix: Array
    is_changing: Array
    """Whether some curvature is falling fast."""
    is_bold: Array
    """Whether the model predicts more than the objective's whole size."""


def first_plan(start: Sample) -> Plan:
    no = jnp.asarray(False)
    zeros, zero = jnp.zeros_like(start.x), jnp.zeros_like(start.value)
    return Plan(start.x, zeros, zero, jnp.int32(0), no, no, no, no)


def review(
    problem: Problem,
    position: Position,
    old: Plan,
    costs: Costs,
    work: Array,
    is_newton: Array,
    has_tol: bool,
) -> tuple[Plan, NewtonStep, Prediction, Array]:
    """Minimize the model at this point, after `work` gradients. The last result is the counts.

    Unless `is_newton`, the search ends as soon as the point is sure to fail its certificate.
    """
    sample, polytope = position.sample, problem.polytope
    x, dtype = sample.x, sample.x.dtype
    is_formed: Array | bool = costs.is_small
    most = jnp.int32(MOST_PRODUCTS)
    if not costs.is_small and costs.in_products is not None:
        # A model that overshoots by far, as where a loss is nearly linear, is not worth a matrix.
        pays = (old.is_costly & ~old.is_bold) | (not is_offered(problem))
        is_formed = old.needs_matrix | (is_newton & (work >= costs.in_products) & pays)
        most = jnp.where(is_formed, most, costs.in_products)
    elif not costs.is_small and costs.trial is None:
        most = jnp.clip(work // 4, 4 * _TRIAL, most)
    hessian, products = curvature.measure(problem.model, polytope, sample, old.diagonal, is_formed)
    scales = hessian.scales.ravel()
    gradient, sizes = scales * finite_or_zero(sample.gradient).ravel(), jnp.abs(x).ravel() / scales
    energy = jnp.sum(hessian.diagonal * x * x)

    least_damping = tolerances.epsilon(dtype)
    damping = jnp.maximum(jnp.where(is_newton, old.damping / ESCALATION, 0), least_damping)
    allowed = allowed_reduction(sample, energy)
    error_bound = promised(dtype) * jnp.abs(sample.value) / 10 + least_damping**2 * energy
    failing = jnp.zeros_like(allowed) if has_tol else 4 * allowed
    # The longer a solve has taken, the more it loses by each restart of conjugate gradients.
    goal = Goal(
        error_bound,
        failing,
        jnp.where(is_newton, jnp.maximum(jnp.where(is_formed, 0, work // 16), 8), 0),
        most,
    )
    model = Subproblem(x, gradient, hessian, damping, goal, jnp.where(is_newton, jnp.inf, failing))
    if not is_listed(problem.model, polytope):
        best = minimize_model(polytope, model, position.face)
    elif is_formed is True:
        best = minimize_by_engine(polytope, model)
    else:
        unformed = model._replace(
            hessian=hessian._replace(matrix=None, is_formed=False),
            enough=jnp.where(is_formed, -jnp.inf, model.enough),
        )
        best = minimize_model(polytope, unformed, position.face)
        best = curvature.when(is_formed, lambda _: minimize_by_engine(polytope, model), best)

    step = (best.point - x).ravel() / scales
    terms = jnp.full_like(sizes, max_norm(sizes))
    if (matrix := hessian.matrix) is not None:
        terms = curvature.when(is_formed, lambda _: matmul(jnp.abs(matrix), sizes), terms)
    noise = jnp.where(step == 0, 0, tolerances.rounding(dtype) * jnp.abs(gradient))
    slope, slope_noise, gradient_noise, squared, bend, relative = together(
        [gradient * step, noise * sizes, noise**2, step**2, step * best.image],
        [jnp.where(step == 0, 0, divide(jnp.abs(step), terms, jnp.inf))],
    )
    is_resolved = 4 * bend >= best.damping * squared
    bend += best.damping * squared
    # Near an optimum, rounding across the face swamps the slope. The bound s'Hs is exact there.
    reduction = jnp.maximum(-slope - slope_noise, jnp.abs(bend))
    is_refused = ((slope > slope_noise) & (bend <= 0)) | (~best.is_found & (relative == 0))
    slope = jnp.where(slope < -4 * slope_noise, slope + slope_noise, -reduction)

    is_steady = isinstance(problem.model, SecondOrderModel) | (relative == 0)
    is_steady |= _is_steady(polytope, x, best.point, hessian.diagonal, old, is_newton & is_formed)
    beyond = jnp.zeros_like(reduction)
    if problem.orthant is not None:
        beyond = problem.orthant.reduction_beyond(sample.gradient, best.point, hessian.scales)
    # Damping hides reductions, so it must be the least that makes the model convex.
    is_least = (damping == least_damping) | (best.damping > damping)
    prediction = Prediction(
        reduction=reduction * (1 + best.damping) + beyond,
        energy=energy,
        gradient_noise=gradient_noise,
        relative_step=relative * (1 + best.damping),
        squared_step=squared,
        scales=hessian.scales,
        is_resolved=is_resolved,
        is_trusted=best.is_found & is_steady & is_least,
    )
    is_undecided = ~best.is_found & (reduction <= failing)
    plan = Plan(
        x=x,
        diagonal=hessian.diagonal,
        damping=jnp.where(is_refused, ESCALATION**2 * best.damping, best.damping),
        products=old.products + best.products,
        is_costly=old.is_costly | (3 * best.products >= (costs.in_products or 0)),
        needs_matrix=old.needs_matrix | (is_undecided & (not isinstance(is_formed, bool))),
        is_changing=~is_steady,
        is_bold=reduction > jnp.abs(sample.value) + energy,
    )
    counts = tally(gradients=products + best.products, projections=best.projections)
    # A step that the certificate has paid for is taken.
    is_taken = is_newton | (best.is_found & (reduction <= failing))
    return plan, NewtonStep(best.point, slope, is_taken), prediction, counts


def _is_steady(
    polytope: AbstractPolytope,
    x: Array,
    target: Array,
    diagonal: Array,
    old: Plan,
    after_newton: Array,
) -> Array:
    """Whether the curvature has held since the last review. Beside a pole it collapses instead.

    After first-order steps that review may be long ago, so only variables near a bound are asked.
    """
    step = target - x
    holds = (diagonal >= _STEADY * old.diagonal) & (max_norm(old.diagonal) > 0)
    is_tried = (8 * jnp.abs(x - old.x) > jnp.abs(step)) | (x - step / 8 == x)
    behind = x - 8 * step
    is_near = (polytope.clip(behind) != behind) & (polytope.clip(behind) != x) & (diagonal > 0)
    is_steady = jnp.where(after_newton, holds | (diagonal == 0), (holds & is_tried) | ~is_near)
    # Curvature may also fall on the way to a flat minimum at 0.
    return jnp.all(is_steady | (jnp.abs(target) < 0.9 * jnp.abs(x)))


def after_step(plan: Plan, share: Array, is_newton: Array) -> tuple[Plan, Array]:
    """The plan after this share of its step, and whether the step got away from a pole."""
    # As in Levenberg and Marquardt's method, a step that was far too long raises the damping.
    shortfall = jnp.clip(divide(1.0, share, jnp.inf), 1, ESCALATION**3)
    damping = jnp.minimum(plan.damping * shortfall, jnp.maximum(plan.damping, 1))
    plan = plan._replace(damping=jnp.where(plan.is_bold, damping, plan.damping))
    return plan, is_newton & plan.is_changing & (share == 1)


def after_idling(plan: Plan, idle: Array) -> Plan:
    """The plan after this many steps that did not help, when the goal is a small gradient.

    Along a flat direction a step follows the gradient's rounding, which hides the slope of the
    rest from the line search. So some steps are damped, and the next ones less so.
    """
    strong = ESCALATION * tolerances.half_precision(plan.damping.dtype)
    least = jnp.where(idle % _DAMPING_CYCLE == _DAMPING_CYCLE - 1, strong, 0)
    return plan._replace(damping=jnp.maximum(plan.damping, least.astype(plan.damping.dtype)))


def line(problem: Problem, position: Position) -> Line:
    """The line of a position's Newton step."""
    here, (target, slope, _) = position.sample, position.newton
    direction, limit = target - here.x, jnp.ones_like(slope)
    if isinstance(problem.model, SecondOrderModel) and not problem.polytope.is_bounded:
        # Only a search without a limit can show that a quadratic falls for ever.
        room = problem.polytope.room(here.x, direction, jnp.zeros_like(limit))
        limit = jnp.where(jnp.isinf(room), room, limit)
    return Line(here, direction, slope, limit, target)


class Newton(AbstractSolver):
    """The default solver on a small problem, where its first-order steps would only add code."""

    @property
    def adapts(self) -> bool:
        return True

    def init(self, problem: Problem) -> None:
        return None

    def step(self, problem: Problem, position: Position, state: Any) -> Step:
        move = search(problem, line(problem, position), precision=PRECISION, nears_poles=True)
        return Step(
            sample=move.sample,
            face=position.face,
            state=None,
            slope=jnp.sqrt(-position.newton.slope),
            counts=tally(gradients=move.evaluations, shadow_steps=1),
            status=first_failure((move.is_unbounded, Status.UNBOUNDED)),
            share=move.length,
        )
