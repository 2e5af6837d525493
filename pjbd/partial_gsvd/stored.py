"""What a checkpoint of `run` holds, and how those of earlier versions are brought up to date.

The names below are the stored ones, and belong to the schema, not to the records. A change to
what is stored raises SCHEMA and adds a migration.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.control import Cause, Snapshot, Space
from pjbd.partial_gsvd.converge import Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.listing import Listing, joined
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.plan import Plan
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.state import Care, Goal, State, Sweep, Tally
from pjbd.partial_gsvd.work import Work

SCHEMA = 2
PLAN = "counted message notes floor"
SELECTION = "k swapped with_trivial target window inside counted last_resort tol_share"
STATE = """ranks met_infinite cleared enclosed tied all_found floor depth stalls retries tightening
    care barred shift settled_shift ceiling unlocked_infinite"""
TALLY = """steps sweeps restarts streams earlier_iterations tau kappa scales shifts forms basis_size
    history"""
SWEEP = """goal form exact block room want tol inner visible relaxed trivial_error rounding
    noise cutoffs growth clears centre ceiling steps extra focus best"""
LISTED_NUMBERS = ("c", "s", "residual", "error", "converged")
LISTED_VECTORS: dict[str, Space] = {"x": "n", "u": "m", "v": "p"}
# What JSON makes of these, and the way back.
TYPES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("window", "ranks", "enclosed", "retries", "best"), tuple),
    **{"care": Care, "barred": Cause, "goal": Goal},
}


def _stored(record: object, names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names.split()}


def _typed(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: TYPES[name](value) if name in TYPES and value is not None else value
        for name, value in values.items()
    }


def pack(plan: Plan, state: State, work: Work) -> Snapshot:
    found, sweeper = work.found, work.sweeper
    values = {
        "schema": SCHEMA,
        "plan": _stored(plan, PLAN),
        "queue": [_stored(selection, SELECTION) for selection in plan.queue],
        "listed": [len(listing) for listing in plan.listings],
        "tally": _stored(sweeper.tally, TALLY) | {"earlier_iterations": sweeper.iterations},
        "gamma": sweeper.gamma.scale.built or None,
        "definite": sweeper.shifted.definite,
        "state": _stored(state, STATE),
        "sweep": sweeper.sweep and _stored(sweeper.sweep, SWEEP),
    }
    basis = sweeper.form.snapshot() if sweeper.sweep else Snapshot({}, {}, {})
    rows: tuple[Space, Space] = work.selection.oriented("m", "p")
    spaces: dict[Space, Space] = {"n": "n", "m": rows[0], "p": rows[1]}
    vectors = {name: (spaces[space], block) for name, (space, block) in basis.vectors.items()}
    own = {"found": found.X, "infinite": found.infinite, "rough": sweeper.rough}
    vectors |= {name: ("n", block) for name, block in own.items()}
    listed = joined(plan.listings).arrays()
    vectors |= {f"listed_{name}": (space, listed[name]) for name, space in LISTED_VECTORS.items()}
    small = {f"listed_{name}": listed[name] for name in LISTED_NUMBERS}
    return Snapshot(values, small | basis.small | {"error": found.error}, vectors)


def load_plan(saved: Snapshot) -> tuple[Plan, Tally]:
    values = saved.values
    listed = Listing(
        **{name: saved.small[f"listed_{name}"] for name in LISTED_NUMBERS},
        **{name: saved.vectors[f"listed_{name}"][1] for name in LISTED_VECTORS},
    )
    ends = np.cumsum(values["listed"])
    listings = [listed.take(places) for places in np.split(np.arange(len(listed)), ends[:-1])]
    queue = [Selection(**_typed(selection)) for selection in values["queue"]]
    return Plan(queue, listings, **values["plan"]), Tally(**values["tally"])


def load_run(saved: Snapshot, fresh: State, found: Found, sweeper: Sweeper) -> State:
    """Collective. The projector must have the γ that it had then."""
    values = saved.values
    state = replace(fresh, **_typed(values["state"]))
    X, infinite, rough = (saved.vectors[name][1] for name in ("found", "infinite", "rough"))
    found.load(X, saved.small["error"], infinite)
    sweeper.shifted.definite = values["definite"]
    sweeper.resume(values["sweep"] and Sweep(**_typed(values["sweep"])), rough, state, saved)
    return state


def migrated(saved: Snapshot, options: GsvdOptions) -> Snapshot:
    while (schema := saved.values.get("schema", 1)) != SCHEMA:
        if schema not in MIGRATIONS:
            raise InputError(
                f"the checkpoint has schema {schema}, and this version of pjbd reads up to {SCHEMA}"
            )
        saved = MIGRATIONS[schema](saved, options)
    return saved


def _from_1(saved: Snapshot, options: GsvdOptions) -> Snapshot:
    """Schema 1 was always within a sweep of the recurrence at one end, and kept one record."""
    old, sweep = saved.values["state"], saved.values["sweep"]
    swapped, searching = options.which == "smallest", sweep["kind"] != "find"
    power = -1 if swapped else 1
    concluded = "met_infinite cleared all_found floor depth retries tightening"
    counted = "steps sweeps restarts streams earlier_iterations tau kappa"
    kept = "want tol inner rounding visible relaxed noise steps extra"
    history = [entry | {"sigma": [s**power for s in entry["sigma"]]} for entry in old["history"]]
    values = {
        "schema": 2,
        "plan": {},
        "queue": [{"k": options.k, "swapped": swapped, "with_trivial": options.include_trivial}],
        "listed": [0],
        "tally": {name: old[name] for name in counted.split()}
        | {"scales": [gamma**power for gamma in old["scales"]], "history": history},
        "gamma": old["scales"][-1],
        "definite": False,
        "state": {name: old[name] for name in concluded.split()} | {"stalls": old["fruitless"]},
        "sweep": {name: sweep[name] for name in kept.split()}
        | {
            "form": "rjbd",
            "exact": True,
            "block": 1,
            "room": 0,
            "trivial_error": 0.0,
            "best": (inf, 0),
        }
        | {
            "goal": "screen" if sweep["kind"] == "glance" else sweep["kind"],
            "cutoffs": [sweep["bar"]] * searching,
            "growth": [sweep["growth"]] * searching,
            "clears": old["bar"],
        },
    }
    lengths: dict[str, int] = {space: block.shape[1] for space, block in saved.vectors.values()}
    empty = {f"listed_{name}": space for name, space in LISTED_VECTORS.items()} | {"rough": "n"}
    vectors: dict[str, Any] = {
        name: (space, np.empty((0, lengths[space]))) for name, space in empty.items()
    }
    small = {
        f"listed_{name}": np.empty(0, bool if name == "converged" else float)
        for name in LISTED_NUMBERS
    }
    return Snapshot(values, saved.small | small, saved.vectors | vectors)


MIGRATIONS: dict[int, Callable[[Snapshot, GsvdOptions], Snapshot]] = {1: _from_1}
