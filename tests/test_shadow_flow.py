"""The shadow flow, against closed forms and an event-driven integration by SciPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow._flow.velocity import MirrorMetric
from tests.cases import CASES
from tests.cases.case import flat
from tests.reference import Constraints

ACCURACY = {np.float32: 1e-4, np.float64: 1e-7}
TIMES = np.array([0, 0.05, 0.3, 1, 2.5, 6])


def separable(x, rates, centre):
    return jnp.sum(rates * (x - centre) ** 2) / 2


def quadratic(x, Q, c):
    return x @ Q @ x / 2 + c @ x


def linear(x, c):
    return jnp.vdot(c, flat(x))


def entropy(x):
    return jnp.sum(x * jnp.log(x))


def follow(fun, polytope, starts, times, args, dtype, mirror_map=None):
    """One flow for each row of the starts and of the arguments."""
    starts, times, args = jax.tree.map(lambda a: jnp.asarray(a, dtype), (starts, times, args))
    run = jax.vmap(
        lambda x0, *args: js.shadow_flow(
            fun,
            polytope,
            x0,
            times,
            args,
            mirror_map,
            max_steps=40_000 if mirror_map is entropy else 1_500,
        )
    )
    return jax.device_get(run(starts, *args))


def random_quadratics(rng, rows, n, push=3):
    factors = rng.normal(size=(rows, n, n))
    return factors @ factors.mT + 0.2 * np.eye(n), push * rng.normal(size=(rows, n))


def event_driven(constraints, gradient, x, metric=None):
    """The points at TIMES, and how often a facet was hit and left. Faces must not be degenerate."""
    G, h, E, f = constraints
    metric = metric or (lambda x: np.eye(len(x)))

    def held_at(x):
        touching = h - G @ x < 1e-9
        cone = Constraints(G[touching], np.zeros(touching.sum()), E, 0 * f)
        return touching & (G @ cone.minimize(metric(x), gradient(x)) > -1e-9)

    def motion(x):
        rows = np.vstack([G[held], E])
        system = np.block([[metric(x), rows.T], [rows, np.zeros((len(rows),) * 2)]])
        solution = np.linalg.solve(system, np.r_[-gradient(x), np.zeros(len(rows))])
        margins = h - G @ x + 1e-12
        margins[held] = solution[len(x) :][: held.sum()]
        return solution[: len(x)], margins

    def event(_, x):
        return motion(x)[1].min()

    event.terminal, event.direction = True, -1
    time, held, points, hits, departures = 0, held_at(x), [], 0, 0
    for goal in TIMES:
        while time < goal:
            assert hits + departures < 100, "the reference is stuck"
            run = scipy.integrate.solve_ivp(
                lambda _, x: motion(x)[0],
                (time, goal),
                x,
                "DOP853",
                events=event,
                rtol=1e-11,
                atol=1e-12,
                max_step=0.2,
            )
            time, x = run.t[-1], run.y[:, -1]
            if run.status == 1 and held[row := motion(x)[1].argmin()]:
                held[row], departures = False, departures + 1
            elif run.status == 1:
                held, hits = held_at(x), hits + 1
        points.append(x)
    return np.array(points), hits, departures


@pytest.mark.parametrize("horizon", [1, 1e8])
@pytest.mark.parametrize("offset", [0, 30])
def test_separable_quadratic_on_a_box_is_clipped(dtype, offset, horizon):
    rng = np.random.default_rng(0)
    starts, centres = offset + rng.uniform(size=(8, 12)), offset + rng.normal(0.5, 1, (8, 12))
    rates, times = rng.uniform(0.1, 30, (8, 12)), horizon * TIMES
    centres[0] = 0
    lower, upper = offset - np.arange(12) % 2, offset + np.ones(12)
    flow = follow(separable, js.Box(lower, upper), starts, times, (rates, centres), dtype)

    free = centres + (starts - centres) * np.exp(-rates * times[:, None, None])
    assert_array_equal(flow.status, js.Status.SUCCESS)
    assert flow.points.dtype == dtype
    expected = np.clip(free, lower, upper).swapaxes(0, 1)
    assert_allclose(flow.points, expected, atol=ACCURACY[dtype], rtol=ACCURACY[dtype] / 10)
    beyond = (free < lower - 0.01) | (free > upper + 0.01)
    assert_array_equal(flow.points[beyond.swapaxes(0, 1)], expected[beyond.swapaxes(0, 1)])


def polytopes():
    rng = np.random.default_rng(1)
    G, h, E = rng.normal(size=(14, 5)), rng.uniform(0.2, 1, 14), rng.normal(size=(1, 5))
    return {
        "Box": (js.Box(-0.5, 0.5), Constraints.of(5, lower=-0.5, upper=0.5)),
        "Simplex": (js.Simplex(5), Constraints.of(5, E=np.ones(5), f=[1], lower=0)),
        "Polytope": (js.Polytope(G, h, E, [0]), Constraints.of(5, G, h, E, [0])),
    }


def assert_follows_events(name, dtype, mirror_map=None, metric=None):
    polytope, constraints = polytopes()[name]
    rng = np.random.default_rng(2)
    Q, c = random_quadratics(rng, 16, 5)
    starts = np.array([constraints.project(y) for y in rng.normal(size=(16, 5))])
    flow = follow(quadratic, polytope, starts, TIMES, (Q, c), dtype, mirror_map)

    runs = [
        event_driven(constraints, lambda x, Q=Q, c=c: Q @ x + c, x0, metric)
        for x0, Q, c in zip(starts, Q, c, strict=True)
    ]
    expected, hits, departures = zip(*runs, strict=True)
    assert sum(hits) >= 3 and sum(departures) >= 3
    assert_array_equal(flow.status, js.Status.SUCCESS)
    assert_allclose(flow.points, expected, atol=3 * ACCURACY[dtype])


def test_faces_are_hit_and_left(dtype):
    assert_follows_events({np.float32: "Simplex", np.float64: "Polytope"}[dtype], dtype)


def test_faces_are_hit_and_left_in_a_coupled_metric(dtype):
    M = random_quadratics(np.random.default_rng(3), 1, 5)[0][0] / 5

    def mirror_map(x):
        return x @ jnp.asarray(M, x.dtype) @ x / 2 + jnp.sum(x**4) / 12

    assert_follows_events("Box", dtype, mirror_map, lambda x: M + np.diag(x**2))


def test_the_diagonal_of_a_large_coupled_hessian_is_found_in_blocks():
    weights = np.linspace(1, 2, 1500).reshape(3, 500)

    def mirror_map(x):
        return (jnp.sum(weights * x**2) + jnp.sum(x) ** 2) / 2

    free = js.Box(np.full((3, 500), -np.inf), np.inf)
    mobility = jax.jit(lambda x: MirrorMetric.of(mirror_map, free, x).mobility)(weights)
    assert_allclose(mobility, 2 / (weights + 1), rtol=1e-14)


@pytest.mark.parametrize("kind", ["L1Ball", "Permutahedron"])
def test_linear_objective_walks_from_shadow_to_shadow(kind):
    case = next(case for case in CASES if case.name.startswith(kind))
    constraints, rng = case.constraints, np.random.default_rng(4)
    polytope, times = case.polytope(np.float64), jnp.asarray(TIMES)
    for _ in range(4):
        x, c = constraints.project(rng.normal(size=constraints.n)), rng.normal(size=constraints.n)
        flow = js.shadow_flow(linear, polytope, case.point(jnp.asarray(x)), times, (c,))
        assert flow.status == int(js.Status.SUCCESS)
        for point, left in zip(
            np.asarray(jax.vmap(flat)(flow.points)), np.diff(TIMES, prepend=0), strict=True
        ):
            while left > 0:
                direction = constraints.shadow(x, c)
                step = min(left, constraints.max_step(x, direction))
                x, left = x + step * direction, left - step
            assert_allclose(point, x, atol=1e-7)


def test_value_falls_as_the_theorem_says():
    polytope, constraints = polytopes()["Simplex"]
    rng = np.random.default_rng(5)
    Q, c = random_quadratics(rng, 10, 5)
    starts = rng.dirichlet(np.ones(5), 10)
    flow = follow(quadratic, polytope, starts, TIMES, (Q, c), np.float64)
    for points, hessian, linear_term in zip(np.asarray(flow.points), Q, c, strict=True):
        least = quadratic(constraints.minimize(hessian, linear_term), hessian, linear_term)
        errors = np.array([quadratic(x, hessian, linear_term) - least for x in points])
        decay = np.exp(-2 * np.linalg.eigvalsh(hessian)[0] * TIMES)
        assert np.all(errors <= decay * errors[0] + 1e-12) and np.all(errors >= -1e-12)


@pytest.mark.parametrize("horizon", [1, 1e4])
def test_entropy_gives_the_replicator_flow(dtype, horizon):
    rng = np.random.default_rng(6)
    starts, c = rng.dirichlet(np.ones(6), 4), 3 * rng.normal(size=(4, 6))
    # The best entry starts extinct in one row, and far below rounding in another.
    c[:2, 0], starts[:2, 0] = -12, [0, {np.float32: 1e-10, np.float64: 1e-25}[dtype]]
    starts /= starts.sum(axis=1, keepdims=True)
    flow = follow(linear, js.Simplex(6), starts, horizon * TIMES, (c,), dtype, entropy)

    with np.errstate(divide="ignore"):
        logits = np.log(starts)[:, None] - horizon * TIMES[:, None] * c[:, None]
    expected = scipy.special.softmax(logits, axis=-1)
    assert_array_equal(flow.status, js.Status.SUCCESS)
    assert_allclose(flow.points, expected, atol=1e-15, rtol=10 * ACCURACY[dtype])


def test_entry_returns_from_below_rounding():
    """In z = log(x₁/x₂), the flow is z' = −(g₁ − g₂), and here that is −60 + 30t."""

    def fun(x):
        return x["mix"][0] * jax.lax.stop_gradient(60 - 30 * x["clock"]) - x["clock"]

    flow = js.shadow_flow(
        fun,
        js.Product({"mix": js.Simplex(2), "clock": None}),
        {"mix": jnp.array([0.5, 0.5]), "clock": jnp.zeros(())},
        [2.0, 4.0],
        mirror_map=lambda x: entropy(x["mix"]) + x["clock"] ** 2 / 2,
    )
    assert_allclose(flow.points["mix"][:, 0], scipy.special.expit([-60, 0]), rtol=1e-6)


