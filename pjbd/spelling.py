"""Options in messages, spelled as the caller spells them. Imports nothing heavy.

Every message and note writes an option as its flag: `--tol 1e-06`, `--max-steps`, `-k 3`,
`--precond auto`, `--include-trivial`. The command line prints that as it is. For a Python caller,
`in_keywords` makes it `tol=1e-06`, `max_steps`, `k=3`, `precond="auto"`, `include_trivial=True`.
A message puts the user's own text in quotes, and what is in quotes is never rewritten.
"""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass, replace
from functools import wraps
from keyword import iskeyword
from typing import Any, ParamSpec, TypeVar

from pjbd.errors import InputError, NotConverged

P = ParamSpec("P")
T = TypeVar("T")

# Options that take no value.
SWITCHES = ("include_trivial", "nonneg", "overwrite", "plot", "resume")

# The words that are a value after a flag, besides `auto`. Any other word goes on with the sentence.
CHOICES = {
    "costly": ("A", "L", "neither"),
    "edges": ("unknown", "reflect"),
    "method": ("rjbd",),
    "penalty": ("l2", "l1", "tv"),
    "precond": ("none", "jacobi", "cholesky", "amg"),
    "rule": ("gcv", "lcurve", "discrepancy", "iteration"),
    "which": ("largest", "smallest", "both"),
}

_END = r"(?=[.,;:)]*(?:\s|$))"
_FLAG = rf"(?<![^\s(])(?P<flag>--[a-z]+(?:-[a-z]+)*|-k){_END}"
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*"|`[^`]*`)(?!\w)"""
# A number, or a placeholder such as DIR.
_VALUE = rf"(?:[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?|inf|[A-Z]{{2,}}|[NTV]){_END}"
_WORD = rf"(?:[a-z][a-z\d]*|[AL]){_END}"
_OPTION = rf"{_FLAG}(?: (?P<values>{_VALUE}(?: {_VALUE})?)| (?P<word>{_WORD}))?"


def flag(name: str) -> str:
    """`--basis-size` for `basis_size`. A flag, or a phrase, stays as it is."""
    if not re.fullmatch(r"[a-z][a-z_-]*", name):
        return name
    return ("-" if len(name) == 1 else "--") + name.rstrip("_").replace("_", "-")


def as_keywords(text: str, given: Iterable[object] = ()) -> str:
    """`text` with keywords for its flags, except inside the paths and strings among `given`."""
    if not re.search(_FLAG, text):
        return text
    strings = (os.fsdecode(item) for item in given if isinstance(item, str | os.PathLike))
    # A message may name only a part of a path, such as its folder, or the file of `file:variable`.
    parts = {part for string in strings for part in re.split("[/:]", string)}
    own = sorted((part for part in parts if re.search(_FLAG, part)), key=len, reverse=True)
    return re.sub("|".join([*map(re.escape, own), _QUOTED, _OPTION]), _keyword, text)


def _keyword(match: re.Match[str]) -> str:
    if match["flag"] is None:
        return match[0]
    name = match["flag"].lstrip("-").replace("-", "_")
    name += "_" * iskeyword(name)
    rest = match[0].removeprefix(match["flag"])
    if name in SWITCHES:
        return f"{name}=True{rest}"
    if match["word"] in ("auto", *CHOICES.get(name, ())):
        return f'{name}="{match["word"]}"'
    if match["values"] is None:
        return name + rest
    if match["values"] == "FILE":  # Python takes the data themselves.
        return name
    values = ["np.inf" if value == "inf" else value for value in match["values"].split()]
    return f"{name}={values[0]}" if len(values) == 1 else f"{name}=({', '.join(values)})"


def in_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """`function` for a Python caller: its errors and its result name keywords, not flags."""

    @wraps(function)
    def public(*args: P.args, **kwargs: P.kwargs) -> T:
        given = (*args, *kwargs.values())
        try:
            return _respelled(function(*args, **kwargs), given)
        except (InputError, NotConverged) as error:
            error.args = (as_keywords(str(error), given),)
            if hasattr(error, "result"):
                error.result = _respelled(error.result, given)
            raise

    return public


def _respelled(result: Any, given: Iterable[object]) -> Any:
    if not (is_dataclass(result) and {"message", "notes"} <= vars(result).keys()):
        return result
    solved: Any = result
    notes = tuple(as_keywords(note, given) for note in solved.notes)
    return replace(solved, message=as_keywords(solved.message, given), notes=notes)
