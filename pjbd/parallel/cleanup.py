"""Destroying PETSc objects is collective, so a rank that has failed alone must not try."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pjbd.errors import InputError
from pjbd.parallel.runtime import Comm

T = TypeVar("T")


class Owner:
    """It destroys what it has adopted, the last first, when it is destroyed itself. Collective."""

    def adopt(self, item: T) -> T:
        vars(self).setdefault("_owned", []).append(item)
        return item

    def destroy(self) -> None:
        while owned := vars(self).get("_owned"):
            owned.pop().destroy()


@contextmanager
def destroying(thing: Any, comm: Comm) -> Iterator[Any]:
    """Collective. Call `thing.destroy()` at the end, unless the other ranks may not get there.

    In a plain `finally`, MUMPS would wait for them for ever, and the error would never be shown.
    """
    try:
        yield thing
    except BaseException as error:
        if comm.size == 1 or isinstance(error, InputError):
            thing.destroy()
        raise
    thing.destroy()
