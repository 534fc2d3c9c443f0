"""The loops for functions with one value in each cell, and tables, against Firedrake's own `assemble` and NumPy."""

import firedrake as fd
import numpy as np
import pytest
from ufl.algorithms import expand_derivatives

from tests.support import both_ranks, long_case
from tests.tsfc_kernels.test_kernels import flat, shake
from tsfc_kernels import IS_LINEAR, Kernel, MatrixKernel, lookup
from tsfc_kernels.finite_volumes import FiniteVolumes

TABLE = np.random.default_rng(0).normal(size=7)


def bent_mesh(dimension):
    meshes = {
        1: lambda: fd.UnitIntervalMesh(7),
        2: lambda: fd.UnitSquareMesh(4, 3, quadrilateral=True),
        3: lambda: fd.UnitCubeMesh(3, 2, 2, hexahedral=True),
    }
    mesh = meshes[dimension]()
    positions = mesh.coordinates.dat.data_with_halos.reshape(-1, dimension)
    positions += 0.1 * np.sin(3 * positions + 2 * positions[:, ::-1])
    return mesh


@pytest.mark.filterwarnings("ignore:overflow encountered in scalar negative")
@pytest.mark.parametrize("dimension", [1, long_case(2, ranks=2), long_case(3), long_case(3, ranks=2)])
def test_a_form_with_fluxes_and_a_term_for_tsfc(dimension):
    mesh = bent_mesh(dimension)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * cells * cells
    state = fd.Function(space)
    (motion, pressure, share), (virtual, first, second) = fd.split(state), fd.TestFunctions(space)
    position, normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    mobility = fd.exp(share) * lookup(fd.Constant(TABLE), 3 + 2 * pressure)
    drop = fd.jump(pressure) * (1 + fd.avg(share) ** 2)
    flux = fd.conditional(drop > 0, mobility("+"), mobility("-")) * drop / fd.avg(2 + fd.sin(share))
    by_cell = flux * fd.jump(first + 2 * second) * fd.dS(degree=2)
    by_cell += (1 + position[0]) * share**3 * second * fd.dx(degree=3, metadata={IS_LINEAR: True})
    by_cell += fd.dot(position, normal) ** 2 * mobility * first * fd.ds(2, degree=2)
    whole = by_cell + (pressure * fd.div(virtual) + fd.div(motion) * mobility * first) * fd.dx(degree=2)
    assert FiniteVolumes(by_cell).rest.empty()
    for form in (by_cell, whole):
        jacobian = expand_derivatives(fd.derivative(form, state))
        kernel, matrix = Kernel(form), MatrixKernel(jacobian)
        for seed in range(2):
            shake(state, seed)
            assert kernel() == pytest.approx(flat(fd.assemble(form)), abs=1e-12)
            expected = fd.assemble(jacobian, mat_type="aij").petscmat
            assert (matrix() - expected).norm() < 1e-13 * expected.norm()


@both_ranks
@pytest.mark.parametrize("has_boxes", [True, False])
def test_a_table_is_read_within_its_ends(has_boxes):
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=has_boxes)
    place = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    places = 3 + 4 * shake(place, 1)
    form = lookup(fd.Constant(TABLE), 3 + 4 * place) * fd.TestFunction(place.function_space()) * fd.dx(degree=0)
    expected = TABLE[places.clip(0, 6).astype(int)] / (16 if has_boxes else 32)
    assert Kernel(form)() == pytest.approx(expected)
    assert flat(fd.assemble(form)) == pytest.approx(expected)
