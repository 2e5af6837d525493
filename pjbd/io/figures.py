"""Figures of a result. Matplotlib is loaded only when one is drawn, and never opens a window."""

import io
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.io.results import StoredResult, selected

# Such a function draws a result on an empty matplotlib Figure.
Drawing = Callable[[Any, StoredResult], None]

# More curves than this get a colour bar in place of a legend.
LEGEND_ENTRIES = 10


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("figures need matplotlib: pip install matplotlib")


def render(draw: Callable[[Any], None], kind: str = "png") -> bytes:
    """The file of the figure that `draw` makes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), dpi=130, layout="constrained")
    draw(figure)
    content = io.BytesIO()
    figure.savefig(content, format=kind)
    return content.getvalue()


def draw_values(figure: Any, result: StoredResult) -> None:
    axes = _axes(figure, "component", "σ = c / s")
    sigma, converged = result.sigma, result.converged
    index = np.arange(1, len(sigma) + 1)
    finite = np.isfinite(sigma) & (sigma > 0)
    for chosen, colour, face, label in (
        (finite & converged, "C0", "C0", "converged"),
        (finite & ~converged, "C3", "none", "not converged"),
    ):
        if chosen.any():
            axes.plot(index[chosen], sigma[chosen], "o", color=colour, mfc=face, label=label)
    # A logarithmic axis has no place for 0 or infinity, so these sit on the frame.
    on_frame = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    for value, height, style, label in ((np.inf, 1, "k^", "infinite"), (0, 0, "kv", "zero")):
        if (places := index[sigma == value]).size:
            axes.plot(places, np.full(places.size, height), style, label=label, **on_frame)
    _scale_to(axes, sigma[finite])
    axes.set_xlim(0.5, max(len(sigma), 1) + 0.5)
    if len(sigma):
        axes.legend()
    else:
        _say(axes, "no values")
    axes.set_title(selected(result.options), pad=10)


def draw_convergence(figure: Any, result: StoredResult) -> None:
    from matplotlib import cm, colormaps, colors

    figure.set_size_inches(7, 6.4)
    upper = _axes(figure, "", "σ", 211)
    lower = _axes(figure, "outer step", "estimated relative error", 212, sharex=upper)
    upper.set_title("Convergence")
    steps = [entry["step"] for entry in result.history]
    sigma, error = (_by_component(result.history, key) for key in ("sigma", "error"))
    error = np.maximum(error, np.finfo(float).eps)  # An estimate below rounding means nothing.
    count = len(sigma)
    # Trivial values that lead the result have no history.
    first = 1 + int(np.cumprod(np.isinf(result.sigma) | (result.sigma == 0)).sum())
    shades = cm.ScalarMappable(
        colors.Normalize(first, first + max(count - 1, 1)), colormaps["viridis"]
    )
    for index in range(count):
        colour = f"C{index}" if count <= LEGEND_ENTRIES else shades.to_rgba(first + index)
        style = {"color": colour, "linewidth": 1.2, "marker": "." if len(steps) < 60 else ""}
        upper.plot(steps, sigma[index], label=f"$\\sigma_{{{first + index}}}$", **style)
        lower.plot(steps, error[index], **style)
    _scale_to(upper, sigma[np.isfinite(sigma)])
    lower.set_yscale("log")
    tol = result.options["tol"]
    if not np.isfinite(error).any():
        lower.set_ylim(tol / 10, 1)
    lower.axhline(tol, color="k", linestyle="--", lw=1, label="tolerance")
    lower.legend(loc="lower left")
    if count > LEGEND_ENTRIES:
        figure.colorbar(shades, ax=[upper, lower], label="component")
    elif count:
        upper.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
    else:
        _say(upper, "no convergence test was made")


GSVD_FIGURES: dict[str, Drawing] = {"values.png": draw_values, "convergence.png": draw_convergence}


def _axes(figure: Any, xlabel: str, ylabel: str, place: int = 111, **options: Any) -> Any:
    from matplotlib.ticker import MaxNLocator

    axes = figure.add_subplot(place, xlabel=xlabel, ylabel=ylabel, **options)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    return axes


def _scale_to(axes: Any, values: Any) -> None:
    if values.size and values.max() > 20 * values.min():
        axes.set_yscale("log")


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center")


def _by_component(history: Any, key: str) -> Any:
    """One row a component, with NaN where there is nothing that a log scale could show."""
    count = max((len(entry["sigma"]) for entry in history), default=0)
    table = np.full((count, len(history)), np.nan)
    for column, entry in enumerate(history):
        values = entry[key][:count]
        table[: len(values), column] = values
    return np.where(np.isfinite(table) & (table > 0), table, np.nan)
