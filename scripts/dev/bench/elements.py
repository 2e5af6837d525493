"""Finite-element pairs. A row is a quantity at a quadrature point, so ‖Ax‖² is an integral."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

Pair = tuple[Any, Any]

# Steel, in SI units, and a bar of it in metres.
DENSITY, SHEAR, LAME = 7850.0, 8.1e10, 1.2e11
BAR = (1.0, 0.2, 0.2)
# The diffusion coefficient is JUMP on this share of BLOCKS³ blocks, and 1 on the others.
JUMP, JUMP_SHARE, BLOCKS = 1e6, 0.2, 6
# A vertex of an irregular mesh moves by up to this share of a cell, which turns no element over.
JITTER = 0.15
# The ranges of a rough coefficient's blocks along an axis, and of the decades that it spans.
ROUGH_BLOCKS, ROUGH_DECADES = (4, 16), (2, 6)


def _mesh(cells: tuple[int, ...], sides: tuple[float, ...] = (1.0, 1.0, 1.0)) -> Any:
    axes = (np.linspace(0, side, count + 1) for side, count in zip(sides, cells, strict=False))
    return (skfem.MeshTri if len(cells) == 2 else skfem.MeshTet).init_tensor(*axes)


def _basis(mesh: Any, element: Any, degree: int) -> Any:
    """With a rule that is exact for the square of a polynomial of this degree."""
    if degree:
        return skfem.Basis(mesh, element, intorder=2 * degree)
    d = mesh.dim()
    centroid = np.full((d, 1), 1 / (d + 1)), np.array([1 / 2 if d == 2 else 1 / 6])
    return skfem.Basis(mesh, element, quadrature=centroid)


def _sampled(basis: Any, quantity: Callable[[Any], Any], fixed: Any = ()) -> Any:
    """`quantity` of a shape function has the axes (…, element, point)."""
    values = np.array([np.asarray(quantity(each[0])) for each in basis.basis]) * np.sqrt(basis.dx)
    values = values.reshape(len(values), -1, *basis.dx.shape).transpose(2, 3, 1, 0)
    columns = np.broadcast_to(basis.element_dofs.T[:, None, None], values.shape)
    starts = np.arange(0, values.size + 1, values.shape[-1])
    matrix = sp.csr_matrix((values.ravel(), columns.ravel(), starts), (len(starts) - 1, basis.N))
    matrix.eliminate_zeros()
    return matrix[:, np.setdiff1d(np.arange(basis.N), fixed)]


def _strain(field: Any) -> Any:
    """The distinct entries of the symmetric gradient, weighted to keep its Frobenius norm."""
    i, j = np.triu_indices(len(field.grad))
    weights = np.where(i == j, 0.5, 0.5**0.5)[:, None, None]
    return weights * (field.grad[i, j] + field.grad[j, i])


def _left_side(basis: Any) -> Any:
    return basis.get_dofs(lambda x: x[0] == 0).all()


def elastic_bar(*cells: int) -> Pair:
    """Mass against elastic energy: each value is the inverse of an angular frequency."""
    mesh, element = _mesh(cells, BAR), skfem.ElementVector(skfem.ElementTetP1())
    fine, coarse = _basis(mesh, element, 1), _basis(mesh, element, 0)

    def energy(field: Any) -> Any:
        volume_change = np.trace(field.grad)[None]
        return np.concatenate([(2 * SHEAR) ** 0.5 * _strain(field), LAME**0.5 * volume_change])

    fixed = _left_side(coarse)
    return DENSITY**0.5 * _sampled(fine, np.asarray, fixed), _sampled(coarse, energy, fixed)


def poincare(*cells: int) -> Pair:
    basis = _basis(_mesh(cells), skfem.ElementTriP2(), 2)
    return _sampled(basis, np.asarray), _sampled(basis, lambda field: field.grad)


def korn(*cells: int, clamped: bool = False) -> Pair:
    """Gradient against strain. With all sides clamped, the values crowd below √2."""
    basis = _basis(_mesh(cells), skfem.ElementVector(skfem.ElementTriP1()), 0)
    fixed = basis.get_dofs().all() if clamped else _left_side(basis)
    return _sampled(basis, lambda field: field.grad, fixed), _sampled(basis, _strain, fixed)


def korn_clamped(*cells: int) -> Pair:
    return korn(*cells, clamped=True)


def plate(*cells: int) -> Pair:
    fine, coarse = (_basis(_mesh(cells), skfem.ElementTriMorley(), degree) for degree in (2, 0))
    fixed = coarse.get_dofs().all()
    return _sampled(fine, np.asarray, fixed), _sampled(coarse, lambda field: field.hess, fixed)


def jump_3d(*cells: int) -> Pair:
    mesh = _mesh(cells)
    fine, coarse = (_basis(mesh, skfem.ElementTetP1(), degree) for degree in (1, 0))
    conducting = np.random.RandomState(4).rand(BLOCKS, BLOCKS, BLOCKS) < JUMP_SHARE
    block = (BLOCKS * mesh.p[:, mesh.t].mean(axis=1)).astype(int)
    root = np.where(conducting[tuple(block)], JUMP**0.5, 1.0)[:, None]
    fixed = coarse.get_dofs().all()
    return _sampled(fine, np.asarray, fixed), _sampled(coarse, lambda u: root * u.grad, fixed)


def cavity(*cells: int) -> Pair:
    """Maxwell's modes of a cube. Each inner vertex gives a gradient, and so an infinite value."""
    mesh = _mesh(cells, (np.pi,) * 3)
    fine, coarse = (_basis(mesh, skfem.ElementTetN0(), degree) for degree in (1, 0))
    fixed = coarse.get_dofs().all()
    return _sampled(fine, np.asarray, fixed), _sampled(coarse, lambda field: field.curl, fixed)


