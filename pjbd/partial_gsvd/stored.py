"""What a checkpoint of `run` holds, and how those of earlier versions are brought up to date.

The names below are the stored ones, and belong to the schema, not to the records. A change to
what is stored raises SCHEMA and adds a migration.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.control import Cause, Snapshot, Space
from pjbd.partial_gsvd.converge import Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.state import Goal, State, Sweep, Tally

SCHEMA = 2
STATE = (
    *("ranks", "met_infinite", "cleared", "all_found", "floor", "depth", "stalls", "retries"),
    *("tightening", "barred"),
)
TALLY = (
    *("steps", "sweeps", "restarts", "streams", "earlier_iterations", "tau", "kappa", "scales"),
    "history",
)
SWEEP = (
    *("goal", "want", "tol", "inner", "rounding", "visible", "relaxed", "noise", "cutoff"),
    *("clears", "growth", "steps", "extra"),
)


def _fields(record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def pack(state: State, found: Found, sweeper: Sweeper, selection: Selection) -> Snapshot:
    sweep = sweeper.sweep
    basis = sweeper.form.snapshot() if sweep else Snapshot({}, {}, {})
    values = {
        "schema": SCHEMA,
        "state": _fields(state, STATE),
        "tally": _fields(sweeper.tally, TALLY) | {"earlier_iterations": sweeper.iterations},
        "sweep": sweep and _fields(sweep, SWEEP) | {"goal": sweep.goal.value},
    }
    rows: tuple[Space, Space] = selection.oriented("m", "p")
    spaces: dict[Space, Space] = {"n": "n", "m": rows[0], "p": rows[1]}
    vectors = {name: (spaces[space], block) for name, (space, block) in basis.vectors.items()}
    own = {"found": found.X, "infinite": found.infinite, "rough": sweeper.rough}
    vectors |= {name: ("n", block) for name, block in own.items()}
    return Snapshot(values, basis.small | {"error": found.error}, vectors)


def records(saved: Snapshot) -> tuple[State, Tally]:
    state = saved.values["state"]
    typed = {"ranks": tuple(state["ranks"]), "retries": tuple(state["retries"])}
    barred = state["barred"] and Cause(state["barred"])
    return State(**state | typed | {"barred": barred}), Tally(**saved.values["tally"])


def load(saved: Snapshot, found: Found, sweeper: Sweeper) -> None:
    """Collective. The projector must have the γ that it had then."""
    X, infinite, rough = (saved.vectors[name][1] for name in ("found", "infinite", "rough"))
    found.load(X, saved.small["error"], infinite)
    sweep = saved.values["sweep"]
    sweeper.resume(sweep and Sweep(**sweep | {"goal": Goal(sweep["goal"])}), rough, saved)


def migrated(saved: Snapshot) -> Snapshot:
    while (schema := saved.values.get("schema", 1)) != SCHEMA:
        if schema not in MIGRATIONS:
            raise InputError(
                f"the checkpoint has schema {schema}, and this version of pjbd reads up to {SCHEMA}"
            )
        saved = MIGRATIONS[schema](saved)
    return saved


def _from_1(saved: Snapshot) -> Snapshot:
    """Schema 1 kept conclusions and counts in one record, and was always within a sweep."""
    old, sweep = saved.values["state"], saved.values["sweep"]
    concluded = ("met_infinite", "cleared", "all_found", "floor", "depth", "retries", "tightening")
    counted = ("steps", "sweeps", "restarts", "streams", "earlier_iterations", "tau", "kappa")
    kept = ("want", "tol", "inner", "rounding", "visible", "relaxed", "noise", "growth", "steps")
    values = {
        "schema": 2,
        "state": {name: old[name] for name in concluded}
        | {"stalls": old["fruitless"], "ranks": (sys.maxsize, sys.maxsize), "barred": None},
        "tally": {name: old[name] for name in (*counted, "scales", "history")},
        "sweep": {name: sweep[name] for name in (*kept, "extra")}
        | {
            "goal": "screen" if sweep["kind"] == "glance" else sweep["kind"],
            "cutoff": sweep["bar"],
            "clears": old["bar"],
        },
    }
    rough: tuple[Space, Any] = ("n", np.array(saved.vectors["found"][1][:0]))
    return replace(saved, values=values, vectors=saved.vectors | {"rough": rough})


MIGRATIONS: dict[int, Callable[[Snapshot], Snapshot]] = {1: _from_1}
