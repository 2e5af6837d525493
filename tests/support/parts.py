"""Parts to pass to the solver in place of its own, to reach a path that needs them."""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

from pjbd.inner.factors import BACK_ENDS, FactorFailure, PetscOwn
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.solve import solve

SPARSE = tuple(back_end for back_end in BACK_ENDS if "dense" not in back_end.name)


@contextmanager
def using(**parts):
    """Within this, `pjbd.gsvd` passes these parts to the solver."""
    with patch("pjbd.api.gsvd.solve", partial(solve, parts=Parts(**parts))):
        yield


class OutOfMemory(PetscOwn):
    @classmethod
    def applies(cls, need):
        return need.fill is not None

    def factorize(self, matrix):
        raise FactorFailure("the package has run out of memory")
