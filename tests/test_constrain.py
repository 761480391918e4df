"""`optax.constrain` ends at the optimum that an independent solver finds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxshadow as js
from tests.cases import CASES
from tests.cases.case import flat
from tests.test_optax import SIMPLEX, START, TARGET, train

pytestmark = pytest.mark.lenient

STEPS = 600


def decay(rate, steps=STEPS):
    return optax.cosine_decay_schedule(rate, steps)


def optimizers(steps=STEPS):
    return [
        optax.sgd(0.2),
        optax.sgd(decay(0.05, steps), momentum=0.9),
        optax.adam(decay(0.05, steps)),
        optax.rmsprop(decay(0.05, steps)),
    ]


def one_for_each_row(parts):
    """Each optimizer takes one row of the parameters, so that all share a compiled projection."""

    def update(gradients, states, params):
        rows = (jax.tree.map(lambda a, i=i: a[i], gradients) for i in range(len(parts)))
        results = [p.update(g, s) for p, g, s in zip(parts, rows, states, strict=True)]
        steps, states = zip(*results, strict=True)
        return jax.tree.map(lambda *rows: jnp.stack(rows), *steps), states

    def init(params):
        return tuple(part.init(jax.tree.map(lambda a: a[0], params)) for part in parts)

    return optax.GradientTransformation(init, update)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_every_optimizer_reaches_the_optimum_on_every_set(case):
    rng, region = np.random.default_rng(0), case.constraints
    weights, target = rng.uniform(0.3, 3, region.n), 1 + rng.standard_normal(region.n)
    with jax.enable_x64(False):
        optimizer = js.optax.constrain(one_for_each_row(optimizers()), case.polytope(np.float32))
        slope = jax.vmap(lambda x: case.point(weights * (flat(x) - target)))
        start = jax.vmap(case.point)(jnp.zeros((4, region.n)))
        path = train(optimizer, start, lambda x, _: slope(x), STEPS)
        ends = jax.vmap(flat)(jax.tree.map(lambda steps: steps[-1], path))
    right = region.minimize(np.diag(weights), -weights * target)
    assert_allclose(ends, np.tile(right, (4, 1)), atol=1e-3)


def test_noise_leaves_no_bias():
    """Single gradients often point away from the bounds, which their mean clearly presses on."""
    runs, steps, sizes = 64, 2000, np.array([0.2, 1, 1, 0.5])
    target = np.array([0.9, 0.4, -0.2, -0.1])

    def gradient(x, number):
        return x - target + sizes * jax.random.normal(jax.random.key(number), x.shape)

    parts = [optax.sgd(decay(0.02, steps)), *optimizers(steps)[2:]]
    optimizer = js.optax.constrain(one_for_each_row(parts), js.Simplex(4))
    ends = train(optimizer, np.tile(START, (3, runs, 1)), gradient, steps)[-1]
    errors = ends - SIMPLEX.project(target)
    # The best estimate of the free entries, from the mean of all the gradients, has this error.
    least = np.hypot(*sizes[:2]) / 2 / steps**0.5
    assert errors.std(axis=1).max() < 3 * least
    assert np.abs(errors.mean(axis=1)).max() < 3 * errors.std(axis=1).max() / runs**0.5


ADAM = optax.adam(decay(0.05))
MIX = js.Simplex(4)


@pytest.mark.parametrize(
    ("optimizer", "unit"),
    [
        (optax.MultiSteps(js.optax.constrain(ADAM, MIX), 8), 1),
        (js.optax.constrain(optax.MultiSteps(ADAM, 8), MIX), 1),
        (js.optax.constrain(optax.chain(optax.clip_by_global_norm(0.1), ADAM), MIX), 1),
        (js.optax.constrain(optax.adam(optax.exponential_decay(0.1, 100, 0.3)), MIX), 1e6),
        (js.optax.constrain(optax.adam(decay(0.05), eps=1e-16), MIX), 1e-9),
    ],
    ids=["in MultiSteps", "around MultiSteps", "clipped", "vanishing rate", "tiny gradients"],
)
def test_wrappers_and_units(optimizer, unit):
    with jax.enable_x64(False):
        path = train(optimizer, jnp.asarray(START), lambda x, _: unit * (x - TARGET), 8 * STEPS)
    assert path.min() == 0
    assert_allclose(path.sum(axis=1), 1, atol=1e-6)
    assert_allclose(path[-1], SIMPLEX.project(TARGET), atol=1e-3)


@pytest.mark.parametrize("is_outside", [True, False])
def test_partition(is_outside):
    sets = js.Product({"on": {"w": MIX}, "off": {"w": MIX}})
    inner = ADAM if is_outside else js.optax.constrain(ADAM, sets)
    split = optax.partition({"on": inner, "off": optax.set_to_zero()}, {"on": "on", "off": "off"})
    optimizer = js.optax.constrain(split, sets) if is_outside else split
    start = {"on": {"w": START}, "off": {"w": START}}
    path = train(optimizer, start, lambda p, _: jax.tree.map(lambda x: x - TARGET, p), STEPS)
    assert_allclose(path["on"]["w"][-1], SIMPLEX.project(TARGET), atol=1e-3)
    assert (path["off"]["w"] == START).all()


def test_an_nnx_optimizer_and_its_stored_state():
    class Model(nnx.Module):
        def __init__(self):
            self.mix = nnx.Param(jnp.asarray(np.tile(START, (2, 1)), jnp.float32))
            self.gate, self.free = nnx.Param(jnp.zeros(3)), nnx.Param(jnp.zeros(()))

    model, sets = Model(), {"mix": MIX, "gate": js.Box(0, 1), "free": None}
    optimizer = nnx.Optimizer(model, js.optax.constrain(ADAM, sets), wrt=nnx.Param)

    def step(_, carry):
        loss = nnx.grad(lambda model: jnp.sum((model.mix[...] - TARGET) ** 2))
        carry[1].update(carry[0], loss(carry[0]))
        return carry

    nnx.fori_loop(0, STEPS, step, (model, optimizer))
    right = SIMPLEX.project(TARGET)
    assert_allclose(model.mix[...], [right] * 2, atol=1e-3)
    state = nnx.as_pure(optimizer.opt_state)
    assert state._fields == ("inner_state", "normals") and list(state.normals) == ["params['mix']"]
    stored = state.normals["params['mix']"]
    kinds = {name: (leaf.shape, leaf.dtype) for name, leaf in stored._asdict().items()}
    sizes = dict.fromkeys(["gradient_size", "residual_size", "update_size"], ((2,), np.float32))
    assert kinds == {"normal": ((2, 4), np.float32), **sizes}
    assert_allclose(stored.normal, [2 * (TARGET - right)] * 2, atol=1e-3)


def test_extra_arguments_are_passed_on_or_ignored():
    x, sgd = jnp.full(4, 0.25), optax.sgd(1.0)
    scaled = optax.GradientTransformationExtraArgs(
        sgd.init, lambda g, state, params, *, value: (-value * g, state)
    )
    for optimizer in js.optax.constrain(scaled, MIX), js.optax.shadow_descent(MIX, 0.5):
        updates, _ = optimizer.update(
            jnp.array([0.25, -0.25, 0, 0]), optimizer.init(x), x, value=0.5
        )
        assert updates.tolist() == [-0.125, 0.125, 0, 0]
    with pytest.raises(TypeError, match="order of the arguments"):
        js.optax.constrain(MIX, sgd)
