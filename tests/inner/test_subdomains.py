"""The factor in subdomains: its cuts, and its solves on graphs of every shape."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

from pjbd.inner.factors import BACK_ENDS, FactorFailure, Need, back_ends_for, factorized
from pjbd.inner.factors.subdomains.dissection import along_ranks, dissect
from pjbd.inner.factors.subdomains.factor import IndefiniteSubdomains, Subdomains
from pjbd.inner.prediction.costs import Memory
from pjbd.inner.prediction.fill import Fill
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.environment.cholmod import bisection, has_cholmod, minimum_degree
from pjbd.parallel.environment.petsc_features import has_package
from pjbd.parallel.layout import Layout, owned_range

needs_cholmod = pytest.mark.skipif(not has_package("cholmod"), reason="this PETSc has no CHOLMOD")


def mesh(*sides):
    """A definite matrix that joins each point of a grid to all around it."""
    matrix = sp.identity(1)
    for side in sides:
        matrix = sp.kron(matrix, sp.diags([-1.0, 2.5, -1], [-1, 0, 1], (side, side)), "csr")
    matrix.eliminate_zeros()
    return matrix


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix.tocsr()[order][:, order]


def with_phases(matrix):
    phases = sp.diags(np.exp(1j * np.arange(matrix.shape[0])))
    return phases.conj() @ matrix @ phases


def without_separators(n):
    ends = np.random.default_rng(1).integers(n, size=(2, 4 * n))
    edges = sp.csr_matrix((np.ones(4 * n), tuple(ends)), (n, n))
    return edges + edges.T + 50 * sp.identity(n)


MATRICES = {
    "plane": shuffled(mesh(40, 31)),
    "solid, with supernodes": mesh(17, 16, 15),
    "complex": with_phases(shuffled(mesh(23, 19))),
    "in pieces": shuffled(sp.block_diag([mesh(9, 8), mesh(30, 11), mesh(1), mesh(50)])),
    "diagonal": sp.diags(np.arange(1.0, 8)),
    "fewer columns than ranks": mesh(2),
}


@contextmanager
def need_for(matrix, comm, **how):
    """The need, and a function that gives any matrix of that size as a factor takes it."""

    def spread(whole):
        rows = whole.tocsr()[slice(*owned_range(whole.shape[0], comm))]
        return from_local_rows(rows, whole.shape, comm)

    def source(whole):
        return SimpleNamespace(sparse=lambda old=None: (old and old.destroy(), spread(whole))[1])

    with destroying(spread(matrix), comm) as mat:
        layout = Layout(mat)
        yield Need(layout, Fill(matrix.nnz, 1e6, 1e8), Memory(layout), **how), source


def assert_solves(factor, matrix, error=1e-10):
    layout = factor.layout
    for count in (1, 5):
        Y = np.array([layout.random_right(1, i) for i in range(count)])
        X, Y = (gather_rows(layout.comm, Z.T) for Z in (factor.solve(Y), Y))
        np.testing.assert_allclose(matrix @ X, Y, atol=error)


@pytest.mark.parametrize("count", [1, 2, 3, 7])
@pytest.mark.parametrize("name", MATRICES)
def test_no_edge_joins_two_subdomains(name, count):
    graph = abs(MATRICES[name]).tocsr()
    parts = dissect(graph, count)
    assert len(parts) == count + 1
    assert sorted(np.concatenate(parts)) == list(range(graph.shape[0]))
    inner = np.concatenate(parts[:-1])
    assert graph[inner][:, inner].nnz == sum(graph[part][:, part].nnz for part in parts[:-1])


def test_a_good_layout_is_kept_and_a_bad_one_is_not():
    *subdomains, interface = along_ranks(mesh(9, 4), [12, 0, 24], most=4)
    assert [list(each) for each in subdomains] == [list(range(8)), [], list(range(12, 36))]
    assert list(interface) == [8, 9, 10, 11]
    assert along_ranks(shuffled(mesh(9, 4)), [12, 0, 24], most=4) is None


def test_a_shuffled_box_is_cut_across_its_length():
    first, second, interface = dissect(abs(shuffled(mesh(12, 40, 9))), 2)
    assert len(interface) == 12 * 9 and abs(len(first) - len(second)) <= len(interface)


@needs_cholmod
def test_an_irregular_solid_mesh_is_cut_about_as_well_as_by_a_plane():
    points = np.random.default_rng(0).random((6000, 3))
    ends = KDTree(points).query_pairs(0.085, output_type="ndarray").T
    graph = sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (6000, 6000))
    graph = (graph + graph.T + sp.identity(6000)).tocsr()
    if bisection(graph) is None:
        pytest.skip("this CHOLMOD has no METIS")
    left = points[:, 0] < 0.5
    first, second, interface = dissect(graph, 2)
    assert len(interface) <= np.count_nonzero((graph @ ~left)[left])
    assert graph[first][:, second].nnz == 0 and min(len(first), len(second)) > 2000


@needs_cholmod
def test_the_cholmod_of_this_build_can_be_called():
    assert has_cholmod()
    band = sp.diags([1.0, 1, 9, 1, 1], range(-2, 3), (50, 50), format="csr")
    order, entries = minimum_degree(band)
    assert sorted(order) == list(range(50)) and entries == sp.tril(band).nnz


@needs_cholmod
@pytest.mark.parallel
@pytest.mark.parametrize("name", MATRICES)
def test_one_matrix_after_another_and_a_second_factor(comm, name):
    matrix = MATRICES[name].tocsr()
    with need_for(matrix, comm) as (need, source):
        for _ in range(2):
            with destroying(Subdomains(need), comm) as factor:
                for whole in (matrix, matrix + sp.identity(matrix.shape[0])):
                    factor.factorize(source(whole))
                    assert_solves(factor, whole)
        assert len(need.orderings) == 1


@needs_cholmod
@pytest.mark.parallel
def test_a_negative_value_is_met_although_each_subdomain_is_definite(comm):
    matrix, n = mesh(60), 60
    least = 2.5 - 2 * np.cos(np.pi / (n + 1))
    with (
        need_for(matrix, comm, inertia=True) as (need, source),
        destroying(Subdomains(need), comm) as factor,
    ):
        with pytest.raises(FactorFailure) as failure:
            factor.factorize(source(matrix - (least + 1e-6) * sp.identity(n)))
        assert failure.value.numerical
        assert factor.factorize(source(matrix - (least - 1e-6) * sp.identity(n))) == 0


@needs_cholmod
@pytest.mark.parallel
@pytest.mark.parametrize("name", [name for name in MATRICES if "solid" not in name])
def test_negative_values_are_counted_in_the_order_of_a_definite_factor(comm, name):
    matrix = MATRICES[name].tocsr()
    values, eye = np.linalg.eigvalsh(matrix.toarray()), sp.identity(matrix.shape[0])
    with need_for(matrix, comm) as (need, source):
        with destroying(Subdomains(need), comm) as factor:
            factor.factorize(source(matrix))
        with destroying(IndefiniteSubdomains(replace(need, definite=False)), comm) as factor:
            for shift in (0.1, 0.2501, 1.637, 6.113, 21):
                whole = matrix - shift * eye
                assert factor.factorize(source(whole)) == (values < shift).sum()
                assert_solves(factor, whole, 1e-6)


@needs_cholmod
@pytest.mark.parallel
def test_a_count_in_subdomains_bears_with_bad_scaling_and_refuses_a_zero_pivot(comm):
    matrix, eye = mesh(21, 17), sp.identity(21 * 17)
    scales = sp.diags(10.0 ** np.random.default_rng(0).uniform(-9, 9, 21 * 17))
    with (
        need_for(matrix, comm, definite=False, inertia=True) as (need, source),
        destroying(IndefiniteSubdomains(need), comm) as factor,
    ):
        with pytest.raises(FactorFailure, match="zero pivot") as failure:
            factor.factorize(source(0 * matrix))
        assert failure.value.numerical
        count = factor.factorize(source(scales @ (matrix - 3.3 * eye) @ scales))
        assert count == (np.linalg.eigvalsh(matrix.toarray()) < 3.3).sum()


@needs_cholmod
@pytest.mark.parallel
def test_a_graph_without_separators_is_left_to_another_back_end(comm):
    matrix = without_separators(1200).tocsr()
    with need_for(matrix, comm) as (need, source):
        need = replace(need, fill=Fill(matrix.nnz, 3e4, 1e6))
        offered = [Subdomains, *back_ends_for(need, BACK_ENDS)]
        with destroying(factorized(source(matrix), need, offered), comm) as factor:
            assert (type(factor) is Subdomains) == (comm.size == 1)
            assert_solves(factor, matrix)
