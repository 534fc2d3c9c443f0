"""The products and the band's factorization against NumPy's dense ones."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

from tsfc_kernels import Band, Matrix, matrices, petsc_matrix


def in_petsc(dense):
    return petsc_matrix(scipy.sparse.csr_array(dense), [(size, None) for size in dense.shape], MPI.COMM_SELF)


def shuffled_band(random, size, width):
    """Its diagonal is no larger than its other entries, so the factorization must pivot."""
    dense = np.triu(np.tril(random.normal(size=(size, size)), width), -width)
    order = random.permutation(size)
    return dense[order][:, order]


@pytest.mark.parametrize("most_entries", [0, 1000])
def test_products_agree_with_numpy_for_small_and_large_matrices(most_entries, monkeypatch):
    monkeypatch.setattr(matrices, "MAX_SMALL_ENTRIES", most_entries)
    random = np.random.default_rng(0)
    dense = random.normal(size=(7, 11)) * (random.random((7, 11)) < 0.3)
    matrix = Matrix(in_petsc(dense))
    for batch in ((), (1,), (3,)):
        # Every other value, so that the vectors are not contiguous.
        vectors = random.normal(size=(*batch, 22))[..., ::2]
        np.testing.assert_allclose(matrix(vectors), vectors @ dense.T, atol=1e-14)
        np.testing.assert_allclose(matrix.transposed(vectors[..., :7]), vectors[..., :7] @ dense, atol=1e-14)


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(ValueError, match="one vector of 3 values"):
        Matrix(in_petsc(np.eye(3)))(np.ones(4))


@pytest.mark.parametrize(("size", "width"), [(1, 0), (6, 0), (2, 1), (40, 1), (41, 3), (9, 8)])
def test_a_band_is_found_and_solved(size, width):
    random = np.random.default_rng(size)
    dense = shuffled_band(random, size, width)
    matrix = in_petsc(dense)
    band = Band(matrix)
    assert band.width <= 2 * width
    for factor in (1, -2):
        matrix.scale(factor)
        assert band.factorize()
        for batch in ((), (2,), (5,)):
            rights = random.normal(size=(*batch, size))
            for transposed, solved in ((False, factor * dense), (True, factor * dense.T)):
                expected = np.linalg.solve(solved, rights.T).T
                np.testing.assert_allclose(band.solve(rights, transposed), expected, rtol=1e-8)


@pytest.mark.parametrize("entry", [1.0, np.nan])
def test_a_singular_band_is_reported(entry):
    assert not Band(in_petsc(np.array([[1.0, 1.0], [1.0, entry]]))).factorize()
