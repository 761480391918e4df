"""The nearest flow, by Newton's method on the potentials.

The dual objective, |max(heights, 0)|²/2 − ⟨demand, potentials⟩, is convex and piecewise
quadratic. Its Hessian is the Laplacian of the support, and is singular where the support falls
apart. So each step first joins the parts by tight edges, then solves on that basis and searches
along the line. Once the support is right, the step is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, max_norm, select
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._searches.networks.continuation import Continuation, adapt, at_true_demand
from jaxshadow._searches.networks.graph import (
    Balance,
    Graph,
    Shifted,
    flow_of,
    summable,
    support_of,
)
from jaxshadow._searches.networks.laplacian import (
    NetworkFace,
    settle,
    solve_laplacian,
    spread_excess,
)

# The limits only guard against noise: hard inputs take about a hundred steps.
_MAX_STEPS = 1000
_MAX_CLEANINGS = 24
_MAX_TRIALS = 48

# These two affect the number of steps and their cost, but not the answer.
_LOOSEST_SOLVE = 0.1
_SLOPE_LEFT = 0.01


class Problem(NamedTuple):
    """The flow nearest to `y` whose inflow is `demand`, and which is not negative."""

    y: Array
    demand: Array
    signed: Array | None = None
    """Edges on which it may be negative."""
    unused: Array | None = None
    """Edges on which every such flow is 0."""


class _Newton(NamedTuple):
    heights: Array
    potentials: Array
    reach: Array
    """The largest potential so far."""
    basis: Array
    continuation: Continuation
    change: Array
    """The size of the last full step."""
    settled: Array
    """Whether that step was down to rounding."""
    solved: Array
    cleanings: Array
    steps: Array


@jax.jit(static_argnums=0)
def search(
    graph: Graph, problem: Problem, hint: NetworkFace | None = None
) -> tuple[Array, NetworkFace, Array]:
    """Solve the problem, and return `(flow, face, status)`."""
    return graph.batching(lambda *data: _search(graph, *data))(problem, hint)


def _search(
    graph: Graph, problem: Problem, hint: NetworkFace | None
) -> tuple[Array, NetworkFace, Array]:
    y, unit = summable(problem.y)
    problem = problem._replace(y=y, demand=unit * problem.demand)
    end = _iterate(graph, problem, *_start(graph, problem, hint))

    flow = flow_of(end.heights, problem.signed)
    support = support_of(end.heights, problem.signed)
    face = NetworkFace(support, end.basis, graph.factor(support, end.basis, flow.dtype))
    certified = end.solved & _is_stationary(graph, problem, flow, end)
    return flow / unit, face, first_failure((~certified, Status.STALLED))


def _is_stationary(graph: Graph, problem: Problem, flow: Array, end: _Newton) -> Array:
    """Whether the potentials give this flow from `y`, which makes a feasible flow the nearest."""
    expected = flow_of(problem.y + graph.rise(end.potentials), problem.signed)
    error, largest = together(maxima=[jnp.abs(flow - expected), jnp.abs(problem.y)])
    data = largest + max_norm(problem.demand)
    # No potential needs to exceed the length of a path, so a larger one excuses nothing.
    terms = data + jnp.minimum(end.reach, graph.nodes * data)
    return error <= tolerances.accumulated(flow.dtype) * terms


def _start(graph: Graph, problem: Problem, hint: NetworkFace | None) -> tuple[Shifted, Array]:
    """The better of a cold start and the hinted face's solution, and whether it looks solved."""
    cold = graph.tighten(problem.y, problem.signed)
    if hint is None:
        return cold, jnp.asarray(False)
    on_face = settle(graph, hint, problem.y, problem.demand)
    heights, shift = graph.tighten(on_face.heights, hint.support)
    warm = Shifted(heights, on_face.shift + shift)

    # The dual objectives are compared in units in which nothing overflows.
    flow = flow_of(warm.heights, None)
    scale = max_norm(flow) + max_norm(problem.demand)
    loss = inner(flow, divide(flow, scale)) / 2
    gain = inner(warm.shift - cold.shift, divide(problem.demand, scale))
    shortfall = max_norm(problem.demand - graph.inflow(flow))
    is_met = shortfall < tolerances.accumulated(flow.dtype) / 2 * max_norm(problem.demand)
    return select(is_met | (loss < gain), warm, cold), is_met


