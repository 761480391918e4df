"""The optax transformations, in real chains and over long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.reference import Constraints

pytestmark = pytest.mark.lenient


def train(optimizer, params, gradient, steps):
    """The parameters after each step. `gradient` gets them and the step's number."""

    def step(carry, number):
        params, state = carry
        updates, state = optimizer.update(gradient(params, number), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    run = jax.jit(lambda start: jax.lax.scan(step, start, jnp.arange(steps))[1])
    return jax.tree.map(np.asarray, run((params, optimizer.init(params))))


def noise(params, number):
    key = jax.random.fold_in(jax.random.key(0), number)
    return optax.tree.random_like(key, params)


def test_ten_thousand_float32_steps_do_not_drift():
    A = np.random.default_rng(0).standard_normal((3, 5))
    with jax.enable_x64(False):
        sets = {
            "box": js.Box(-0.1, 0.7),
            "mix": js.Simplex(50),
            "top": js.CappedSimplex(8, 2.1, 0.3),
            "any": js.Polytope(A_ub=A[:2], b_ub=1, A_eq=A[2:], b_eq=0.5, lower=-0.3, upper=0.9),
        }
        shapes = {"box": (40,), "mix": (3, 50), "top": (8,), "any": (5,)}
        params = {name: jnp.full(shape, 3.0) for name, shape in shapes.items()}
        # The rate sweeps from steps that rounding swallows to steps that cross the set.
        adam = optax.adam(lambda count: 10 ** (4 * jnp.sin(count / 100) - 4))
        path = train(optax.chain(adam, js.optax.keep_feasible(sets)), params, noise, 10_000)

    for name, low, high in ("box", -0.1, 0.7), ("mix", 0, 1), ("top", 0, 0.3), ("any", -0.3, 0.9):
        assert path[name].dtype == np.float32
        assert path[name].min() == np.float32(low) and path[name].max() <= np.float32(high)
    # The first step, from far outside, is rounded to the size of its start.
    path = jax.tree.map(lambda steps: steps[1:], path)
    assert_allclose(path["mix"].sum(axis=-1, dtype=float), 1, atol=2e-6)
    assert_allclose(path["top"].sum(axis=-1, dtype=float), 2.1, atol=2e-6)
    assert_allclose(path["any"] @ A[2], 0.5, atol=2e-6)
    assert (path["any"] @ A[:2].T).max() < 1 + 2e-6


@pytest.mark.parametrize("stored", [jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64])
def test_bounds_hold_exactly_from_any_start(stored):
    """p + (x − p) is not x. Far from the bounds, not even the best update lands on them."""
    rng, bounds = np.random.default_rng(1), (-0.3, 0.7)
    params = jnp.asarray(rng.standard_normal(2000) * np.geomspace(1e-3, 10, 2000), stored)
    steps = jnp.asarray(3 * rng.standard_normal(2000), stored)
    keep = js.optax.keep_feasible(js.Box(*bounds))
    updates = keep.update(steps, keep.init(params), params)[0]
    assert updates.dtype == stored

    low, high = np.array(bounds, float if stored is jnp.float64 else np.float32)
    start, step, end = (np.asarray(a, float) for a in (params, steps, params + updates))
    assert low <= end.min() and end.max() <= high
    rounding = 2 * float(jnp.finfo(stored).eps) * (np.abs(start) + 1)
    assert (np.abs(end - np.clip(start + step, low, high)) <= rounding).all()
    if stored in (jnp.float32, jnp.float64):
        plain = np.asarray(params + (jnp.clip(params + steps, low, high) - params))
        assert plain.max() > high
        lands = (plain == low) | (plain == high)
        assert_array_equal(end[lands], plain[lands])


def test_updates_that_need_no_change_pass_through_bit_for_bit():
    params = {"free": [jnp.array(1e8)], "inside": jnp.array([0.3]), "nested": {"a": jnp.ones(2)}}
    updates = jax.tree.map(lambda leaf: jnp.full_like(leaf, 1e-9), params)
    sets = {"free": None, "inside": js.Box(0, 1), "nested": js.Product({"a": None})}
    found, _ = js.optax.keep_feasible(sets).update(updates, optax.EmptyState(), params)
    assert jax.tree.all(jax.tree.map(np.array_equal, found, updates))


TARGET = np.array([0.9, 0.4, -0.2, 0.1])
SIMPLEX = Constraints.of(4, E=np.ones(4), f=[1], lower=0)
START = np.array([0.0, 0.0, 1.0, 0.0])


def test_shadow_descent_follows_the_projection_curve_on_a_schedule():
    schedule = optax.linear_schedule(0.4, 0.1, 6)
    optimizer = js.optax.shadow_descent(js.Simplex(4), schedule)
    expected = START
    for count, x in enumerate(train(optimizer, START, lambda x, _: x - TARGET, 8)):
        expected = SIMPLEX.project(expected - float(schedule(count)) * (expected - TARGET))
        assert_allclose(x, expected, atol=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda sets: optax.MultiSteps(js.optax.shadow_descent(sets, 0.1), 4),
        lambda sets: optax.chain(
            optax.clip_by_global_norm(5.0),
            optax.MultiSteps(optax.sgd(0.1), 4),
            js.optax.keep_feasible(sets),
        ),
        lambda sets: optax.inject_hyperparams(js.optax.shadow_descent)(sets, learning_rate=0.1),
    ],
    ids=["inside MultiSteps", "after MultiSteps", "inject_hyperparams"],
)
def test_wrappers_reach_the_constrained_optimum(optimizer):
    def gradient(x, number):
        # The disturbance cancels over two steps.
        return x - TARGET + 1e-3 * (-1) ** number * np.arange(4)

    path = train(optimizer(js.Simplex(4)), START, gradient, 800)
    assert path.min() == 0
    assert_allclose(path.sum(axis=1), 1, atol=1e-14)
    assert_allclose(path[-1], SIMPLEX.project(TARGET), atol=1e-3)


