"""Checkpoints of a reduced pair, whose vectors are stored with the user's length."""

from dataclasses import replace

import numpy as np

from pjbd.parallel.control import Control, Relay, Snapshot, Space
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.reduction.kept import widened
from pjbd.pencil.operands import Operand

# The name of the mask of the kept columns.
KEPT = "kept_columns"


def shortened_spaces(A: Operand, L: Operand) -> set[Space]:
    """Those whose vectors have an entry for each column."""
    sides: dict[Space, bool] = {"n": False, "m": A.has_rows, "p": L.has_rows}
    return {space for space, has_rows in sides.items() if not has_rows}


def narrowed(saved: Snapshot, spaces: set[Space]) -> tuple[Snapshot, Array]:
    """The checkpoint of a reduced pair as its solver had it, and the mask of the kept columns."""
    kept = saved.vectors[KEPT][1][0].real > 0
    vectors = {
        name: (space, np.ascontiguousarray(block[:, kept]) if space in spaces else block)
        for name, (space, block) in saved.vectors.items()
    }
    return replace(saved, vectors=vectors), kept


def widening(control: Control, kept: Array, spaces: set[Space]) -> Control:
    """Checkpoints get vectors of the user's length, so that they resume on any ranks."""

    def outward(state: Snapshot) -> Snapshot:
        vectors = {
            name: (space, widened(block, kept) if space in spaces else block)
            for name, (space, block) in state.vectors.items()
        }
        return replace(state, vectors=vectors | {KEPT: ("n", kept[None].astype(float))})

    return Relay(control, lambda saved: narrowed(saved, spaces)[0], outward)