def _iterate(graph: Graph, problem: Problem, start: Shifted, settled: Array) -> _Newton:
    signed, dtype = problem.signed, problem.y.dtype
    feasible = tolerances.accumulated(dtype) / 2
    # A cone has no size of its own, so there the noise is that of the direction given.
    size = max_norm(problem.demand if signed is None else flow_of(problem.y, signed))

    def clean(heights: Array, cleanings: Array) -> Array:
        """Make exact zeros of noise. If that upsets the balance, the next try asks for less."""
        noise = feasible / 2 * size * jnp.exp2(-2 * cleanings.astype(dtype))
        heights = jnp.where(jnp.abs(heights) <= noise, 0, heights)
        support = support_of(heights, signed)
        kept = graph.prune(support if problem.unused is None else support & ~problem.unused)
        return jnp.where(kept, heights, jnp.minimum(heights, 0))

    def take_step(state: _Newton, balance: Balance, imbalance: Array, scale: Array) -> _Newton:
        # Solve loosely while the support is in doubt, and never to more digits than there are.
        tolerance = jnp.maximum(imbalance, divide(tolerances.epsilon(dtype), imbalance))
        shortfall = _shortfall_to_fix(balance, feasible / 2 * scale, state.cleanings > 1)
        factor = graph.factor(support_of(state.heights, signed), state.basis, dtype)
        direction = solve_laplacian(
            graph, factor, shortfall, jnp.minimum(tolerance, _LOOSEST_SOLVE)
        )
        rise = graph.rise(direction)
        change = max_norm(jnp.where(state.basis, rise, 0))
        length = _step_length(state.heights, signed, state.basis, rise, change)
        stagnant = (imbalance <= feasible) & (change >= state.change / 2)
        return state._replace(
            heights=state.heights + length * rise,
            potentials=state.potentials + length * direction,
            change=change,
            settled=stagnant | (change <= tolerances.accumulated(dtype) * size),
        )

    def advance(last: _Newton) -> _Newton:
        continuation = last.continuation
        if graph.needs_continuation and signed is None:
            continuation = adapt(continuation, graph, last.heights, start.heights, problem.demand)
        settled = last.settled & (continuation.multiple == 1)
        heights = control.run_if(settled, lambda old: clean(old, last.cleanings), last.heights)
        joined = graph.connect(heights, signed, continuation.multiple * problem.demand)
        potentials = last.potentials + joined.shift
        shortfall, load, reach = together(
            maxima=[jnp.abs(a) for a in (*joined.balance, potentials)]
        )
        scale = load / 2 + tolerances.epsilon(dtype) * size
        imbalance = divide(shortfall, scale)
        state = last._replace(
            heights=joined.heights,
            potentials=potentials,
            reach=jnp.maximum(last.reach, reach),
            basis=joined.basis,
            continuation=continuation,
            solved=settled & (imbalance <= feasible),
            cleanings=last.cleanings + (settled & (last.steps > 0)).astype(jnp.int32),
            steps=last.steps + 1,
        )
        return control.cond(
            state.solved, lambda: state, lambda: take_step(state, joined.balance, imbalance, scale)
        )

    def unfinished(state: _Newton) -> Array:
        patient = (state.steps < _MAX_STEPS) & (state.cleanings < _MAX_CLEANINGS)
        return ~state.solved & patient & jnp.isfinite(state.reach)

    first = _Newton(
        heights=start.heights,
        potentials=start.shift,
        reach=jnp.zeros((), dtype),
        basis=jnp.zeros(start.heights.shape, bool),
        continuation=at_true_demand(dtype),
        change=jnp.asarray(jnp.inf, dtype),
        settled=settled,
        solved=jnp.asarray(False),
        cleanings=jnp.int32(0),
        steps=jnp.int32(0),
    )
    return control.while_loop(unfinished, advance, first)


def _shortfall_to_fix(balance: Balance, noise: Array, is_polishing: Array) -> Array:
    """The right-hand side of a step, which sums to 0.

    Chasing the noise along a deep graph takes large potentials, whose rounding can upset a node
    with many edges. So late steps fix only what stands out, if that can be done on its own.
    """
    notable = jnp.where(jnp.abs(balance.shortfall) > noise, balance.shortfall, 0)
    is_local = is_polishing & (jnp.abs(jnp.sum(notable)) <= noise)
    return spread_excess(*select(is_local, Balance(notable, jnp.abs(notable)), balance))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    found: Array
    trials: Array


def _step_length(
    heights: Array, signed: Array | None, basis: Array, rise: Array, change: Array
) -> Array:
    """The multiple of a Newton step that minimizes the dual objective, nearly.

    The slope is piecewise linear and rising, so this is Newton's method within a bracket.
    """
    weights = divide(rise, change)
    descent = inner(jnp.where(basis, weights, 0), rise)

    def narrow(last: _Bracket) -> _Bracket:
        move = last.length * rise
        # The change in the flow, written so that a tiny move is not lost in a large height.
        gain = jnp.where(heights > 0, jnp.maximum(move, -heights), jnp.maximum(heights + move, 0))
        gain = gain if signed is None else jnp.where(signed, move, gain)
        moving = jnp.where(support_of(heights + move, signed), rise, 0)
        climb, curvature = together(sums=[weights * gain, weights * moving])
        slope = climb - descent

        low = jnp.where(slope < 0, last.length, last.low)
        high = jnp.where(slope < 0, last.high, last.length)
        guess = last.length - divide(slope, curvature)
        fallback = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
        following = jnp.where((low < guess) & (guess < high), guess, fallback)
        found = jnp.abs(slope) <= _SLOPE_LEFT * descent
        return _Bracket(low, high, jnp.where(found, last.length, following), found, last.trials + 1)

    one = jnp.ones_like(change)
    start = _Bracket(0 * one, jnp.inf * one, one, jnp.asarray(False), jnp.int32(0))
    end = control.while_loop(lambda b: ~b.found & (b.trials < _MAX_TRIALS), narrow, start)
    return jnp.where(end.found, end.length, end.low)