def test_barriers_on_a_box_and_on_matrices(dtype):
    rng = np.random.default_rng(7)
    x0, c = rng.uniform(size=(1, 9)), 8 * rng.normal(size=(1, 9))
    flow = follow(
        linear, js.Box(0, 1), x0, TIMES, (c,), dtype, lambda x: entropy(x) + entropy(1 - x)
    )
    expected = scipy.special.expit(scipy.special.logit(x0) - TIMES[:, None] * c)
    assert_allclose(flow.points[0], expected, atol=ACCURACY[dtype])

    # On the doubly stochastic matrices, the flow is Sinkhorn's scaling of exp(−tc).
    c = c / 8
    flow = follow(linear, js.Birkhoff(3), np.full((1, 3, 3), 1 / 3), TIMES, (c,), dtype, entropy)
    expected = np.exp(-TIMES[:, None, None] * c.reshape(3, 3))
    for axis in [1, 2] * 20_000:
        expected /= expected.sum(axis, keepdims=True)
    assert_allclose(flow.points[0], expected, atol=ACCURACY[dtype])


def test_objective_is_only_evaluated_within_bounds(dtype):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return separable(x, 1, jnp.array([3, -2, 0.5], dtype))

    flow = js.shadow_flow(fun, js.Simplex(3), jnp.array([-1, 2, 1.5], dtype), 5)
    jax.effects_barrier()
    assert_allclose(flow.points, [1, 0, 0], atol=ACCURACY[dtype])
    assert np.min(seen) == 0 and np.abs(np.sum(seen, axis=1) - 1).max() < 64 * np.finfo(dtype).eps


