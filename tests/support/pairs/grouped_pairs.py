"""Seeded problems whose values form groups, decades apart, and whose lists cross the gaps.

What suits one group, such as a γ or a shift, does not suit the next.
"""

import numpy as np
import scipy.sparse as sp
from support.pairs.large_families import Pair, log_uniform, pick
from support.pairs.large_pairs import CLEARANCE, Problem

SELECTIONS = (
    "largest",
    "smallest",
    "both",
    "interval to inf",
    "interval from 0",
    "interval",
    "target",
)
# The most values in a list, and the widest ratio of two values.
MOST_LISTED, WIDEST = 130, 1e12


def _group(rng, count):
    """Values from about 1 downwards, and their name."""
    places = np.arange(count) / count
    groups = {
        "cluster": 1 - log_uniform(rng, 1e-4, 1e-1) * places**2,
        "copies": np.sort(rng.choice([1, 0.9, 0.8], count))[::-1],
        "decay": log_uniform(rng, 1e-2, 0.3) ** places,
        "even": 1 - rng.uniform(0.2, 0.9) * places,
    }
    return groups[name := pick(rng, *groups)], f"{count} {name}"


def _spectrum(rng, n):
    counts = [pick(rng, 1, 2, 5, 14, 30, 60) for _ in range(rng.integers(1, 5))]
    counts.insert(rng.integers(len(counts) + 1), n - sum(counts))
    groups, names = zip(*(_group(rng, count) for count in counts), strict=True)
    sigma = groups[0]
    for group in groups[1:]:
        sigma = np.append(sigma, sigma[-1] / log_uniform(rng, 1.5, 1e5) * group)
    return sigma / np.sqrt(sigma[0] * sigma[-1]), names, np.cumsum(counts)[:-1]


def _pair(rng, sigma, names):
    """The rows of A and L are multiples of those of one well-conditioned matrix."""
    infinite, zero = (pick(rng, 0, 0, 0, 1, 3, 40) for _ in range(2))
    upper = sigma ** pick(rng, 0, 0.5, 1) if rng.random() < 0.6 else sigma / np.hypot(1, sigma)
    c = np.concatenate([np.ones(infinite), upper, np.zeros(zero)])
    s = np.concatenate([np.zeros(infinite), upper / sigma, np.ones(zero)])
    n = len(c)
    X = sp.diags([0.5, 2, 0.25], [-1, 0, pick(rng, 2, 20)], (n, n), "csr")[rng.permutation(n)]
    values = np.concatenate([np.full(infinite, np.inf), sigma, np.zeros(zero)])
    return Pair(*((sp.diags(d) @ X).tocsr()[d > 0] for d in (c, s)), values, names)


def _request(rng, selection, sigma, borders):
    """The options and the values that they ask for, or None if the list is long or in doubt."""
    n = len(sigma)
    first, last = sorted(np.clip(rng.choice(borders, 2) + rng.integers(-6, 7, 2), 1, n - 1))
    high, low = (float(np.sqrt(sigma[i - 1] * sigma[i])) for i in (first, last))
    k, places = int(last if selection == "largest" else n - first), np.arange(n)
    if selection == "target":
        ranked = np.sort(abs(sigma - high))
        k = pick(rng, 1, 4, 12)
        clear = ranked[k] - ranked[k - 1] > CLEARANCE * (high + ranked[k])
        options, wanted = {"k": k, "target": high}, abs(sigma - high) <= ranked[k - 1]
    elif selection.startswith("interval"):
        clear = min(abs(sigma / edge - 1).min() for edge in (low, high)) > CLEARANCE
        edges = {"interval to inf": (low, np.inf), "interval from 0": (0.0, high)}
        low, high = edges.get(selection, (low, high))
        options, wanted = {"interval": (low, high)}, (low < sigma) & (sigma < high)
    else:
        k, clear = int(min(first, n - last)) if selection == "both" else k, True
        ends = {"largest": places < k, "smallest": places >= n - k}
        options = {"k": k, "which": selection}
        wanted = ends.get(selection, ends["largest"] | ends["smallest"])
    return (options, sigma[wanted][::-1]) if clear and 0 < wanted.sum() <= MOST_LISTED else None


def draw_grouped(seed):
    rng, selection = np.random.default_rng(seed), SELECTIONS[seed % len(SELECTIONS)]
    while True:
        sigma, names, borders = _spectrum(rng, round(log_uniform(rng, 300, 2500)))
        if sigma[0] < WIDEST * sigma[-1] and (request := _request(rng, selection, sigma, borders)):
            operators = pick(rng, "A", "L", "AL") if rng.random() < 0.1 else ""
            return Problem(_pair(rng, sigma, names), "groups", selection, *request, operators)
