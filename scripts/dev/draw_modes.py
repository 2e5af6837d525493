"""Draw the README's picture: the lowest modes of an L-shaped membrane. Needs scikit-fem."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import pjbd

FIGURE = Path(__file__).resolve().parents[2] / "docs" / "figures" / "modes.png"
MODES = 5


def main() -> None:
    mesh = skfem.MeshTri.init_lshaped().refined(6)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    K, M = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    result = pjbd.gsvd(pjbd.Gram(K), pjbd.Gram(M), k=MODES, which="smallest")
    modes = np.zeros((basis.N, MODES))
    modes[free] = result.x

    figure, panels = plt.subplots(1, MODES, figsize=(2 * MODES, 2.3), layout="constrained")
    for panel, sigma, mode in zip(panels, result.sigma, modes.T, strict=True):
        levels = np.linspace(-1, 1, 22) * abs(mode).max()
        panel.tricontourf(*mesh.p, mesh.t.T, mode, levels=levels, cmap="RdBu_r")
        panel.set(title=f"σ = {sigma:.3f}", aspect="equal")
        panel.axis("off")
    figure.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    main()