def test_times_of_any_shape_and_order_share_one_trace():
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x, rate: rate * jnp.sum(x**2) / 2, n=1)
    times = np.array([[2, 0], [0.5, 2]])
    for rate in (1.0, 2.0):
        with jax.debug_nans():
            flow = js.shadow_flow(fun, js.Box(-rate, rate), [1], times, (rate,))
        assert_allclose(flow.points[..., 0], np.exp(-rate * times), rtol=1e-7)
    assert js.shadow_flow(jnp.sum, js.Simplex(2), [1, 0], []).points.shape == (0, 2)


def test_failures_are_statuses_that_keep_earlier_points(dtype):
    def fun(x, power, sign):
        return sign * jnp.sum(x**power)

    @jax.jit
    def run(lower=0, x0=1, power=2, sign=1, last=3, max_steps=5000):
        lower, x0, power, sign, last = (
            jnp.asarray(a, dtype) for a in (lower, x0, power, sign, last)
        )
        times = jnp.stack([jnp.asarray(0.01, dtype), last])
        box = js.Box(lower, jnp.inf)
        return js.shadow_flow(fun, box, x0, times, (power, sign), max_steps=max_steps)

    usual = dict(lower=0.0, x0=1.0, power=2.0, sign=1.0, last=3.0, max_steps=5000)
    for changes, statuses, first in [
        ({}, ["SUCCESS"], np.exp(-0.02)),
        (dict(max_steps=2), ["MAX_STEPS"], np.exp(-0.02)),
        (dict(sign=-1.0, last=1e3, max_steps=100_000), ["UNBOUNDED"], np.exp(0.02)),
        # The first of these escapes to infinity at t = 1/3; the second meets a pole at t = 4/3.
        (dict(sign=-1.0, power=3.0, max_steps=100_000), ["STALLED", "UNBOUNDED"], 1 / 0.97),
        (dict(power=0.5), ["STALLED"], (1 - 0.0075) ** (2 / 3)),
        (dict(power=0.5, x0=0.0), ["NONFINITE"], np.nan),
        (dict(x0=np.nan), ["NONFINITE"], np.nan),
        (dict(last=-1.0), ["NONFINITE"], np.nan),
        (dict(lower=np.inf), ["INFEASIBLE"], np.nan),
    ]:
        flow = run(**usual | changes)
        assert js.Status(int(flow.status)).name in statuses, changes
        assert_allclose(flow.points[0], first, rtol=ACCURACY[dtype])
        assert np.isnan(flow.points[1]) == bool(changes)


