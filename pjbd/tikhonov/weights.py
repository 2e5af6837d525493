"""A matrix with its rows scaled."""

from pjbd.parallel.assembly import has_entries
from pjbd.parallel.runtime import Array, Mat, PETSc, Vec


class _WeightedShell:
    def __init__(self, mat: Mat, weights: Array) -> None:
        self.mat, self.weights, self.scaled = mat, weights, mat.createVecLeft()

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.mat.mult(x, y)
        y.array[:] *= self.weights

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        self.scaled.array[:] = x.array_r * self.weights
        self.mat.multTranspose(self.scaled, y)

    def destroy(self, _: Mat) -> None:
        self.scaled.destroy()


def weighted(mat: Mat, weights: Array) -> Mat:
    """Collective. A new Mat equal to diag(`weights`) `mat`, from this rank's weights."""
    if not has_entries(mat):
        context = _WeightedShell(mat, weights)
        shell = PETSc.Mat().createPython(mat.getSizes(), context, comm=mat.getComm())
        shell.setUp()
        return shell
    copy, left = mat.duplicate(copy=True), mat.createVecLeft()
    left.array[:] = weights
    copy.diagonalScale(left, None)
    left.destroy()
    return copy
