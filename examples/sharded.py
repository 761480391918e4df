"""A projection layer and a solve, with their data sharded over all devices.

Run it as `python examples/sharded.py`. Without an accelerator it uses four virtual CPU devices.
On several machines, call `jax.distributed.initialize` in each process, and then `main`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxshadow as js

ROWS, N = 512, 8


def by_rows(mesh, array):
    """Each process puts its own rows of the array on its own devices."""
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


@jax.jit
def layer_step(limits, normals, actions):
    """The loss and its gradients. That of the shared limits is summed over the devices."""

    def loss(limits, actions):
        safe = js.projection_layer(js.Polytope(A_ub=normals, b_ub=limits), actions)
        return jnp.mean((safe - 1) ** 2)

    return jax.value_and_grad(loss, (0, 1))(limits, actions)


@jax.jit
def lasso(A, y):
    """Each device multiplies by its own rows of A, and all of them hold x."""
    return js.solve(js.LeastSquares(A, y), js.L1Ball(N, radius=2.0))


def run(devices):
    mesh = jax.make_mesh((len(devices),), ("rows",), devices=devices)
    random = np.random.default_rng(0)
    normals, actions, A = (
        random.standard_normal((rows, N), np.float32) for rows in (5, ROWS, ROWS)
    )
    y = A[:, 0] - 2 * A[:, 1] + random.standard_normal(ROWS, np.float32)
    return (
        layer_step(np.ones(5, np.float32), normals, by_rows(mesh, actions)),
        lasso(by_rows(mesh, A), by_rows(mesh, y)),
    )


def main():
    (loss, (by_limits, by_actions)), result = run(jax.devices())
    print(f"{jax.device_count()} devices of the kind {jax.devices()[0].device_kind}")
    print(f"Layer: loss {loss:.5f}, gradient of the limits {np.asarray(by_limits).round(4)}")
    rows = len(by_actions.addressable_shards[0].data)
    print(f"Each device holds {rows} of the {ROWS} rows of the actions' gradient.")
    print(result.raise_on_failure())


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    main()