def test_mirror_map_that_is_not_convex_fails():
    def mirror_map(matrix):
        return jax.tree_util.Partial(quadratic, Q=jnp.array(matrix), c=jnp.zeros(2))

    for matrix in ([[1.0, 0], [0, -1]], [[1.0, 3], [3, 1]], [[np.nan, 0], [0, 1]]):
        arguments = (jnp.array([1.0, -0.5]),), mirror_map(matrix)
        flow = js.shadow_flow(linear, js.Box(-9, 9), [1.0, 2.0], 1, *arguments)
        assert flow.status != int(js.Status.SUCCESS) and np.isnan(flow.points).all()


def test_mistakes_raise():
    simplex, x0 = js.Simplex(2), jnp.array([0.5, 0.5])
    for error, message, arguments in [
        (ValueError, "times must not be negative", (jnp.sum, simplex, x0, [-1, 1])),
        (ValueError, "times must be finite", (jnp.sum, simplex, x0, [np.inf])),
        (ValueError, r"x0 has shape \(3,\)", (jnp.sum, simplex, np.ones(3), 1)),
        (ValueError, "fun must return a scalar", (jnp.sin, simplex, x0, 1)),
        (ValueError, "mirror_map must return a scalar", (jnp.sum, simplex, x0, 1, (), jnp.sin)),
        (TypeError, "mirror_map must be a function", (jnp.sum, simplex, x0, 1, (), np.eye(2))),
        (TypeError, "args must be a tuple", (linear, simplex, x0, 1, x0)),
    ]:
        with pytest.raises(error, match=message):
            js.shadow_flow(*arguments)
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(lambda c: js.shadow_flow(linear, simplex, x0, 1, (c,)).points[0])(x0)


def test_lowers_for_accelerators_and_shards():
    def run(c):
        x0, times = jnp.full(3, 1 / 3, c.dtype), jnp.ones(1, c.dtype)
        return js.shadow_flow(linear, js.Simplex(3), x0, times, (c,), entropy).points[0]

    c = np.float32(0.1) * np.random.default_rng(8).normal(size=(4, 3)).astype(np.float32)
    text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(c[0]).mlir_module()
    assert "xf64>" not in text and "callback" not in text

    rows, mesh = jax.P("rows"), jax.sharding.Mesh(jax.devices()[:2], "rows")
    points = jax.jit(jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=rows, out_specs=rows))(c)
    assert_allclose(points, scipy.special.softmax(-c, 1), atol=1e-5)
