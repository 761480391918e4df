"""What `Polytope` accepts, and what it says about what it does not."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_array_equal

import jaxshadow as js

A = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(A_ub=A), "A_ub is given without b_ub"),
        (dict(b_eq=[1]), "b_eq is given without A_eq"),
        (dict(A_ub=A.T, b_ub=np.ones(3)), r"\(2, 3\).*\(3,\).*pass A_ub\.T"),
        (dict(A_ub=A, b_ub=np.ones((3, 1))), r"b_ub\.ravel"),
        (dict(A_eq=A, b_eq=np.ones((5, 3))), "jax.vmap"),
        (dict(A_ub=A, b_ub=np.ones(4)), "one number for each row"),
        (dict(A_ub=[1, 2], b_ub=1), r"\(rows, n\).*\(2,\)"),
        (dict(A_ub=A, b_ub=1, A_eq=A.T, b_eq=1), r"A_ub.*\(3, 2\).*A_eq.*\(2, 3\).*transposed"),
        (dict(A_ub=A, b_ub=1, lower=np.zeros(3)), r"lower has shape \(3,\)"),
        (dict(A_ub=A, b_ub=1, upper=np.zeros((2, 2))), "upper must be a scalar"),
        (dict(lower=0), "number of variables is unknown"),
        (dict(A_ub=np.zeros((1, 0)), b_ub=1), "at least one variable"),
        (dict(A_ub=A * np.nan, b_ub=1), "A_ub contains NaN"),
        (dict(A_ub=A + np.inf, b_ub=1), "A_ub must be finite"),
        (dict(A_eq=A, b_eq=np.inf), "b_eq must be finite"),
        (dict(A_ub=A, b_ub=-np.inf), "empty"),
        (dict(lower=[0, 2], upper=1), "lower exceeds upper"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.Polytope(**arguments)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: js.Polytope(**arguments))


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.BCOO.fromdense, np.ndarray.tolist],
)
@pytest.mark.lenient
def test_matrices_as_people_have_them(convert):
    assert_array_equal(js.Polytope(convert(A), [1, 2, 3]).A_ub, A)


def test_only_what_is_given_is_a_leaf():
    polytope = js.Polytope(A, 1, A_eq=[], b_eq=[], lower=0)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(polytope)]
    assert paths == [".A_ub", ".b_ub", ".lower"]


@pytest.mark.parametrize("shape", [(4_001, 4_001), (10**6, 10**6), (10**7, 10)])
def test_a_set_past_the_size_limit_is_refused_while_still_sparse(shape):
    class NeverDense(scipy.sparse.coo_array):
        def todense(self):
            raise AssertionError("made dense")

    with pytest.raises(ValueError, match="size limit.*4,000.*50,000,000"):
        js.Polytope(NeverDense(shape), 1)
