"""What `solve` sees of an objective that changes, what it compiles again, and what it keeps."""

import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxshadow as js
from jaxshadow._numerics.compilation import call_jitted

BOX = js.Box(np.zeros(2), 9)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.fixture
def evaluate():
    """`fun(0, *args)` by the way that `solve` compiles, without the solve. It counts its traces."""

    def run(tree, x):
        evaluate.traces += 1
        return tree[0](x, *tree[1])

    def evaluate(fun, *args):
        return float(call_jitted(run, (fun, args), jnp.zeros(2)))

    evaluate.traces = 0
    return evaluate


class Plain:
    def __init__(self):
        self.parts, self.power, self.itself = {"target": np.ones(2)}, 2.0, self

    def energy(self, x, weight=1.0):
        return weight * jnp.sum(jnp.abs(x - self.parts["target"]) ** self.offset)

    __call__ = energy

    @functools.cached_property
    def offset(self):
        return self.power


class Trained(nnx.Module):
    def __init__(self):
        self.target = nnx.Param(jnp.ones(2))

    def energy(self, x):
        return distance(x, self.target[...])


def test_a_method_is_solved_for_the_present_parameters():
    model = Trained()
    assert_allclose(js.solve(model.energy, BOX).x, 1)
    model.target[...] *= 3
    assert_allclose(js.solve(model.energy, BOX).x, 3)


def test_new_parameters_do_not_recompile(evaluate):
    model = Trained()
    for size in 1.0, 2.0:
        model.target[...] = jnp.full(2, size, float)
        assert evaluate(model.energy) == 2 * size**2
    assert evaluate.traces == 1


@pytest.mark.parametrize(
    "ways",
    [
        lambda model: (model.energy, 1.0),
        lambda model: (model, 1.0),
        lambda model: (jax.tree_util.Partial(model.energy), 1.0),
        lambda model: (jax.tree_util.Partial(Plain.energy, model), 1.0),
        lambda model: (vars(model).setdefault("kept", functools.partial(Plain.energy, model)),),
        lambda model: (energy_of, model),
    ],
    ids=["method", "callable", "Partial of a method", "Partial", "partial", "argument"],
)
def test_changes_to_a_plain_object_are_seen_and_nothing_else_recompiles(evaluate, ways):
    model = Plain()
    assert [evaluate(*ways(model)) for _ in range(2)] == [2, 2] and evaluate.traces == 1
    model.parts["target"] *= 2
    assert evaluate(*ways(model)) == 8
    model.offset = 3.0
    assert [evaluate(*ways(model)) for _ in range(2)] == [16, 16] and evaluate.traces == 3


def energy_of(x, model):
    return model.energy(x)


def test_integers_are_traced_unless_they_must_be_static(evaluate):
    assert [evaluate(distance, target) for target in (1, 2)] == [2, 8] and evaluate.traces == 1

    def head(x, count, size):
        return distance(x[:count], size * jnp.ones(count))

    assert evaluate(head, 1, 3.0) == 9 and evaluate(head, np.int64(2), 3.0) == 18
    evaluate(head, 1, 1.0)
    traces = evaluate.traces
    assert evaluate(head, 1, 2.0) == 4 and evaluate.traces == traces


def test_an_integer_field_is_a_shape_under_differentiation():
    class Model(eqx.Module):
        target: jax.Array
        rows: int

        def __call__(self, x):
            return distance(x.reshape(self.rows, -1)[:, 0], self.target)

    slope = jax.grad(lambda target: js.solve(Model(target, 2), BOX).x.sum())
    assert_allclose(slope(jnp.array([1.0, 10.0])), [1, 0])


def test_a_method_may_branch_on_its_own_numbers(evaluate):
    class Model(eqx.Module):
        power: float

    def energy(self, x):
        return distance(x, 1) if self.power == 2 else jnp.sum(x)

    assert [evaluate(energy.__get__(Model(power))) for power in (2.0, 1.0)] == [2, 0]


def test_a_real_mistake_is_still_reported(evaluate):
    with pytest.raises(TypeError, match="reshape"):
        evaluate(lambda x, rows: x.reshape(rows).sum(), 3)


@pytest.mark.parametrize(
    "use",
    [
        lambda data: js.solve(lambda x: distance(x, data[:2]), BOX),
        lambda data: js.solve(js.Quadratic(lambda v: data[:2] * v), BOX, solver=js.FrankWolfe()),
        lambda data: js.shadow_flow(lambda x: distance(x, data[:2]), BOX, [1.0, 1.0], 0.5),
    ],
    ids=["closure", "operator", "flow"],
)
def test_a_dropped_function_frees_its_data(use):
    data = jnp.ones(5)
    watched = weakref.ref(data)
    jax.block_until_ready(use(data))
    del data
    gc.collect()
    assert watched() is None


def test_a_dropped_object_is_freed(evaluate):
    model = Plain()
    watched = weakref.ref(model.parts["target"])
    evaluate(model.energy)
    del model
    gc.collect()
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_products_in_derivative_rules_have_full_precision(kind):
    A = np.eye(2) + 1
    if kind == "vjp":
        linear = jax.custom_vjp(lambda x: A @ x)
        linear.defvjp(lambda x: (A @ x, None), lambda _, cotangent: (cotangent @ A,))
    else:
        linear = jax.custom_jvp(lambda x: A @ x)
        linear.defjvp(lambda x, tangent: (linear(*x), A @ tangent[0]))

    def first(target):
        solver = js.ProjectedGradient()
        return js.solve(lambda x: distance(linear(x), target), BOX, solver=solver).x[0]

    text = jax.jit(jax.grad(first)).trace(1.0).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products and all("HIGHEST" in line for line in products)
