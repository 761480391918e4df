"""The sparse LDL' factorization, against SciPy's LU."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import jaxshadow as js
from jaxshadow._linalg.sparse import ldl, symbolic
from jaxshadow._linalg.sparse.matrix import Pattern


def chain(n):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))


def mesh(side):
    steps, identity = chain(side), sp.eye_array(side)
    return sp.vstack([sp.kron(steps, identity, "csr"), sp.kron(identity, steps, "csr")])


def with_dense_lines(n):
    return sp.block_array([[chain(n), np.ones((n - 1, 1))], [np.ones((1, n)), None]])


def tall_blocks():
    """Two dense matrices on overlapping variables, with shuffled rows that each have a slack."""
    dense = np.zeros((171, 30))
    dense[:101, :17], dense[101:, 9:] = 1, 1
    return sp.hstack([np.random.default_rng(0).permutation(dense), sp.eye_array(171)])


def analysis_of(rows):
    """That of [[·, A'], [A, ·]]."""
    rows, (m, n) = sp.coo_array(rows), rows.shape
    return symbolic.analyze(Pattern(n + rows.row, rows.col, (n + m, n + m)), n)


@pytest.mark.parametrize("is_wide", [False, True], ids=["CPU", "accelerator"])
@pytest.mark.parametrize(
    "rows, has_tiles, blocks",
    [(mesh(50), True, 0), (with_dense_lines(300), False, 0), (tall_blocks(), False, 2)],
    ids=["mesh", "dense lines", "tall blocks"],
)
def test_solves_alone_and_in_a_batch(rows, has_tiles, blocks, is_wide):
    rows, (m, n), rng = sp.coo_array(rows), rows.shape, np.random.default_rng(0)
    analysis = analysis_of(rows)
    assert bool(len(analysis.tile_nodes)) == has_tiles and len(analysis.singles.blocks) == blocks
    entries, sides = rng.standard_normal((2, rows.nnz)), rng.standard_normal((2, n + m))
    diagonal = np.repeat([1, -1], [n, m]) * rng.uniform(0.1, 1, n + m)

    def solve(entries, side):
        factor = ldl._factorize(analysis, is_wide, jax.numpy.asarray(diagonal), entries)
        return ldl._solve(analysis, is_wide, factor, side), factor.pivots

    together = zip(*jax.jit(jax.vmap(solve))(entries, sides), entries, sides, strict=True)
    alone = *jax.jit(solve)(entries[0], sides[0]), entries[0], sides[0]
    for x, pivots, stored, side in [*together, alone]:
        lower = sp.coo_array((stored, (n + rows.row, rows.col)), (n + m, n + m))
        matrix = (lower + lower.T + sp.diags_array(diagonal)).tocsc()
        assert_allclose(x, spsolve(matrix, side), atol=1e-11)
        determinant = np.log(np.abs(sp.linalg.splu(matrix).U.diagonal())).sum()
        assert_allclose(np.log(pivots * np.sign(diagonal)).sum(), determinant)


@pytest.mark.parametrize("rows", [chain, with_dense_lines])
def test_the_program_stays_and_the_rounds_grow_by_the_logarithm(rows):
    def lines(n):
        analysis = analysis_of(rows(n))
        assert analysis.length < 30 * n and len(analysis.singles.entries_by_round) < 8 * np.log2(n)
        arguments = np.ones(analysis.size), np.ones(len(analysis.places))
        return (
            jax.jit(functools.partial(ldl.factorize, analysis))
            .lower(*arguments)
            .as_text()
            .count("\n")
        )

    assert lines(20_000) <= lines(200)


def test_heavy_fill_is_refused_before_its_memory_is_taken():
    n, rng = 60_000, np.random.default_rng(0)
    places = np.repeat(np.arange(n), 8), rng.integers(n, size=8 * n)
    polytope = js.SparsePolytope(sp.coo_array((np.ones(8 * n), places), (n, n)), 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"would fill in to a factor of about [\d,]+ entries"):
            js.project(polytope, np.ones(n))
        assert tracemalloc.get_traced_memory()[1] < 8 * symbolic.MAX_ENTRIES
    finally:
        tracemalloc.stop()
