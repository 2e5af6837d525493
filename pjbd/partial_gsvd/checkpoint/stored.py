"""What a checkpoint of `run` holds.

The stored names are those of the records' fields. A change to them raises SCHEMA and adds a
migration; the samples in tests/fixtures show whether one was forgotten.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pjbd.inner.metric import METRIC
from pjbd.jbd.forms.form import Goal, Stability
from pjbd.parallel.control import Cause, Progress, Snapshot, Space
from pjbd.partial_gsvd.certify.proof import Enclosure, Ground
from pjbd.partial_gsvd.plan.listing import Listing, joined
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.from_end import TargetFromEnd, WindowFromEnd
from pjbd.partial_gsvd.regions.interior import Slice, Target
from pjbd.partial_gsvd.regions.region import Region
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.sweep.records import Sweep, Tally
from pjbd.partial_gsvd.sweep.sweeper import Sweeper

SCHEMA = 3
REGIONS: dict[str, type[Region]] = {
    kind.name: kind for kind in (End, TargetFromEnd, WindowFromEnd, Target, Slice)
}
LISTED_NUMBERS = ("c", "s", "residual", "error", "converged")
LISTED_VECTORS: dict[str, Space] = {"x": "n", "u": "m", "v": "p"}
SHARES = "first.", "second."
# What JSON makes of these, and the way back.
TYPES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("window", "clears", "best"), tuple),
    **{"stability": Stability, "cut_short": Cause, "goal": Goal, "ground": Ground},
    "focus": lambda focus: np.atleast_1d(focus).tolist(),  # It may have been stored as one index.
}


def _stored(record: Any, *left_out: str) -> dict[str, Any]:
    return {
        each.name: getattr(record, each.name)
        for each in fields(record)
        if each.name not in left_out
    }


def _typed(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: TYPES[name](value) if name in TYPES and value is not None else value
        for name, value in values.items()
        if name != "name"
    }


def pack_plan(plan: Plan, tally: Tally) -> Snapshot:
    """What there is between two regions."""
    values = {
        "schema": SCHEMA,
        "plan": _stored(plan, "options", "comm", "listings", "queue"),
        "queue": [{"name": region.name} | _stored(region) for region in plan.queue],
        "listed": [len(listing) for listing in plan.listings],
        "tally": _stored(tally),
    }
    listed = joined(plan.listings).arrays()
    small = {f"listed_{name}": listed[name] for name in LISTED_NUMBERS}
    vectors = {f"listed_{name}": (space, listed[name]) for name, space in LISTED_VECTORS.items()}
    return Snapshot(values, small, vectors)


def pack(plan: Plan, run: Run, sweeper: Sweeper) -> Snapshot:
    found, proof, sweep = run.found, run.proof, sweeper.sweep
    if sweep and sweep.goal is Goal.SCREEN and sweep.block > 1:
        sweep = None  # It is short, and a resumed run begins another.
    before = pack_plan(plan, replace(run.tally, earlier_iterations=sweeper.iterations))
    values = before.values | {
        "gamma": run.gamma.scale.built or None,
        "preconditioner": run.projector.selector.chosen,
        "definite": run.shifted.definite,
        "proof": vars(proof) | {"enclosures": [_stored(each) for each in proof.enclosures]},
        "strategy": _stored(run.strategy, "trailing", "detected"),
        "sweep": sweep and _stored(sweep),
    }
    basis = sweeper.form.snapshot() if sweep else Snapshot({}, {}, {})
    rows: tuple[Space, Space] = run.region.oriented("m", "p")
    spaces: dict[Space, Space] = {"n": "n", "m": rows[0], "p": rows[1]}
    vectors = {name: (spaces[space], block) for name, (space, block) in basis.vectors.items()}
    own = {"found": found.X, "infinite": found.infinite, "rough": sweeper.rough}
    vectors |= {name: ("n", block) for name, block in own.items()}
    small = before.small | basis.small | {"error": found.error}
    return Snapshot(values, small, vectors | before.vectors)


def pack_shares(plan: Plan, tally: Tally, shares: list[Snapshot | None]) -> Snapshot:
    """A divided plan. The arrays of each share's own state get its prefix."""
    whole = pack_plan(plan, tally)
    whole.values["shares"] = [share and share.values for share in shares]
    for prefix, share in zip(SHARES, shares, strict=True):
        if share:
            whole.small.update({prefix + name: array for name, array in share.small.items()})
            whole.vectors.update({prefix + name: pair for name, pair in share.vectors.items()})
    return whole


def load_shares(saved: Snapshot) -> list[Snapshot | None]:
    def under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
        return {name[len(prefix) :]: arrays[name] for name in arrays if name.startswith(prefix)}

    return [
        values and Snapshot(values, under(prefix, saved.small), under(prefix, saved.vectors))
        for prefix, values in zip(SHARES, saved.values["shares"], strict=True)
    ]


def progress_in(values: dict[str, Any] | None) -> Progress:
    """That of a share, from the values of its state."""
    if not values:
        return Progress(0, 0, 0.0, "")
    inner, tally = [progress_in(share) for share in values.get("shares", ())], values["tally"]
    return Progress(
        tally["steps"] + sum(each.steps for each in inner),
        tally["earlier_iterations"] + sum(each.inner_iterations for each in inner),
        float(not values["queue"]),
        "",
        sum(values["listed"]) + sum(each.found for each in inner),
    )


def load_plan(saved: Snapshot, fresh: Plan) -> tuple[Plan, Tally]:
    values = saved.values
    listed = Listing(
        **{name: saved.small[f"listed_{name}"] for name in LISTED_NUMBERS},
        **{name: saved.vectors[f"listed_{name}"][1] for name in LISTED_VECTORS},
    )
    ends = np.cumsum(values["listed"])
    listings = [listed.take(places) for places in np.split(np.arange(len(listed)), ends[:-1])]
    queue = [REGIONS[region["name"]](**_typed(region)) for region in values["queue"]]
    return replace(fresh, queue=queue, listings=listings, **values["plan"]), Tally(
        **values["tally"]
    )


def load_run(saved: Snapshot, run: Run, sweeper: Sweeper) -> None:
    """Collective. It goes back to the γ, and if it can to the preconditioner, that were in use."""
    values, proof = saved.values, saved.values["proof"]
    run.projector.selector.chosen = values["preconditioner"]
    sweep = values["sweep"] and Sweep(**_typed(values["sweep"]))
    if values["preconditioner"] != METRIC:
        run.gamma.scale.resume(values["gamma"])
    elif not run.gamma.begin_with_metric(values["gamma"]):
        run.begin_at_end()
        sweep = None
    run.proof.bound_ranks(*proof["ranks"] or run.proof.ranks)
    run.proof.has_infinite |= proof["has_infinite"]
    for enclosure in proof["enclosures"]:
        run.proof.add(Enclosure(**_typed(enclosure)))
    vars(run.strategy).update(_typed(values["strategy"]))
    X, infinite, rough = (saved.vectors[name][1] for name in ("found", "infinite", "rough"))
    run.found.load(X, saved.small["error"], infinite)
    run.shifted.definite = values["definite"]
    sweeper.resume(sweep, rough, saved)
