"""The problems behind the stored regularizations of the second release and later.

Every entry is a small binary fraction, so the stored checksums hold on any machine.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

# One more column than a small pair has.
LARGE = 1501
PSF = np.array([[0, 1, 0], [1, 8, 4], [0, 2, 0]], float)
IMAGE = 8.0 * (np.indices((6, 7)).sum(axis=0) // 4) + np.arange(42).reshape(6, 7) ** 2 % 5 / 4


def blurred_steps(n):
    """A, the first difference, b and ‖e‖."""
    i = np.arange(n)
    A = sp.diags([0.125, 0.25, 0.25, 0.25, 0.125], range(-2, 3), (n, n), format="csr")
    L = sp.diags([1.0, -1.0], [0, 1], (n - 1, n), format="csr")
    e = ((i**3 + 5 * i) % 17 - 8) / 128
    return A, L, A @ (i // 8 % 2) + e, float(np.round(np.linalg.norm(e) * 64) / 64)


def problem(name):
    """The keywords of `pjbd.regularize`."""
    A, L, b, noise = blurred_steps(LARGE if name in ("admm", "probe") else 24)
    turned = b + 0.5j * b[::-1]
    keywords = {
        "interior": {"penalty": "l1", "nonneg": True, "noise_norm": noise},
        "admm": {"penalty": "l1", "nonneg": True, "noise_norm": noise},
        "probe": {"rule": "gcv"},
        "krylov": {"A": aslinearoperator(A), "rule": "gcv"},
        "weights": {"A": aslinearoperator(A), "rule": "gcv"},
        "bounded": {"nonneg": True},
        "pilot": {"rule": "iteration"},
        "columns": {"b": np.c_[b, b[::-1], -b], "noise_norm": noise, "precond": "cholesky"},
        "complex": {"b": turned, "noise_norm": noise},
        "complex-interior": {"b": turned, "penalty": "tv", "lambda_": 0.25},
        "complex-columns": {"b": np.c_[turned, 1j * b], "lambda_": 0.25},
    }
    return {"A": A, "L": L, "b": b} | keywords[name]
