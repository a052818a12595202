"""The weighted quantile regression as a linear program, in cvxpy."""

import threading
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cqivformula.arrays import Floats
from cqivformula.solvers.matrix import Matrix

if TYPE_CHECKING:
    import cvxpy

# cvxpy numbers its objects with a global counter, so threads take turns.
_LOCK = threading.Lock()


def primal(x: Any, dummies: Any, y: Floats, w: Floats, u: float) -> "cvxpy.Problem":
    """State min sum w rho_u(y - X beta), with each residual split by its sign.

    Any `dummies` add the variable ``effects``. Either matrix may be sparse.
    """
    import cvxpy as cp

    beta = cp.Variable(x.shape[1], name="beta")
    above = cp.Variable(len(y), name="above", nonneg=True)
    below = cp.Variable(len(y), name="below", nonneg=True)
    loss = u * (w @ above) + (1 - u) * (w @ below)
    fitted = x @ beta
    if dummies.shape[1]:
        fitted += dummies @ cp.Variable(dummies.shape[1], name="effects")
    return cp.Problem(cp.Minimize(loss), [fitted + above - below == y])


def solve_dual(x: Matrix, y: Floats, w: Floats, u: float, solver: str) -> Floats | None:
    """Solve the dual, which is the compact form, to the solver's own tolerance.

    It maximises y'a subject to X'a = 0 and (u - 1) w <= a <= u w. Returns the
    multipliers of X'a = 0, which are beta, or None if the solver gives none.
    """
    import cvxpy as cp

    w = w / w.mean()
    with _LOCK, warnings.catch_warnings():
        # An inaccurate answer is no news: the caller checks and finishes each one.
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        a = cp.Variable(len(y), bounds=[(u - 1) * w, u * w])
        balance = _transposed(x) @ a == 0
        try:
            cp.Problem(cp.Maximize(y @ a), [balance]).solve(solver=solver)
        except (cp.SolverError, ValueError):
            return None
    beta = balance.dual_value
    if beta is None or not np.isfinite(beta).all():
        return None
    return np.ravel(beta)


def _transposed(x: Matrix) -> sparse.csr_array:
    """Return X' as a SciPy sparse matrix."""
    height, n = x.values.shape
    dense_columns = np.arange(height - len(x.columns)).repeat(n)
    columns = np.append(dense_columns, x.columns)
    rows = np.tile(np.arange(n), height)
    return sparse.csr_array((x.values.ravel(), (columns, rows)), shape=(x.width, n))
