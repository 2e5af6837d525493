"""Matrix arguments as the user types them: `path`, `path:variable` or a name, after a factor."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from pjbd.api.gram import PREFIX, Gram, unwrapped
from pjbd.api.pair_size import indexable_pair
from pjbd.errors import InputError
from pjbd.parallel.agree import on_root
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import check_created
from pjbd.parallel.layout import Layout
from pjbd.parallel.partition.pair import Partition, partitioned
from pjbd.parallel.runtime import MPI, Comm, Mat, PETSc, comm_of
from pjbd.pencil.operands.gram import mark_gram
from pjbd.problems.operators import is_named, named_operator
from pjbd.problems.pairs import KnownPair, build_pair

_FACTOR = re.compile(r"\s*([-+]?(?:[\d.,]+(?:e[-+]?\d+)?|inf|nan))\s*\*\s*(.*)", re.I | re.S)


@dataclass(frozen=True)
class NamedPair:
    """A pair in memory, with what to call it."""

    A: Mat
    L: Mat
    names: dict[str, str]
    known: KnownPair | None = None
    grams: str = ""  # The letters of the matrices that are given by their cross products.

    @property
    def gram_options(self) -> tuple[str, ...]:
        """What a checkpoint must have in common with the run that resumes it."""
        return tuple(f"{letter} as a cross product" for letter in self.grams)


def split_factor(text: str) -> tuple[float, str]:
    """(0.1, "diff1") from "0.1*diff1"."""
    match = _FACTOR.fullmatch(text)
    if match is None:
        return 1.0, text
    try:
        factor = float(match[1])
    except ValueError:
        factor = math.nan
    if not math.isfinite(factor) or factor == 0 or not match[2]:
        raise InputError(f"{text!r} needs a finite nonzero factor and a matrix, as in 0.1*diff1")
    return factor, match[2]


def split_argument(text: str) -> tuple[float, str, bool]:
    """The factor on the entries, their file or name, and whether they are a cross product's."""
    factor, name = (1.0, text) if os.path.exists(text) else split_factor(text)
    if name.startswith(PREFIX) and not os.path.exists(name):
        return factor**2, name.removeprefix(PREFIX), True
    return factor, name, False


@contextmanager
def load_pair(a_text: str, l_text: str, comm: Comm, grams: str = "") -> Iterator[NamedPair]:
    """Collective. The pair that two arguments of a command stand for.

    `grams` has the letters of the matrices that may be given as gram:FILE.
    """
    from pjbd.io.reader import read_matrix

    upper, lower = on_root(comm, lambda: (split_argument(a_text), split_argument(l_text)))
    (a_factor, a_name, _), (l_factor, l_name, _) = upper, lower
    given = _gram_letters(upper[2], lower[2], grams)
    if is_named(a_name):
        raise InputError(
            f"A must be a file: only L can be {a_name}, which takes its size from A "
            f"(for a file of that name, write ./{a_name})"
        )
    with owned(read_matrix(a_name, comm), a_factor) as A:
        second = _named_beside(l_name, A) if is_named(l_name) else read_matrix(l_name, comm)
        with owned(second, l_factor) as L, indexable_pair(A, L, comm) as pair:
            yield NamedPair(pair.A, pair.L, {"A": a_text, "L": l_text}, grams=given)


@contextmanager
def built_in_pair(spec: str, comm: Comm) -> Iterator[NamedPair]:
    """Collective. The pair of `--problem`."""
    known = build_pair(spec, comm)
    with owned(known.A) as A, owned(known.L) as L:
        yield NamedPair(A, L, {"problem": known.name}, known)


def caller_comm(A: Any, L: Any, comm: Any) -> Comm:
    """The mpi4py communicator of a library call."""
    for matrix in map(unwrapped, (A, L)):
        if isinstance(matrix, PETSc.Mat) and matrix:
            return comm_of(matrix)
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm):
        raise InputError(f"comm must be an MPI or PETSc communicator, not {comm!r}")
    return MPI.COMM_WORLD if comm is None else comm


@contextmanager
def caller_pair(A: Any, L: Any, comm: Comm, grams: str = "") -> Iterator[NamedPair]:
    """Collective. The pair of a library call, whose L may be a name such as "0.1*diff1"."""
    given = _gram_letters(isinstance(A, Gram), isinstance(L, Gram), grams)
    A, L = unwrapped(A), unwrapped(L)
    if isinstance(A, (str, os.PathLike)):
        raise InputError("A must be a matrix, not a name: pjbd.read_matrix reads one from a file")
    if not isinstance(L, str):
        with indexable_pair(A, L, comm) as pair:
            yield NamedPair(pair.A, pair.L, {}, grams=given)
        return
    factor, name = split_factor(L)
    if isinstance(A, PETSc.Mat):
        check_created(A)
        operator = _named_beside(name, A)
    elif len(getattr(A, "shape", ())) == 2:
        operator = named_operator(name, A.shape[1], comm)
    else:
        raise InputError(f"{name} takes its size from A, which must be a matrix with a shape")
    with owned(operator, factor), indexable_pair(A, operator, comm) as pair:
        yield NamedPair(pair.A, pair.L, {"L": L}, grams=given)


def _gram_letters(upper: bool, lower: bool, allowed: str) -> str:
    given = "A" * upper + "L" * lower
    if refused := [letter for letter in given if letter not in allowed]:
        raise InputError(
            f"this needs {refused[0]} itself: only gsvd and `pjbd run` take a cross product, and "
            "regularize takes one for L"
        )
    return given


@contextmanager
def laid_out(pair: NamedPair, free_columns: bool) -> Iterator[Partition]:
    """Collective. The pair as the solvers take it: partitioned, with cross products marked."""
    if pair.A == pair.L and len(pair.grams) == 1:
        raise InputError("one Mat cannot be both a matrix and a cross product: pass a copy")
    for letter in pair.grams:
        rows, cols = Layout(getattr(pair, letter)).shape
        if rows != cols:
            raise InputError(f"the cross product given for {letter} is {rows} × {cols}, not square")
    with (
        partitioned(pair.A, pair.L, free_columns, "".join(pair.grams)) as moved,
        ExitStack() as scope,
    ):
        for letter in pair.grams:
            mark_gram(mat := getattr(moved, letter))
            scope.callback(mark_gram, mat, False)
        yield moved


def _named_beside(name: str, A: Mat) -> Mat:
    layout = Layout(A)
    return named_operator(name, layout.cols, layout.comm, layout.local_cols)


def owned(matrix: Mat, factor: float = 1.0) -> AbstractContextManager[Mat]:
    """Collective. `matrix` times `factor`, in place, and destroyed at the end."""
    if factor != 1:
        matrix.scale(factor)
    return destroying(matrix, comm_of(matrix))
