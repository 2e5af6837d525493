"""Products with a distributed sparse matrix whose rows reach far into other ranks' columns.

PETSc multiplies by a rank's own columns and by the others in two passes. In a graph with no
separators, each pass meets short rows of random lengths, and the mispredicted branches make two
ranks slower than one. Here a rank has one block for all its columns, which takes half the time.
"""

import scipy.sparse as sp

from pjbd.parallel.assembly import narrowed, remote_share
from pjbd.parallel.environment.petsc_features import csr_arrays
from pjbd.parallel.runtime import MPI, Mat, PETSc, Vec

# The copy takes about as long as so many products, and is made once they have been.
PRODUCTS_BEFORE = 20
# It pays from this share of remote entries on, and up to this mean length of a row.
LEAST_REMOTE, LONGEST_MEAN = 0.2, 30


def gains_by_joining(mat: Mat) -> bool:
    """Collective."""
    if mat.getType() != "mpiaij" or mat.getInfo()["nz_used"] > LONGEST_MEAN * mat.getSize()[0]:
        return False
    return remote_share(mat) > LEAST_REMOTE


class JoinedBlocks:
    """A copy of `mat`, with two of a Mat's products. Collective."""

    def __init__(self, mat: Mat) -> None:
        shape = mat.getLocalSize()[0], mat.getSize()[1]
        rows, touched = narrowed(sp.csr_matrix(csr_arrays(mat)[::-1], shape))
        self._block = PETSc.Mat().createAIJWithArrays(
            rows.shape, (rows.indptr, rows.indices, rows.data), comm=MPI.COMM_SELF
        )
        (self._reached, self._own), whole = self._block.createVecs(), mat.createVecRight()
        chosen = PETSc.IS().createGeneral(touched, MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(whole, chosen, self._reached, None)
        whole.destroy()
        chosen.destroy()

    def mult(self, x: Vec, y: Vec) -> None:
        self._scatter.scatter(x, self._reached)
        y.getLocalVector(self._own)
        self._block.mult(self._reached, self._own)
        y.restoreLocalVector(self._own)

    def multHermitian(self, y: Vec, x: Vec) -> None:
        y.getLocalVector(self._own, readonly=True)
        self._block.multHermitian(self._own, self._reached)
        y.restoreLocalVector(self._own, readonly=True)
        x.zeroEntries()
        self._scatter.scatter(self._reached, x, addv=True, mode="reverse")

    def destroy(self) -> None:
        for owned in (self._scatter, self._reached, self._own, self._block):
            owned.destroy()
