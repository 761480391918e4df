"""Programs with more variables, which keep a soft row or a sum of squares sparse.

The new variables come after the old ones, and the new rows after the old rows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshadow._linalg.sparse.matrix import Matrix, assemble
from jaxshadow._searches.interior_scaling import Program
from jaxshadow._searches.sparse.matrices import Matrices


def with_residuals(program: Program, matrix: Matrix, target: Array) -> Program:
    """Add |matrix·x − target|² to the objective, with a variable for each residual."""
    (diagonal, couplings, rows), count = program.matrices, len(target)
    (first, n), ones = rows.shape, jnp.ones_like(target)
    blocks = (rows, 0, 0), (matrix, first, 0), (Matrix.of_diagonal(-ones), first, n)
    matrices = Matrices(
        jnp.concatenate([diagonal, 2 * ones]),
        assemble((n + count, n + count), (couplings, 0, 0)),
        assemble((first + count, n + count), *blocks),
    )
    lower, upper = (
        jnp.concatenate([limits[:first], target, limits[first:], end * ones])
        for limits, end in ((program.lower, -np.inf), (program.upper, np.inf))
    )
    return Program(matrices, jnp.pad(program.linear, (0, count)), lower, upper)
