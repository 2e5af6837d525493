"""What the user may ask of the job around a solve."""

import math
import os
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pjbd.errors import InputError

# This is rare enough to cost little, and a lost node then costs ten minutes at most.
CHECKPOINT_EVERY = 600.0

_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d*)?)")


def parse_duration(name: str, value: Any) -> float:
    """Seconds, from a number or from SLURM's [D-]HH:MM:SS."""
    if isinstance(value, str) and (clock := _CLOCK.fullmatch(value.strip())):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    try:
        if isinstance(value, str | Real) and not isinstance(value, bool) and float(value) >= 0:
            return float(value)
    except ValueError:
        pass
    raise InputError(f"{name} must be seconds (0 or more) or HH:MM:SS, not {value!r}")


@dataclass(frozen=True)
class JobOptions:
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    plot: bool = False
    time_limit: float | str | None = None
    checkpoint_every: float | str | None = None

    def __post_init__(self) -> None:
        self.durations()
        if self.out is None:
            wanted = {
                "--resume": self.resume,
                "--plot": self.plot,
                "--checkpoint-every": self.checkpoint_every is not None,
            }
            for name, given in wanted.items():
                if given:
                    raise InputError(f"{name} needs a directory: give --out DIR")
        elif not isinstance(self.out, str | os.PathLike) or not os.fspath(self.out):
            raise InputError(f"--out must be the path of a directory, not {self.out!r}")

    def durations(self) -> tuple[float, float]:
        """The time limit and the time between checkpoints, in seconds."""
        limit = math.inf if self.time_limit is None else self.time_limit
        every = CHECKPOINT_EVERY if self.checkpoint_every is None else self.checkpoint_every
        return parse_duration("--time-limit", limit), parse_duration("--checkpoint-every", every)
