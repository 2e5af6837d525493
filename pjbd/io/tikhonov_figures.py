"""Figures of a regularization: the rule's curve, and the solution."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pjbd.io.results import StoredResult

# More points than this along an axis are thinned before drawing.
MOST_POINTS = 4000
# Of many right-hand sides only the first are drawn: as lines, and as images.
MOST_LINES, MOST_PANELS = 10, 4
# The L-curve runs for many decades, which would hide the corner; these are shown on each side.
CORNER_DECADES = 2.5
# Inches for the longer side of an image. One that is longer than that ratio is stretched.
PANEL_INCHES, MOST_ELONGATED = 3.3, 4.0

_TITLES = {
    "discrepancy": "The discrepancy principle",
    "gcv": "Generalized cross-validation",
    "quasi-optimality": "λ is where x changes least",
    "lcurve": "The L-curve",
    "iteration": "Stopping by the number of steps",
}
_LABELS = {
    "gcv": "‖Ax − b‖² / trace(I − H)²",
    "drift": "‖dx / d log λ‖",
    "curvature": "curvature",
    "residual_norm": "‖Ax − b‖",
    "seminorm": "‖Lx‖",
}


def draw_curve(figure: Any, result: StoredResult) -> None:
    listed = result.curve if isinstance(result.curve, tuple) else (result.curve,)
    curves = {
        column: {name: np.array(values, float) for name, values in curve.items()}
        for column, curve in enumerate(listed[:MOST_LINES])
        if curve
    }
    figure.suptitle(_TITLES[result.rule] + _first(min(len(listed), MOST_LINES), len(listed)))
    if not curves:
        axes = figure.add_subplot()
        axes.set_axis_off()
        axes.text(0.5, 0.5, "there is no curve, as no λ was sought", ha="center")
        return
    names = {"lcurve": ["corner", "curvature"], "quasi-optimality": ["gcv", "drift"]}.get(
        result.rule, ["gcv" if result.rule == "gcv" else "residual_norm"]
    )
    if result.options.get("nonneg") and result.rule != "discrepancy":
        names = ["drift"]
    if len(names) > 1:
        figure.set_size_inches(9, 4.2)
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(1, len(names), place)
        axes.grid(alpha=0.3)
        for column, curve in curves.items():
            if name == "corner":
                _draw_corner(axes, result, curve, column)
            elif name in curve:
                _draw_function(axes, result, curve, name, column, len(listed) > 1)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")


def _first(shown: int, count: int) -> str:
    return f" (the first {shown} of {count})" * (shown < count)


def _of(values: Any, column: int) -> Any:
    return np.atleast_1d(values)[column]


def _draw_function(
    axes: Any, result: StoredResult, curve: Mapping[str, Any], name: str, column: int, many: bool
) -> None:
    axes.set(ylabel=_LABELS[name], yscale="linear" if name == "curvature" else "log")
    colour, along = f"C{column}", "step" if "step" in curve else "lambda"
    few = along == "step" or result.options.get("penalty", "l2") != "l2"
    few = few or result.options.get("nonneg")
    axes.plot(curve[along], curve[name], ".-" if few else "-", color=colour)
    if along == "step":
        axes.set_xlabel("step")
        axes.xaxis.get_major_locator().set_params(integer=True)
    else:
        axes.set(xlabel="λ", xscale="log")
    if lam := _of(result.lambda_, column):
        label = f"column {column + 1}: " * many + f"λ = {lam:.4g}"
        axes.axvline(lam, color=colour if many else "C3", lw=1, label=label)
    if name == "residual_norm" and result.noise_norm is not None:
        style = {"color": colour} if many else {"color": "k", "label": "‖e‖"}
        axes.axhline(_of(result.noise_norm, column), linestyle="--", lw=1, **style)


def _draw_corner(axes: Any, result: StoredResult, curve: Mapping[str, Any], column: int) -> None:
    residual, seminorm = _of(result.residual_norm, column), _of(result.seminorm, column)
    with np.errstate(divide="ignore"):
        near = abs(np.log10(curve["seminorm"] / (seminorm or 1))) < CORNER_DECADES
    near |= not near.any()
    axes.loglog(curve["residual_norm"][near], curve["seminorm"][near])
    axes.plot(residual, seminorm, "o", color="C3")
    axes.set(xlabel=_LABELS["residual_norm"], ylabel=_LABELS["seminorm"])


def visible(values: Any) -> Any:
    """What a picture shows: of complex numbers, the modulus."""
    return abs(values) if np.iscomplexobj(values) else values


def draw_solution(
    figure: Any,
    result: StoredResult,
    grid: tuple[int, ...] | None,
    beside: Mapping[str, Any],
    colour: bool = False,
) -> None:
    """`grid` is the shape of one solution; with `colour`, three of them are an image's channels.

    `beside` may hold the "data" as an image, and the "truth" shaped like x; both thinned. For
    lines it may hold the "fit": rows of an entry's number, b, Ax and the residual.
    """
    lam = np.atleast_1d(result.lambda_)
    x = visible(result.x).reshape(*(grid or (-1,)), len(lam))
    shown = "|x|" if np.iscomplexobj(result.x) else "x"
    state = f" ({result.status.replace('_', ' ')})" * (result.status != "converged")
    titles = [f"{shown}, λ = {value:.3g}" if value else shown for value in lam]
    if x.ndim == 2:
        place = (2, 2, (1, 3)) if "fit" in beside else ()
        axes = figure.add_subplot(*place, xlabel="entry", ylabel=shown)
        _draw_lines(axes, x, titles, state, beside.get("truth"))
        if "fit" in beside:
            _draw_fit(figure, beside["fit"], " of column 1" * (len(lam) > 1))
        return
    if colour and x.shape[2:] == (3,):
        listed = ", ".join(f"{value:.2g}" for value in dict.fromkeys(lam))
        panels = [(shown + f", λ = {listed}" * bool(lam.any()), x)]
    elif len(lam) > 1:
        panels = [(f"column {i + 1}: {titles[i]}", x[..., i]) for i in range(len(lam))]
        panels = [(name, _slices(one)[0][1]) for name, one in panels[:MOST_PANELS]]
        state += _first(len(panels), len(lam))
    else:
        panels = [(titles[0] + where, image) for where, image in _slices(x[..., 0])]
    data: Any = beside.get("data")
    if len(panels) == 1:
        panels = [
            ("|b|" if np.iscomplexobj(data) else "b", visible(data)),
            *panels,
            ("true x", beside.get("truth")),
        ]
    _draw_images(figure, [(name, image) for name, image in panels if image is not None])
    if state:
        figure.suptitle(state.strip())


def _draw_lines(axes: Any, x: Any, titles: list[str], state: str, truth: Any) -> None:
    stride, count = -(-len(x) // MOST_POINTS), x.shape[1]
    for column in range(min(count, MOST_LINES)):
        label = f"column {column + 1}" if count > 1 else "computed"
        axes.plot(np.arange(1, len(x) + 1)[::stride], x[::stride, column], label=label)
    axes.set_title((titles[0] if count == 1 else "x" + _first(MOST_LINES, count)) + state)
    if truth is not None:
        axes.plot(np.linspace(1, len(x), len(truth)), truth, "k--", lw=1, label="true")
    if len(axes.lines) > 1:
        axes.legend(fontsize="small")
    axes.grid(alpha=0.3)


def _draw_fit(figure: Any, rows: Any, which: str) -> None:
    """A λ that is too large leaves a pattern in the residual, and one too small leaves nothing."""
    figure.set_size_inches(11, 4.8)
    entry, (data, fitted, residual) = rows[:, 0].real, visible(rows[:, 1:]).T
    above = figure.add_subplot(2, 2, 2, title="The data and the fit" + which)
    above.plot(entry, data, ".", color="0.6", markersize=3, label="b")
    above.plot(entry, fitted, label="Ax")
    above.legend(fontsize="small")
    below = figure.add_subplot(2, 2, 4, xlabel="entry", ylabel="residual", sharex=above)
    below.plot(entry, residual, ".", markersize=3)
    below.axhline(0, color="k", lw=0.8)
    for axes in (above, below):
        axes.grid(alpha=0.3)


def _slices(x: Any) -> list[tuple[str, Any]]:
    """An image as it is. Of a volume, the middle slice across each axis, but for slivers."""
    if x.ndim == 2 or x.shape[2:] == (3,) and min(x.shape[:2]) > 3:
        return [("", x)]
    if x.ndim > 3:
        return _slices(x[len(x) // 2])
    found: list[tuple[str, Any]] = []
    for axis in np.argsort(x.shape, kind="stable"):
        middle = x.shape[axis] // 2
        image = x[(slice(None),) * axis + (middle,)]
        if not found or max(image.shape) <= MOST_ELONGATED * min(image.shape):
            index = ", ".join(str(middle) if i == axis else ":" for i in range(3))
            found.append((f" at [{index}]", image))
    return found


def _draw_images(figure: Any, panels: list[tuple[str, Any]]) -> None:
    ratios = [image.shape[0] / image.shape[1] for _, image in panels]
    shown = np.clip(ratios, 1 / MOST_ELONGATED, MOST_ELONGATED)
    height = PANEL_INCHES * min(shown.max(), 1.25)
    figure.set_size_inches((PANEL_INCHES + 0.5) * len(panels) + 0.2, height + 0.5)
    # Colour has no bar, so its panels share the scale of the first: the data, if they are shown.
    first = next((image for _, image in panels if image.ndim == 3), np.zeros(1))
    low, high = min(np.nanmin(first), 0), np.nanmax(first)
    for place, (name, image) in enumerate(panels):
        axes = figure.add_subplot(1, len(panels), place + 1, title=name, xticks=[], yticks=[])
        stride = -(-max(image.shape) // MOST_POINTS)
        image, aspect = image[::stride, ::stride], shown[place] / ratios[place]
        if image.ndim == 3:
            scaled = np.nan_to_num((image[..., :3] - low) / (high - low or 1))
            axes.imshow(scaled.clip(0, 1), aspect=aspect)
        else:
            figure.colorbar(axes.imshow(image, cmap="gray", aspect=aspect), ax=axes, shrink=0.85)