def test_a_step_can_be_differentiated():
    def first_entry(rate):
        optimizer, x = js.optax.shadow_descent(js.Simplex(3), rate), jnp.array([0.5, 0.5, 0.0])
        return optimizer.update(jnp.array([1.0, 0.0, 9.0]), optimizer.init(x), x)[0][0]

    assert_allclose(jax.grad(first_entry)(0.1), -0.5)


def test_a_nan_update_spoils_its_own_row_only():
    keep, params = js.optax.keep_feasible(js.Simplex(2)), jnp.full((2, 2), 0.5)
    updates, _ = keep.update(jnp.array([[np.nan, 0], [9, 0]]), keep.init(params), params)
    assert_array_equal(updates, [[np.nan, np.nan], [0.5, -0.5]])


def test_the_stored_state():
    params = {"w": jnp.ones(2)}
    assert js.optax.keep_feasible(js.Simplex(2)).init(params) == optax.EmptyState()
    for rate in 0.1, optax.constant_schedule(0.1):
        state = js.optax.shadow_descent(js.Simplex(2), rate).init(params)
        assert type(state) is optax.ScaleByScheduleState and state._asdict() == {"count": 0}
        assert state.count.dtype == np.int32


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"w": js.Simplex(2)}, r"params has the keys \['b', 'w'\].*\['w'\].*None"),
        ({"w": {"kernel": js.Simplex(2)}, "b": None}, r"params\['w'\] is one array"),
        ({"w": js.Simplex(3), "b": None}, r"params\['w'\] has shape \(2,\).*\(3,\)"),
    ],
)
def test_sets_that_do_not_fit_are_named(sets, message):
    params = {"w": jnp.ones(2), "b": jnp.ones(())}
    with pytest.raises(ValueError, match=message):
        js.optax.keep_feasible(sets).update(params, optax.EmptyState(), params)


def test_other_mistakes_are_named():
    with pytest.raises(TypeError, match=r"sets\['w'\] must be a set"):
        js.optax.keep_feasible({"w": 1.0})
    optimizer = js.optax.shadow_descent(js.Simplex(2), 0.1)
    with pytest.raises(ValueError, match=r"update\(gradients, state, params\)"):
        optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)))