def _irregular(cells: tuple[int, ...], random: Any) -> Any:
    """Cells of side 1, whose inner vertices are moved at random."""
    mesh = _mesh(cells, cells)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += random.uniform(-JITTER, JITTER, (len(cells), len(inner)))
    return type(mesh)(points, mesh.t)


def diffusion(*cells: int, seed: int, rough: bool = False) -> Pair:
    """Quadratic elements in 2-D and linear ones in 3-D, held at one side."""
    random = np.random.RandomState(seed)
    mesh, plane = _irregular(cells, random), len(cells) == 2
    element, degree = (skfem.ElementTriP2(), 2) if plane else (skfem.ElementTetP1(), 1)
    fine, coarse = _basis(mesh, element, degree), _basis(mesh, element, degree - 1)
    blocks, decades = random.randint(*ROUGH_BLOCKS), random.uniform(*ROUGH_DECADES) * rough
    coefficients = 10 ** random.uniform(0, decades, (blocks,) * len(cells))
    block = (blocks * mesh.p[:, mesh.t].mean(axis=1) / np.array(cells)[:, None]).astype(int)
    root, fixed = np.sqrt(coefficients[tuple(block)])[:, None], _left_side(coarse)
    return _sampled(fine, np.asarray, fixed), _sampled(coarse, lambda u: root * u.grad, fixed)


def plane_strain(*cells: int, seed: int, clamped: bool = False) -> Pair:
    """Mass against strain, held at one side; or Korn's clustered pair, held at all sides."""
    mesh = _irregular(cells, np.random.RandomState(seed))
    element = skfem.ElementVector(skfem.ElementTriP1())
    fine, coarse = _basis(mesh, element, 1), _basis(mesh, element, 0)
    fixed = coarse.get_dofs().all() if clamped else _left_side(coarse)
    A = _sampled(coarse, lambda u: u.grad, fixed) if clamped else _sampled(fine, np.asarray, fixed)
    return A, _sampled(coarse, _strain, fixed)
