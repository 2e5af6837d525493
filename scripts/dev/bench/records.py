"""What a worker is asked and what it answers, and the file that collects the answers."""

import json
import math
import re
import statistics
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bench.cases import CASES, PJBD, Case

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
    # "right", "wrong", "failed", "timed out", "out of memory", or "unconfirmed": pjbd has an
    # answer, and neither a known one nor a peer has borne it out.
    status: str
    limit: float
    seconds: list[float] = field(default_factory=list)
    sigma: list[float] = field(default_factory=list)
    error: float | None = None
    columns: int | None = None
    peak_bytes: int | None = None  # Summed over ranks.
    message: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def answered(self) -> bool:
        return self.status in ("right", "unconfirmed")

    @property
    def time(self) -> float:
        """The median of the runs; after a time-out, a lower bound."""
        return self.limit if self.status == "timed out" else statistics.median(self.seconds)

    def fail(self, message: str) -> None:
        self.status = "out of memory" if _NO_MEMORY.search(message) else "failed"
        self.message = message.strip()[-1500:]


@dataclass(frozen=True)
class Job:
    case: Case
    solver: str
    ranks: int
    limit: float
    repeat: int
    memory_bytes: int
    cache: str
    answer: list[float] = field(default_factory=list)  # pjbd's, for want of a known one.

    def record(self, status: str) -> Record:
        return Record(self.case.name, self.solver, self.ranks, status, self.limit)


@dataclass
class Results:
    """The latest record of each case, solver and rank count, all from one machine and scale."""

    machine: dict[str, Any]
    records: dict[tuple[str, str, int], Record] = field(default_factory=dict)

    def add(self, record: Record) -> None:
        self.records[record.case, record.solver, record.ranks] = record
        ours = self.get(record.case)
        confirms = record.solver != PJBD and record.status == "right"
        if confirms and ours and ours.status == "unconfirmed":
            ours.status = "right"

    def keep_fastest(self, earlier: Iterable[Record]) -> None:
        """Of each two runs the faster right one, unless the other shows a fault."""

        def standing(record: Record) -> tuple[bool, float]:
            right = record.status == "right"
            fault = not right and (record.solver == PJBD or record.status == "wrong")
            return not fault, record.time if right else math.inf

        for record in earlier:
            key = record.case, record.solver, record.ranks
            self.records[key] = min(self.records.get(key, record), record, key=standing)

    def forget(self, case: str) -> None:
        self.records = {key: record for key, record in self.records.items() if key[0] != case}

    def get(self, case: str, solver: str = PJBD, ranks: int = 1) -> Record | None:
        return self.records.get((case, solver, ranks))

    def ours(self) -> list[Record]:
        """pjbd's on one rank: the listed cases in their order, and then the drawn ones."""
        names = dict.fromkeys([*CASES, *(case for case, _, _ in self.records)])
        return [record for name in names if (record := self.get(name))]

    def peers(self, case: str, ranks: int = 1) -> list[Record]:
        found = (r for r in self.records.values() if (r.case, r.ranks) == (case, ranks))
        return [record for record in found if record.solver != PJBD]

    def best_peer(self, case: str, ranks: int = 1) -> Record | None:
        """The least time to a right answer, a time-out counting as its limit."""
        timed = [peer for peer in self.peers(case, ranks) if peer.status in ("right", "timed out")]
        return min(timed, key=lambda peer: peer.time, default=None)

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
