"""One of two processes that run the sharded example together. Both listen on loopback only."""

import functools
import sys

import jax
import jaxlib._jax
import numpy as np

from examples import sharded

if __name__ == "__main__":
    address, number, file = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), sys.argv[3]
    # JAX has no option for this, and would listen on the address of the machine's name.
    jaxlib._jax.make_gloo_tcp_collectives = functools.partial(
        jaxlib._jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    (loss, (by_limits, by_actions)), result = sharded.run(jax.devices())
    own_rows = np.concatenate([shard.data for shard in by_actions.addressable_shards])
    result.raise_on_failure()
    np.savez(file, loss=loss, by_limits=by_limits, own_rows=own_rows, x=result.x)
    jax.distributed.shutdown()
