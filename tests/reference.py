"""Independent answers, from other people's solvers on a set's explicit constraints."""

import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

import clarabel
import daqp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

SHARED = Path(os.environ.get("JAXSHADOW_SHARED", Path(__file__).parents[2] / "shared"))


def shared_path(relative):
    """A file of outside data, or a skip if it is absent."""
    if not (SHARED / relative).exists():
        pytest.skip(f"needs {relative} in the shared folder (see JAXSHADOW_SHARED)")
    return SHARED / relative


def shared_module(name):
    spec = importlib.util.spec_from_file_location(name, shared_path(f"{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def clarabel_qp(Q, c, G, h, E, f, lower, upper):
    """The minimizer of x'Qx/2 + c'x, and its multipliers under the names of `Polytope`."""
    identity = np.eye(len(c))
    rows, limits = np.vstack([E, G, -identity, identity]), np.r_[f, h, -lower, upper]
    is_finite, settings = np.isfinite(limits), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    cones = [clarabel.ZeroConeT(len(f)), clarabel.NonnegativeConeT(is_finite.sum() - len(f))]
    matrices = map(scipy.sparse.csc_array, (np.triu(Q), rows[is_finite]))
    found = clarabel.DefaultSolver(
        next(matrices), c, next(matrices), limits[is_finite], cones, settings
    ).solve()
    assert "Solved" in str(found.status), f"the reference solver ended with {found.status}"
    duals, slacks = np.zeros(len(limits)), np.full(len(limits), np.inf)
    duals[is_finite], slacks[is_finite] = found.z, found.s
    # One Newton step on its face gives the digits that a finite difference needs.
    is_active = (duals > slacks) | (np.arange(len(limits)) < len(f))
    x, held, duals = np.array(found.x), rows[is_active], is_active * duals
    matrix = np.block([[Q, held.T], [held, np.zeros((len(held),) * 2)]])
    errors = np.r_[Q @ x + c + duals @ rows, held @ x - limits[is_active]]
    step = np.linalg.lstsq(matrix, errors, rcond=None)[0]
    duals[is_active] -= step[len(x) :]
    parts = np.split(duals, np.cumsum([len(f), len(h), len(c)]))
    return x - step[: len(x)], dict(zip(("b_eq", "b_ub", "lower", "upper"), parts, strict=True))


class Constraints(NamedTuple):
    """{x : Gx ≤ h, Ex = f}, on flattened points."""

    G: np.ndarray
    h: np.ndarray
    E: np.ndarray
    f: np.ndarray

    @classmethod
    def of(cls, n, G=(), h=(), E=(), f=(), lower=-np.inf, upper=np.inf):
        G = np.vstack([np.reshape(G, (-1, n)), -np.eye(n), np.eye(n)])
        h = np.r_[h, -np.broadcast_to(lower, n), np.broadcast_to(upper, n)]
        keep = np.isfinite(h)
        return cls(G[keep], h[keep], np.reshape(E, (-1, n)).astype(float), np.asarray(f, float))

    @classmethod
    def side_by_side(cls, parts):
        G, h, E, f = zip(*parts, strict=True)
        diagonal = scipy.linalg.block_diag
        return cls(diagonal(*G), np.concatenate(h), diagonal(*E), np.concatenate(f))

    @property
    def n(self):
        return self.G.shape[1]

    def minimize(self, Q, c):
        """The minimizer of x'Qx/2 + c'x, for a positive definite Q."""
        G, h, E, f = self
        if len(E):
            start, basis = np.linalg.lstsq(E, f, rcond=1e-10)[0], scipy.linalg.null_space(E, 1e-10)
        else:
            start, basis = np.zeros(self.n), np.eye(self.n)
        rows = G @ basis
        keep = np.linalg.norm(rows, axis=1) > 1e-10
        hessian, linear = basis.T @ Q @ basis, basis.T @ (Q @ start + c)
        if not keep.any():
            return start - basis @ np.linalg.solve(hessian, linear)
        z, _, flag, _ = daqp.solve(
            hessian, linear, rows[keep], (h - G @ start)[keep], primal_tol=1e-11, eps_prox=0
        )
        assert flag == 1, f"the reference solver failed with flag {flag}"
        return start + basis @ z

    def project(self, y):
        return self.minimize(np.eye(self.n), -np.asarray(y, float))

    def least(self, w):
        """The least value of ⟨w, x⟩."""
        result = scipy.optimize.linprog(w, *self, bounds=(None, None))
        return result.fun if result.status == 0 else -np.inf

    def violation(self, x):
        return np.max(np.r_[0, self.G @ x - self.h, np.abs(self.E @ x - self.f)])

    def active(self, x):
        return self.G[self.h - self.G @ x < 1e-9]

    def shadow(self, x, w):
        active = self.active(x)
        return Constraints(active, np.zeros(len(active)), self.E, 0 * self.f).project(-w)

    def face_projector(self, x):
        rows = np.vstack([self.active(x), self.E])
        return np.eye(self.n) - np.linalg.pinv(rows, 1e-10) @ rows

    def max_step(self, x, d):
        rates = self.G @ d
        closing = rates > 1e-9
        return np.min((self.h - self.G @ x)[closing] / rates[closing], initial=np.inf)
