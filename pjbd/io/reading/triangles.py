"""Text files that list one triangle, either one, of a matrix with a symmetry."""

from dataclasses import dataclass, field

import numpy as np

from pjbd.io.reading.source import Source
from pjbd.io.text.fields import first_true
from pjbd.parallel.runtime import Array


@dataclass(frozen=True)
class Symmetry:
    name: str
    sign: int  # The triangle that is not listed has this sign. It is 0 if both are listed.
    conjugate: bool = False

    def mirror(self, entries: list[Array]) -> None:
        """Add the other triangle to [rows, columns, values] in place."""
        if not self.sign:
            return
        off = entries[0] != entries[1]
        images = [entries[1][off], entries[0][off], self.sign * entries[2][off]]
        if self.conjugate:
            np.conjugate(images[2], out=images[2])
        for axis in range(3):
            entries[axis] = np.concatenate([entries[axis], images.pop(0)])


GENERAL = Symmetry("general", 0)
SYMMETRIC = Symmetry("symmetric", 1)
HERMITIAN = Symmetry("hermitian", 1, conjugate=True)
SKEW = Symmetry("skew-symmetric", -1)


@dataclass
class TriangleCheck:
    symmetry: Symmetry
    first_lines: dict[str, int] = field(default_factory=dict)

    def see(self, entries: list[Array], lines: Array) -> None:
        """Note the first nonzero above, below and on the diagonal; `lines` has one an entry."""
        rows, cols, values = entries
        for side, mask in (("above", rows < cols), ("below", rows > cols), ("on", rows == cols)):
            if (found := first_true(mask & (values != 0))) is not None:
                self.first_lines.setdefault(side, int(lines[found]))

    def merge(self, later: "TriangleCheck", line_offset: int) -> None:
        for side, line in later.first_lines.items():
            self.first_lines.setdefault(side, line + line_offset)

    def check(self, source: Source) -> None:
        lines = self.first_lines
        if self.symmetry.sign and "above" in lines and "below" in lines:
            raise source.error(
                f"the header says {self.symmetry.name}, but both "
                f"triangles are listed (above the diagonal on line {lines['above']}, below it on "
                f"line {lines['below']}); list one triangle, or declare the matrix general",
                max(lines["above"], lines["below"]),
            )
        if self.symmetry == SKEW and "on" in lines:
            cause = "the header says skew-symmetric, but this diagonal entry is not zero"
            raise source.error(cause, lines["on"])
