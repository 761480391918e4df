"""Running on a mesh with explicit axes, the default of `jax.make_mesh`.

There each operation must derive its result's sharding from its arguments, which gathers, scans and
batched loops cannot. So the work runs with those axes left to the compiler, and only the results'
sharding is stated.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Result = TypeVar("Result")


def automatic(function: Callable[..., Result], *args: Any, like: Any = None) -> Result:
    """`function(*args)`, which must close over no array.

    Each result is sharded along the leading axes that it has in common with an array in `like`.
    """
    mesh = _explicit_mesh(args)
    if mesh is None:
        return function(*args)
    loose = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto))
    with jax.sharding.use_abstract_mesh(loose):
        results = function(*jax.sharding.reshard(args, PartitionSpec()))

    def restore(result: Array) -> Array:
        specs = (_leading_spec(result, model) for model in jax.tree.leaves(like))
        spec = PartitionSpec(*max(specs, key=len, default=()))
        return jax.sharding.reshard(result, NamedSharding(mesh, spec))

    return jax.tree.map(restore, results)


def evaluate(program: Any, constants: list[Any], x: Array) -> Array:
    """Run a traced function of one array."""
    return as_traced(
        program,
        lambda values: jax.core.eval_jaxpr(program, values[:-1], values[-1])[0],
        [*constants, x],
        [kind.sharding.spec for kind in _input_kinds(program)],
    )


def as_traced(program: Any, function: Callable[[Any], Result], inputs: Any, specs: Any) -> Result:
    """`function(inputs)`, on the explicit axes that a program was traced with, if any.

    The inputs are sharded by `specs`, a prefix of them, and the result is replicated.
    """
    kinds = _input_kinds(program) + [result.aval for result in program.outvars]
    meshes = (kind.sharding.mesh for kind in kinds)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    current = jax.sharding.get_abstract_mesh()
    if mesh is None or not current.auto_axes or current == mesh:
        return function(inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        result = function(jax.sharding.reshard(inputs, specs))
    return jax.sharding.reshard(result, PartitionSpec())


def _input_kinds(program: Any) -> list[Any]:
    return [variable.aval for variable in (*program.constvars, *program.invars)]


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh()]
    if meshes[0].empty:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _leading_spec(result: Array, model: Array) -> tuple[Any, ...]:
    spec = []
    for size, other, axes in zip(
        result.shape, model.shape, jax.typeof(model).sharding.spec, strict=False
    ):
        if size != other:
            break
        spec.append(axes)
    return tuple(spec)
