"""The entries of a matrix-free operator that is really sparse, from a few hundred products.

Columns are hashed into groups, and each group is applied three times: with weights w, with w
times the column's index, and with weights that check the two. In a row where only one column of
the group has an entry, the quotient of the first two products is that column. What has been
found is taken off in the next round, so that rows with collisions come apart too. The last few
rows, which are the long ones, are read one by one from the transpose.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import gather_rows, norm, total
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.control import Control
from pjbd.parallel.layout import mix_bits
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Mat
from pjbd.pencil.operands.operand import Operand

# With fewer columns, one product for each costs as little, and a dense factor takes over.
LEAST_COLUMNS = 1000
# Rows that are longer than this on average would leave too full a factor.
LONGEST_ROWS = 30
# The share of the columns whose product shows how long the rows are.
SAMPLED = 1 / 128
# Groups for each entry of an average row, at least, and at most as the long rows are reached.
GROUPS_AN_ENTRY, LEAST_GROUPS, MOST_GROUPS = 2, 8, 256
ROUNDS = 14
# The rounds that rows of about one length take.
USUAL_ROUNDS = 6
# Rows are read one by one once that takes no more products than so many rounds.
LAST_ROUNDS = 2
# Roundings by which the third product may differ from what an entry predicts.
SLACK = 100


def recovered(M: Operand, control: Control) -> Mat | None:
    """Collective. A sparse Mat that acts like the shell M, or None if there seems to be none."""
    if not (groups := _first_groups(M)):
        return None
    sizes = np.divide(1, M.row_weights, out=np.zeros(M.local_rows), where=M.row_weights > 0)
    noise, unexplained, transposed = SLACK * M.eps * sizes, np.inf, False
    rows = sp.csr_matrix((M.local_rows, M.cols), dtype=M.dtype)
    for number in range(ROUNDS):
        known = Operator(from_local_rows(rows, M.shape, M.comm, M.local_cols), M.dtype)
        x = M.random_right(2, number)
        wrong = np.abs(M.apply(x) - known.apply(x)) > SLACK * noise
        before, unexplained = unexplained, total(M.comm, np.array([wrong.sum()]))[0]
        if not unexplained:
            known.destroy()
            return known.mat
        groups *= 2 if number > 1 and unexplained > before / 2 else 1
        if transposed or groups > MOST_GROUPS:
            rows = None
        elif transposed := unexplained <= 3 * LAST_ROUNDS * groups:
            rows = _with_rows_read(M, rows, wrong, control)
        else:
            rows = rows + _lone_entries(M, known, groups, number, noise, control)
        known.destroy()
        known.mat.destroy()
        if rows is None:
            break
    return None


def recovery_products(M: Operand) -> float:
    """Collective. About as many as `recovered` takes; infinite if it would not try."""
    return 3 * USUAL_ROUNDS * _first_groups(M) or np.inf


def _first_groups(M: Operand) -> int:
    if M.cols < LEAST_COLUMNS or (length := _row_length(M)) > LONGEST_ROWS:
        return 0
    return max(LEAST_GROUPS, int(GROUPS_AN_ENTRY * length))


def _row_length(M: Operand) -> float:
    x = M.random_right(3) * (_hashes(M, ROUNDS) % int(1 / SAMPLED) == 0)
    image = M.apply(x)
    hit = np.abs(image) > SLACK * M.eps * norm(M.comm, image) / M.rows**0.5
    share = total(M.comm, np.array([hit.sum()]))[0] / M.rows
    return float(-np.log1p(-share) / SAMPLED) if share < 1 else np.inf


def _hashes(M: Operand, number: int, columns: Array | None = None) -> Array:
    columns = np.arange(*M.col_range) if columns is None else columns
    words = mix_bits(columns.astype(np.uint64) + np.uint64(number * M.cols + 1))
    return (words >> np.uint64(1)).astype(np.int64)


def _with_rows_read(M: Operand, rows: Any, chosen: Array, control: Control) -> Any:
    """`rows` with the chosen ones replaced by the true ones; None if those are too many entries."""
    owned, columns = np.arange(*M.row_range), np.arange(*M.col_range)
    room, others = LONGEST_ROWS * max(M.shape), (sp.diags(1.0 - chosen) @ rows).tocoo()
    found = [(others.data, others.row, others.col)]
    for index in gather_rows(M.comm, owned[chosen]):
        control.poll()
        row = M.apply_t((owned == index) * 1.0).conj()
        present = np.abs(row) > SLACK * M.eps * norm(M.comm, row)
        if (room := room - M.comm.allreduce(int(present.sum()))) < 0:
            return None
        values, places = (gather_rows(M.comm, each[present]) for each in (row, columns))
        if index in range(*M.row_range):
            found.append((values, np.full(len(places), index - M.row_range[0]), places))
    return _from_entries(M, found)


def _from_entries(M: Operand, found: list[tuple[Array, Array, Array]]) -> Any:
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_matrix((values, (rows, columns)), (M.local_rows, M.cols))


def _lone_entries(
    M: Operand, known: Operator, groups: int, number: int, noise: Array, control: Control
) -> Any:
    """The entries of M − `known` that are alone in their row and group."""

    def check_weights(hashes: Array) -> Array:
        return (hashes >> 32) / 2.0**31

    hashes, places = _hashes(M, number), np.arange(*M.col_range) / M.cols
    found = []
    for group in range(groups):
        control.poll()
        chosen = (hashes % groups == group).astype(float)
        weights = np.array([chosen, chosen * places, chosen * check_weights(hashes)])
        value, placed, checked = M.apply_block(weights) - known.apply_block(weights)
        rows = np.flatnonzero(np.abs(value) > noise)
        quotients = (placed[rows] / value[rows]).real
        columns = np.rint(quotients * M.cols).clip(0, M.cols - 1).astype(np.int64)
        theirs = _hashes(M, number, columns)
        predicted = value[rows] * check_weights(theirs)
        alone = (theirs % groups == group) & (np.abs(checked[rows] - predicted) <= noise[rows])
        found.append((value[rows][alone], rows[alone], columns[alone]))
    return _from_entries(M, found)
