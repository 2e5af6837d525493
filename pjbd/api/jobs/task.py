"""What a command hands to a job, and how its result becomes a report and comes back from one."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from math import prod
from typing import Any

import mpi4py
import numpy as np
import scipy

from pjbd import __version__
from pjbd.api.operands import NamedPair
from pjbd.io.figures import Drawing
from pjbd.io.results import FORMAT, report_value, to_strict
from pjbd.io.storage.identity import matrix_fingerprint, vector_fingerprint
from pjbd.io.storage.shared_npy import OwnedRange
from pjbd.parallel.control import Control, Space
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import MPI, Array, PETSc, SLEPc, comm_of


@dataclass(frozen=True)
class Task:
    """One solve. `options` is a dataclass, and so is the result.

    The result has `status`, `message`, `notes` and `seconds`. Its fields named in `vectors` hold
    local rows and go to .npy files; each other field is a key of the report (`lambda_`: "lambda").
    """

    command: str
    pair: NamedPair
    options: Any
    solve: Callable[[Control], Any]
    result_type: type
    vectors: Mapping[str, Space]
    # A checkpoint is written at the cap on steps, so that a run with a larger cap can go on.
    max_steps: int | None = None
    # These are the local rows of other data, such as b, which a resumed run must have too.
    data: Mapping[str, tuple[Space, Array]] = field(default_factory=dict)
    # These options are in use, and an earlier release lacked them. They count as inputs, since a
    # run stored by that release does not list them, and would otherwise pass for this run.
    later_options: tuple[str, ...] = ()
    # Built-in data is recognised up to rounding, which may differ between machines.
    generated: bool = False
    # The solver bears with a Stop from any product with an operator.
    stops_between_products: bool = False
    figures: Mapping[str, Drawing] = field(default_factory=dict)
    # These vectors of the result hold only some of their space's rows.
    trimmed: Mapping[str, OwnedRange] = field(default_factory=dict)
    # Collective. It gives drawings that need the pair and the result, in place of those above.
    redrawn: Callable[[Any], Mapping[str, Drawing]] = lambda result: {}
    # These notes are about the input, and go before the solver's own.
    notes: tuple[str, ...] = ()
    # Collective. It gives further keys of the report, such as the error against a known answer.
    remarks: Callable[[Any], dict[str, Any]] = lambda result: {}

    def layout(self) -> dict[Space, OwnedRange]:
        A, L = Layout(self.pair.A), Layout(self.pair.L)
        owned: dict[Space, tuple[int, int, int]] = {
            "n": (*A.col_range, A.cols),
            "m": (*A.row_range, A.rows),
            "p": (*L.row_range, L.rows),
        }
        return {space: OwnedRange(*numbers) for space, numbers in owned.items()}

    def result_layout(self) -> dict[str, OwnedRange]:
        layout = self.layout()
        return {name: self.trimmed.get(name, layout[space]) for name, space in self.vectors.items()}

    def identity(self, with_inputs: bool) -> dict[str, Any]:
        """Collective. The inputs' fingerprints cost a pass over the matrices."""
        options = {item.name: getattr(self.options, item.name) for item in fields(self.options)}
        identity: dict[str, Any] = {"command": self.command, "options": options}
        if with_inputs:
            A, L, exact, layout = self.pair.A, self.pair.L, not self.generated, self.layout()
            dtype = scalar_type(A, L)
            inputs = {
                "A": matrix_fingerprint(A, exact, dtype),
                "L": matrix_fingerprint(L, exact, dtype),
            }
            for name, (space, local) in self.data.items():
                start = layout[space].start * prod(local.shape[1:])
                inputs[name] = vector_fingerprint(comm_of(A), local.ravel(), start, exact)
            inputs |= {name: {"shape": [], "checksum": ""} for name in self.later_options}
            identity["inputs"] = inputs
        return to_strict(identity)

    def report(self, result: Any, identity: dict[str, Any]) -> dict[str, Any]:
        """Collective."""
        values = {
            item.name.removesuffix("_"): getattr(result, item.name)
            for item in fields(result)
            if item.name not in self.vectors
        }
        sizes = {str(space): share.total for space, share in self.layout().items()}
        report = {
            "format": FORMAT,
            **values,
            **self.remarks(result),
            "pair": {**self.pair.names, **sizes},
            **identity,
            "ranks": comm_of(self.pair.A).size,
            "versions": versions(),
        }
        return to_strict(report)

    def rebuild(self, report: dict[str, Any], vectors: dict[str, Array]) -> Any:
        """The result that `report` was made from."""
        keys = {item.name: item.name.removesuffix("_") for item in fields(self.result_type)}
        values = {name: report_value(report, key) for name, key in keys.items() if key in report}
        return self.result_type(**values, **vectors)


@cache
def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "pjbd": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi4py": mpi4py.__version__,
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
    }
