"""The Flax modules, in real models, and the form in which they are stored."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import linen, nnx, serialization
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js

pytestmark = pytest.mark.lenient

# A teacher whose outputs lie on the simplex of radius 2: a model that starts at 1 must learn it.
INPUTS = np.random.default_rng(0).dirichlet(np.ones(3), 32).astype(np.float32)
TARGETS = 2 * INPUTS[:, ::-1]


class Model(nnx.Module):
    def __init__(self, polytope, seed=0, **options):
        self.linear = nnx.Linear(3, 3, rngs=nnx.Rngs(seed))
        self.head = js.nnx.Projection(polytope, **options)

    def __call__(self, inputs):
        return self.head(self.linear(inputs))


class LinenModel(linen.Module):
    @linen.compact
    def __call__(self, inputs):
        head = js.linen.Projection(js.Simplex(3), trainable=True, gradient="shadow", name="head")
        return head(linen.Dense(3)(inputs))


@nnx.jit
def step(model, optimizer):
    loss, gradients = nnx.value_and_grad(lambda m: jnp.mean((m(INPUTS) - TARGETS) ** 2))(model)
    optimizer.update(model, gradients)
    return loss


def test_an_nnx_model_learns_its_set_and_resumes_from_a_checkpoint(tmp_path):
    sets = {"linear": {"kernel": js.Box(-1.5, 1.5), "bias": None}, "head": js.Box(0.5, 3)}
    transformation = optax.chain(optax.adam(0.05), js.optax.keep_feasible(sets))

    def build(seed):
        model = Model(js.Simplex(3), seed, trainable="radius", gradient="shadow")
        return model, nnx.Optimizer(model, transformation, wrt=nnx.Param)

    trained = build(0)
    losses = [step(*trained) for _ in range(300)]
    assert losses[-1] < 1e-4 < losses[0]
    assert_allclose(trained[0].head.polytope.radius, 2, atol=1e-3)
    assert np.abs(trained[0].linear.kernel[...]).max() <= 1.5

    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", nnx.state(trained))
        checkpointer.wait_until_finished()
        graph, abstract = nnx.split(nnx.eval_shape(lambda: build(1)))
        restored = nnx.merge(graph, checkpointer.restore(tmp_path / "step", abstract))
    assert step(*restored) == step(*trained)
    chex.assert_trees_all_equal(nnx.state(restored), nnx.state(trained))


def test_a_linen_model_learns_its_set_and_survives_serialization():
    model, optimizer = LinenModel(), js.optax.shadow_descent({"params": None}, 1.0)
    start = model.init(jax.random.key(0), INPUTS)

    def advance(carry, _):
        gradients = jax.grad(lambda v: jnp.mean((model.apply(v, INPUTS) - TARGETS) ** 2))(carry[0])
        updates, state = optimizer.update(gradients, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (variables, _), _ = jax.lax.scan(advance, (start, optimizer.init(start)), length=600)
    restored = serialization.from_bytes(start, serialization.to_bytes(variables))
    assert_allclose(restored["params"]["head"]["radius"], 2, atol=1e-3)
    assert_allclose(model.apply(restored, INPUTS), TARGETS, atol=1e-3)


def test_sets_for_nnx_parameters_may_be_mapped_from_the_state():
    model = Model(js.Simplex(3))
    sets = jax.tree.map(lambda _: js.Box(0, 0.25), nnx.state(model, nnx.Param))
    step(model, nnx.Optimizer(model, js.optax.shadow_descent(sets, 0.1), wrt=nnx.Param))
    kernel = model.linear.kernel[...]
    assert kernel.min() == 0 and kernel.max() == 0.25


STORED = [
    (js.Box(0, [1, 2]), ["lower", "upper"]),
    (js.Simplex(2), ["radius"]),
    (js.CappedSimplex(2, 1), ["total", "upper"]),
    (js.L1Ball(2), ["radius"]),
    (
        js.Polytope([[1, 1]], [1], [[1, 0]], [0], 0, 1),
        ["A_eq", "A_ub", "b_eq", "b_ub", "lower", "upper"],
    ),
    (js.Polytope([[1, 1]], [1], np.zeros((0, 2)), np.zeros(0)), ["A_ub", "b_ub"]),
    (js.FlowPolytope([0, 0], [1, 1]), []),
    (js.Transport([1, 1], [1, 1]), ["column_sums", "row_sums"]),
    (js.Birkhoff(2), []),
    (js.Permutahedron([1, 2]), ["weights"]),
    (js.Monotone(2, lower=0), ["lower"]),
    (js.ConvexHull(np.eye(2)), ["vertices"]),
    (js.Stack(js.Simplex(2), 2), ["polytope.radius"]),
    (js.Product({"mix": js.Simplex(2), "bias": None}), ["tree.mix.radius"]),
]


@pytest.mark.parametrize(("polytope", "keys"), STORED)
def test_the_stored_keys(polytope, keys, monkeypatch):
    fixed, trained = (js.nnx.Projection(polytope, trainable=flag) for flag in (False, True))
    assert sorted(nnx.to_pure_dict(nnx.state(fixed))) == keys
    assert sorted(nnx.state(trained, nnx.Param)) == sorted(nnx.state(trained)) == keys
    assert not nnx.state(fixed, nnx.Param)
    chex.assert_trees_all_equal(nnx.clone(trained).polytope, polytope)

    # Only the variables matter here, so nothing is projected.
    monkeypatch.setattr(js.linen, "projection_layer", lambda *_, **__: None)
    key = jax.random.key(0)
    assert js.linen.Projection(polytope).init(key, None) == {}
    variables = js.linen.Projection(polytope, trainable=True).init(key, None)
    assert {kind: sorted(names) for kind, names in variables.items()} == (
        {"params": keys} if keys else {}
    )


def test_a_fixed_set_and_metric_are_restored_too(tmp_path):
    def build(radius, metric):
        return js.nnx.Projection(js.Product({"mix": js.Simplex(2, radius)}), metric=metric)

    saved, other = build(1.0, np.array([1.0, 3.0])), build(5.0, np.ones(2))
    assert sorted(nnx.state(saved)) == ["metric", "tree.mix.radius"]
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "layer", nnx.state(saved))
        checkpointer.wait_until_finished()
        nnx.update(other, checkpointer.restore(tmp_path / "layer", nnx.state(other)))
    assert_allclose(other({"mix": [1.0, 1.0]})["mix"], [0.25, 0.75], atol=1e-12)


def test_a_set_for_each_call_and_each_row():
    ys, radii = jnp.array([[5.0, 0.0], [5.0, 0.0]]), jnp.array([2.0, -1.0])
    for layer in (
        js.nnx.Projection(),
        js.nnx.Projection(js.L1Ball(2)),
        js.linen.Projection().bind({}),
    ):
        x, status = jax.vmap(lambda y, r, f=layer: f(y, js.Simplex(2, r), return_status=True))(
            ys, radii
        )
        assert_array_equal(x, [[2, 0], [np.nan, np.nan]])
        assert status.tolist() == [js.Status.SUCCESS, js.Status.INFEASIBLE]


def test_new_numbers_in_a_module_do_not_compile_again():
    chex.clear_trace_counter()
    apply = nnx.jit(chex.assert_max_traces(lambda layer, y: layer(y), n=1))
    for radius in 1.0, 2.0:
        assert apply(js.nnx.Projection(js.Simplex(2, radius)), jnp.ones(2)).sum() == radius


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"'radios'.*\['radius'\]"):
        js.nnx.Projection(js.Simplex(2), trainable=["radios"])
    with pytest.raises(ValueError, match="pass polytope"):
        js.nnx.Projection(trainable=True)
    with pytest.raises(ValueError, match="'exact' or 'shadow'"):
        js.nnx.Projection(gradient="soft")
    with pytest.raises(TypeError, match="polytope must be a set"):
        js.nnx.Projection(np.ones(2))
    with pytest.raises(ValueError, match=r"module\(y, polytope\)"):
        js.linen.Projection().apply({}, jnp.ones(2))


def test_extras_load_on_first_use_and_a_missing_one_names_the_cure():
    script = """
import sys, jaxshadow as js
assert not {"flax", "optax", "chex", "matplotlib", "sklearn"} & set(sys.modules)
assert not hasattr(js, "torch")
sys.modules["flax"] = None
for name in "nnx", "linen":
    try:
        getattr(js, name)
    except ImportError as error:
        print(error)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count('`pip install flax`, or `pip install ".[flax]"`') == 2
