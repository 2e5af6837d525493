"""Bringing the checkpoints of earlier releases up to date, one schema at a time."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.control import Snapshot
from pjbd.partial_gsvd.checkpoint.stored import LISTED_NUMBERS, LISTED_VECTORS, SCHEMA
from pjbd.partial_gsvd.cosines import tangent
from pjbd.partial_gsvd.options import GsvdOptions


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


def _from_2(saved: Snapshot, options: GsvdOptions) -> Snapshot:
    """Schema 2 had one kind of selection, and one record for the proof and the strategy.

    Its counts were not shown to be sure, so what it claimed of the region under way is shown anew.
    """
    values = dict(saved.values)
    old, sweep, regions = values.pop("state"), values["sweep"], [*map(_region, values["queue"])]
    names = {name: name for name in ("tightening", "depth", "stalls", "retries", "tied", "shift")}
    names |= {"care": "stability", "unlocked_infinite": "many_infinite", "barred": "cut_short"}
    strategy = {new: old[name] for name, new in names.items() if name in old}
    interior = regions[0]["name"] in ("target", "slice")
    may_shift = not (interior or old.get("settled_shift"))
    if sweep:
        shifted = sweep["form"] == "shifted"
        edges = (values["gamma"] * tangent(np.array(sweep["cutoffs"]))).tolist()
        if not interior:
            # A search beyond the ceiling stood for the whole, with the part below it forgotten.
            beyond_ceiling = old.get("shift") and not shifted and edges
            edges = [
                edges[0] if beyond_ceiling else sweep["clears"],
                old["shift"] if shifted else inf,
            ]
        centre = sweep["centre"] if shifted else 0.0
        values["sweep"] = sweep | {"clears": [*edges, 0.0, 0.0][:2], "centre": centre}
    values |= {
        "schema": 3,
        "queue": regions,
        "preconditioner": None,
        "proof": {"ranks": old.get("ranks"), "has_infinite": old["met_infinite"], "enclosures": []},
        "strategy": strategy | {"may_shift": may_shift, "ceiling": old.get("ceiling", inf)},
    }
    return replace(saved, values=values)


def _region(old: dict[str, Any]) -> dict[str, Any]:
    fields = ["k", "swapped", "with_trivial", "tol_share"]
    if old.get("window"):
        name, fields = "slice" if old["inside"] else "window", [*fields, "window", "counted"]
    elif old.get("target") is not None:
        name, fields = "target", [*fields, "target"]
    else:
        name = "end"
    if name != "end" and not old["inside"]:
        name, fields = f"{name} from an end", [*fields, "last_resort"]
    return {"name": name} | {field: old[field] for field in fields if field in old}


MIGRATIONS: dict[int, Callable[[Snapshot, GsvdOptions], Snapshot]] = {1: _from_1, 2: _from_2}
