"""Checks of the options that every driver shares. `name` is an option's keyword or its flag."""

from numbers import Integral, Real
from typing import Any

from pjbd.errors import InputError
from pjbd.spelling import flag

PRECONDITIONERS = ("auto", "none", "jacobi", "cholesky", "amg")
SUPPLIED = "user"


def requested_kind(precond: Any) -> str:
    """The name that the option `precond` holds, or SUPPLIED if it holds a caller's own."""
    return precond if isinstance(precond, str) else SUPPLIED


def check_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{flag(name)} must be an integer of at least {least}, not {value!r}")


def check_range(name: str, value: Any, least: float, below: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < below:
        raise InputError(
            f"{flag(name)} must be a number of at least {least:g} and below {below:g}, "
            f"not {value!r}"
        )


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag(name)} must be one of {', '.join(choices)}, not {value!r}")


def check_process_options(tau: Any, scale: Any, precond: Any, max_steps: Any = None) -> None:
    if tau != "auto":
        check_range("tau", tau, 1e-16, 1)
    if scale != "auto":
        check_range("scale", scale, 1e-100, 1e100)
    if isinstance(precond, str):
        check_choice("precond", precond, PRECONDITIONERS)
    if max_steps is not None:
        check_integer("max_steps", max_steps, 1)
