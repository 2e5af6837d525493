"""The report's format, and reading a stored result. Needs neither MPI nor PETSc."""

import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pjbd.errors import InputError
from pjbd.io.storage.checksum import combine, rows_sum
from pjbd.io.storage.durable import os_errors
from pjbd.spelling import as_keywords
from pjbd.text_table import Summarized, Summary

FORMAT = 1
REPORT = "result.json"

# These keys are named because an empty list in JSON does not show the type of its items.
_RECORDS = ("notes", "history")
_FLAGS = ("converged", "u_defined", "v_defined")
# A stored result's table has those of these columns that its command wrote.
_SHOWN = {"sigma": ".10e", "lambda": ".6e", "residual_norm": ".6e", "error_estimate": ".1e"}


def to_strict(value: Any) -> Any:
    """`value` in the types of strict JSON, with "inf", "-inf" and "nan" as strings."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): to_strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    # Anything else is an object of the caller's, such as a preconditioner.
    return value if value is None or isinstance(value, str | int) else "custom"


def _from_strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _from_strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_from_strict(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def report_text(report: dict[str, Any]) -> str:
    """Strict JSON, one key a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in to_strict(report).items())
    return "{\n" + ",\n".join(lines) + "\n}"


def report_value(report: dict[str, Any], key: str) -> Any:
    """An entry of the report as the solver returned it: lists of numbers are arrays."""
    value = _from_strict(report[key])
    if not isinstance(value, list):
        return value
    if key in _RECORDS or not all(isinstance(item, int | float) for item in value):
        return tuple(value)
    return np.array(value, bool if key in _FLAGS else None)


def selected(options: dict[str, Any]) -> str:
    """A title for the values that a report of `run` is about."""
    if options.get("interval"):
        return "Values from {:g} to {:g}".format(*map(float, options["interval"]))
    if options.get("target") is not None:
        return f"Values near {options['target']:g}"
    which = options["which"]
    return f"{'Largest and smallest' if which == 'both' else which.capitalize()} values"


def check_format(path: Path, found: Any, known: int) -> None:
    if found != known:
        raise InputError(
            f"{path} has format {found!r}, and this version of pjbd reads format {known}"
        )


def read_report(path: Path) -> dict[str, Any]:
    with os_errors(f"read {path}"):
        content = path.read_bytes()
    try:
        report = json.loads(content)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(report, dict) or "format" not in report:
        raise InputError(f"{path} is not a report of pjbd")
    check_format(path, report["format"], FORMAT)
    return report


@dataclass(frozen=True, repr=False)
class StoredResult(Summarized):
    """A result read from its directory.

    Each key of `report` and each of the `vectors` is also an attribute, so that this has the fields
    of the `GsvdResult` or `TikhonovResult` that was stored.

    Attributes
    ----------
    report : dict
        The contents of result.json, as they stand.
    vectors : dict of ndarray
        The whole vectors, by name.
    """

    report: dict[str, Any] = field(repr=False)
    vectors: dict[str, NDArray[Any]] = field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("vectors", ()):
            return self.vectors[name]
        key = name.removesuffix("_")  # `lambda_` stands for a key that Python reserves.
        if key not in vars(self).get("report", ()):
            raise AttributeError(f"the result has no {name!r}")
        if key == "message":
            return as_keywords(self.report[key])
        if key == "notes":
            return tuple(map(as_keywords, self.report[key]))
        return report_value(self.report, key)

    def __dir__(self) -> list[str]:
        return ["report", "vectors", *self.report, *self.vectors]

    def _summary(self) -> Summary:
        title = f"StoredResult: {self.report.get('status')}, with {', '.join(self.vectors)}"
        columns = {
            key: [f"{value:{style}}" for value in np.atleast_1d(report_value(self.report, key))]
            for key, style in _SHOWN.items()
            if self.report.get(key) is not None
        }
        notes = (f"Note: {note}" for note in getattr(self, "notes", ()))
        return Summary(title, columns, [getattr(self, "message", ""), *notes])


def load_result(path: str | os.PathLike[str]) -> StoredResult:
    """Read a result that was stored with `out`. Needs neither MPI nor PETSc.

    The vectors are whole, checked against their checksums, and mapped into memory so that they
    may be larger than it. Changing them does not change the files.

    Parameters
    ----------
    path : path
        The directory, or its result.json.

    Returns
    -------
    StoredResult
        With the fields of the result that was stored.

    Raises
    ------
    InputError
        If the result is missing, damaged, or of a later format.

    Examples
    --------
    >>> import numpy as np, pjbd
    >>> _ = pjbd.gsvd(np.diag([1.0, 2.0, 3.0]), "identity", k=1, out="stored")
    >>> pjbd.load_result("stored").sigma.round(6)
    array([3.])
    """
    path = Path(path)
    if path.is_dir():
        path /= REPORT
    report = read_report(path)
    vectors = {
        name: _load_vectors(path.with_name(f"{name}.npy"), record)
        for name, record in report.get("vectors", {}).items()
    }
    return StoredResult(report, vectors)


def _load_vectors(path: Path, record: dict[str, Any]) -> NDArray[Any]:
    with os_errors(f"read {path}"):
        try:
            array = np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))
        except OSError:
            raise
        except Exception as error:  # NumPy parses the header as Python.
            raise InputError(f"{path} is damaged: {error}") from None
    if list(array.shape) != record["shape"] or combine([rows_sum(array)]) != record["checksum"]:
        raise InputError(f"{path} is damaged, or belongs to another result")
    return array
