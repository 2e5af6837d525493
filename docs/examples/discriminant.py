"""Discriminant analysis: the directions in which classes differ most, for their spread.

They are the x of the largest values of {between, within}, the deviations of the class means and
those of the samples from them.
"""

import numpy as np

import pjbd

rng = np.random.default_rng(0)


def deviations(features, classes):
    means = np.array([features[classes == c].mean(axis=0) for c in np.unique(classes)])
    sizes = np.sqrt(np.bincount(classes))[:, None]
    return sizes * (means - features.mean(axis=0)), features - means[classes]


def draw(samples, centres):
    classes = np.arange(samples) % len(centres)
    return centres[classes] + rng.standard_normal((samples, centres.shape[1])), classes


# Three classes differ in two directions. One-hot columns add up to 1, so both matrices vanish
# on their sum: a common null space, which is noted and left out.
features, classes = draw(600, 2 * rng.standard_normal((3, 10)))
one_hot = np.eye(4)[rng.integers(0, 4, 600)]
between, within = deviations(np.c_[features, one_hot], classes)
result = pjbd.gsvd(between, within, k=2)
print(result)
ratios = np.linalg.eigvals(np.linalg.pinv(within.T @ within, 1e-10) @ between.T @ between)
assert np.allclose(result.sigma**2, np.sort(ratios.real)[::-1][:2])

# With more features than samples, some directions have no spread at all. Their values are
# infinite, and have to be asked for.
centres = 0.5 * rng.standard_normal((3, 2000))
features, classes = draw(60, centres)
result = pjbd.gsvd(*deviations(features, classes), k=2, include_trivial=True)
print(result)

unseen, truth = draw(300, centres)
class_points = features[:3] @ result.x
distances = np.linalg.norm((unseen @ result.x)[:, None] - class_points, axis=2)
assert np.isinf(result.sigma).all() and np.mean(distances.argmin(axis=1) == truth) > 0.95
