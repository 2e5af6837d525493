"""The forms of the process, one to a file."""

from pjbd.jbd.forms.bidiagonal import Bidiagonal
from pjbd.jbd.forms.cross import Cross
from pjbd.jbd.forms.definite import Definite
from pjbd.jbd.forms.diagonal import Diagonal
from pjbd.jbd.forms.form import Form
from pjbd.jbd.forms.golub_kahan import GolubKahan
from pjbd.jbd.forms.inverted import Inverted
from pjbd.jbd.forms.normal import NormalEquations
from pjbd.jbd.forms.residual import Residual

Forms = tuple[type[Form], ...]
# The first that applies runs a sweep.
FORMS: Forms = (
    GolubKahan,
    Inverted,
    Definite,
    Cross,
    Diagonal,
    Residual,
    NormalEquations,
    Bidiagonal,
)
