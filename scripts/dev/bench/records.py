"""What a worker is asked and what it answers, and the file that collects the answers."""

import json
import math
import re
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bench.cases import Case

# The words of Python, PETSc, SuiteSparse, MUMPS and the C++ runtime.
_NO_MEMORY = re.compile(
    r"MemoryError|out of memory|allocat\w+ (failed|error)|cannot allocate|GB are free"
    r"|INFOG?\(1\)=-(5|7|13)\b|bad_alloc",
    re.IGNORECASE,
)


@dataclass
class Record:
    case: str
    solver: str
    ranks: int
    status: str  # "right", "wrong", "failed", "timed out" or "out of memory"
    limit: float
    seconds: list[float] = field(default_factory=list)
    error: float | None = None
    peak_bytes: int | None = None  # Summed over ranks, like `idle_bytes`.
    idle_bytes: int | None = None  # With the libraries loaded and no matrix yet.
    interpreter_share: float | None = None
    message: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def time(self) -> float:
        """The median of the runs; after a time-out, a lower bound."""
        return self.limit if self.status == "timed out" else statistics.median(self.seconds)

    def fail(self, message: str) -> None:
        self.status = "out of memory" if _NO_MEMORY.search(message) else "failed"
        self.message = message.strip()[-1500:]


def best(records: list[Record]) -> Record:
    """The least time to a right answer, a time-out counting as its limit; else the least error."""
    if timed := [record for record in records if record.status in ("right", "timed out")]:
        return min(timed, key=lambda record: record.time)
    return min(records, key=lambda record: record.error or math.inf)


@dataclass(frozen=True)
class Job:
    case: Case
    solver: str
    ranks: int
    limit: float
    repeat: int
    memory_bytes: int
    tuning: int = 0  # Which of TUNINGS.

    def record(self, status: str) -> Record:
        return Record(self.case.name, self.solver, self.ranks, status, self.limit)


@dataclass
class Results:
    """The latest record of each case, solver and rank count, all from one kind of machine."""

    machine: dict[str, Any]
    records: dict[tuple[str, str, int], Record] = field(default_factory=dict)

    def add(self, record: Record) -> None:
        self.records[record.case, record.solver, record.ranks] = record

    def get(self, case: str, solver: str, ranks: int) -> Record | None:
        return self.records.get((case, solver, ranks))

    def right(self, case: str, solver: str, ranks: int) -> Record | None:
        record = self.get(case, solver, ranks)
        return record if record and record.status == "right" else None

    def save(self, path: Path) -> None:
        content = {"machine": self.machine, "records": [asdict(r) for r in self.records.values()]}
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(content, indent=1) + "\n")
        draft.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Results":
        content = json.loads(path.read_text())
        results = cls(content["machine"])
        for fields in content["records"]:
            results.add(Record(**fields))
        return results
