"""The exact optimum without the sign constraint: a lower bound for any fit of a small problem."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg


def lower_bound(arrays: dict[str, Any], lam: float) -> float:
    """In the Laplacians' eigenvectors the penalty is diagonal, and W can be eliminated.

    What is left for target mode i is yᵀ (I + Xᵀ Dᵢ⁻¹ X)⁻¹ y, a k × k form in that mode of Y.
    Conjugate gradients then choose the masked entries of Y to minimise the sum.
    """
    X, Y, missing = arrays["X"].astype(float), arrays["Y"].astype(float), ~arrays["observed"]
    Lx, Ly, k = arrays["Lx"], arrays["Ly"], X.shape[1]
    mu, Qy = np.linalg.eigh(Ly.toarray())
    same = Lx.shape == Ly.shape and not (Lx != Ly).nnz
    nu, Qx = (mu, Qy) if same else np.linalg.eigh(Lx.toarray())
    modes = Qx.T @ X
    # Constant modes have no penalty; one far too small to matter keeps the inverse finite.
    stiffness = np.maximum(lam * k / len(X) * (mu[:, None] + nu) ** 2, 1e-9)
    outer = (modes[:, :, None] * modes[:, None]).reshape(len(X), -1)
    forms = np.linalg.inv(np.eye(k) + ((1 / stiffness) @ outer).reshape(-1, k, k))

    def form(values: np.ndarray) -> np.ndarray:
        return Qy @ np.einsum("iab,ib->ia", forms, Qy.T @ values)

    def spread(entries: np.ndarray) -> np.ndarray:
        values = np.zeros_like(Y)
        values[missing] = entries
        return values

    known = np.where(missing, 0, Y)
    operator = LinearOperator((missing.sum(),) * 2, lambda v: form(spread(v))[missing], dtype=float)
    entries, failed = cg(operator, -form(known)[missing], rtol=1e-5, maxiter=1000)
    if failed:
        raise RuntimeError("conjugate gradients did not converge")
    complete = known + spread(entries)
    return float(np.vdot(complete, form(complete)))
