"""Every compiled callable against Firedrake's own `assemble`."""

import firedrake as fd
import numpy as np
import pytest

from tests.support import WORLD, both_ranks, skewed
from tsfc_kernels import (
    Interpolation,
    Kernel,
    KernelMap,
    MatrixKernel,
    PointMatrices,
    SparseMap,
    Values,
    Watch,
    interpolation_matrix,
    point_matrix,
)


def flat(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def shake(function, seed):
    values = Values(function)
    values.set(np.random.default_rng([seed, WORLD.rank]).normal(size=values.size))
    return values.get()


@pytest.fixture
def mixed():
    """A nonlinear form on a mixed space, with cell, boundary and interior-facet terms."""
    mesh = fd.UnitSquareMesh(4, 3, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    state, factor = fd.Function(space), fd.Constant(2.0)
    (motion, pressure), (virtual, test) = fd.split(state), fd.TestFunctions(space)
    form = factor * pressure**2 * fd.div(virtual) * fd.dx + fd.dot(motion, virtual) * fd.ds(2)
    return state, factor, form + fd.avg(motion[0]) * fd.jump(pressure) * fd.jump(test) * fd.dS


@both_ranks
def test_a_kernel_follows_its_coefficients(mixed):
    state, factor, form = mixed
    kernel = Kernel(form)
    for seed in range(2):
        shake(state, seed)
        factor.assign(seed + 3)
        assert kernel() == pytest.approx(flat(fd.assemble(form)), abs=1e-13)


@both_ranks
def test_a_matrix_kernel_assembles_in_place(mixed):
    state, _, form = mixed
    jacobian = fd.derivative(form, state)
    kernel = MatrixKernel(jacobian)
    for seed in range(2):
        shake(state, seed)
        expected = fd.assemble(jacobian, mat_type="aij").petscmat
        assert (kernel() - expected).norm() < 1e-14 * expected.norm()


@pytest.mark.parametrize("kind", [SparseMap, KernelMap])
@both_ranks
def test_a_map_and_its_transpose(mixed, kind):
    state, _, form = mixed
    jacobian, operand = fd.derivative(form, state), fd.Function(state.function_space())
    linear = kind(jacobian)
    for seed in range(2):
        shake(state, seed)
        vector = shake(operand, 7)
        linear.refresh()
        expected = flat(fd.assemble(fd.action(jacobian, operand)))
        assert linear(vector) == pytest.approx(expected, abs=1e-12)
        assert linear(np.array([vector, 2 * vector])) == pytest.approx(np.outer([1, 2], expected), abs=1e-12)
        expected = flat(fd.assemble(fd.action(fd.adjoint(jacobian), operand)))
        assert linear.transposed(vector) == pytest.approx(expected, abs=1e-12)


@both_ranks
def test_a_transposed_product_is_right_the_first_time(mixed):
    state, _, form = mixed
    vector, jacobian = shake(state, 0), fd.derivative(form, state)
    linear = SparseMap(jacobian)
    linear(vector)
    assert linear.transposed(vector) == pytest.approx(KernelMap(jacobian).transposed(vector), abs=1e-12)


@both_ranks
def test_a_watch_sees_writes_and_nothing_else(mixed):
    state, factor, form = mixed
    watch = Watch(form)
    assert [watch.changed(), watch.changed()] == [True, False]
    factor.assign(5)
    assert watch.changed()
    assert not Values(state).update(Values(state).get())
    assert not watch.changed()
    assert Values(state).update(Values(state).get() + (WORLD.rank == 0))
    assert watch.changed()


@both_ranks
def test_interpolation_as_a_callable_and_as_a_matrix():
    mesh = fd.UnitSquareMesh(3, 3)
    source, target = fd.FunctionSpace(mesh, "CG", 2), fd.VectorFunctionSpace(mesh, "DG", 1)
    field = fd.Function(source)
    compiled = Interpolation(fd.grad(field), target)
    vector = shake(field, 0)
    expected = flat(fd.Function(target).interpolate(fd.grad(field)))
    assert compiled() == pytest.approx(expected, abs=1e-12)
    assert interpolation_matrix(fd.grad(fd.TrialFunction(source)), target)(vector) == pytest.approx(expected, abs=1e-12)


@both_ranks
def test_points_are_evaluated_once_each_and_lost_ones_never():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x * y, 1 - y * y]))
    points = np.array([[0.1, 0.9], [1.5, 0.5], [1.0, 1.0], [0.5, 0.5], [0.83, 0.02]])
    matrix, mine = point_matrix(field.function_space(), points)
    assert sorted(np.concatenate(WORLD.allgather(mine))) == [0, 2, 3, 4]
    x, y = points[mine].T
    assert matrix(flat(field)) == pytest.approx(np.column_stack([x * y, 1 - y * y]).ravel())


@both_ranks
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("cells", [[3, 2], [2, 2, 2]], ids=["2D", "3D"])
def test_points_in_skewed_cells_read_as_firedrake_reads_them(cells, simplices):
    mesh = skewed(cells, simplices).domain
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    field.dat.data[:] = np.random.default_rng(WORLD.rank).normal(size=field.dat.data.shape)
    points = np.random.default_rng(0).uniform(size=(20, len(cells)))
    matrix, mine = point_matrix(field.function_space(), points)
    expected = fd.PointEvaluator(mesh, points).evaluate(field)
    assert matrix(flat(field)) == pytest.approx(expected[mine].ravel())
    assert sorted(np.concatenate(WORLD.allgather(mine))) == list(range(20))


@pytest.mark.parametrize("sizes", [(4, 8), (6, 6), (4, 9)])
@both_ranks
def test_point_matrices_agree_with_numpy(sizes):
    random, size = np.random.default_rng(0), sum(sizes)
    rows, tables = random.integers(3, size=11), random.normal(size=(2, 3, size, size))
    vectors = random.normal(size=(2, 11, size))
    matrices = PointMatrices(rows, sizes, WORLD)

    def pair(vector):
        return tuple(part.copy() for part in np.split(vector, [sizes[0]], axis=-1))

    products = matrices.multiply(tables[0], pair(vectors))
    expected = np.einsum("kpi,pij->kpj", vectors, tables[0][rows])
    assert np.concatenate(products, axis=-1) == pytest.approx(expected)
    matrices.add_products(tables, pair(vectors[0]), products)
    expected += np.einsum("pi,kpij->kpj", vectors[0], tables[:, rows])
    assert np.concatenate(products, axis=-1) == pytest.approx(expected)
    sums = np.zeros((3, size, size))
    matrices.add_outer(sums, pair(vectors[0]), pair(vectors[1]))
    assert sums == pytest.approx(np.einsum("pr,pi,pj->rij", np.eye(3)[rows], *vectors))
    several = np.zeros((2, 3, size, size))
    matrices.add_outer(several, pair(vectors[0]), pair(vectors))
    assert several == pytest.approx(np.einsum("pr,pi,kpj->krij", np.eye(3)[rows], vectors[0], vectors))
    with pytest.raises(ValueError, match="contiguous"):
        matrices.multiply(tables[0].swapaxes(1, 2), pair(vectors))


MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(4),
    "triangles": lambda: fd.UnitSquareMesh(2, 2),
    "hexahedra": lambda: fd.UnitCubeMesh(2, 2, 1, hexahedral=True),
}


@both_ranks
@pytest.mark.parametrize("cells", MESHES)
def test_every_operator_is_printed_as_loopy_prints_it(cells, monkeypatch):
    monkeypatch.delattr("tsfc_kernels.c_loop.compile_global_kernel")
    space = fd.FunctionSpace(MESHES[cells](), "DG", 0)
    value, test = fd.Function(space), fd.TestFunction(space)
    shake(value, 0)
    x = fd.SpatialCoordinate(space.mesh())[0]
    is_inside = fd.Or(fd.And(value > 0, fd.Not(x >= 0.5)), fd.eq(value, 7))
    smooth = fd.exp(value) / (2 + fd.sin(x)) - fd.ln(1 + abs(value) ** 1.5) + fd.atan2(value, 1 + x) + fd.erf(value)
    form = (fd.conditional(is_inside, smooth, fd.min_value(value, x)) + fd.bessel_J(1, x)) * test * fd.dx(degree=2)
    form += fd.max_value(value("+"), value("-")) * fd.avg(x) * fd.jump(test) * fd.dS(degree=2)
    assert Kernel(form)() == pytest.approx(flat(fd.assemble(form)), abs=1e-13)


def test_an_extruded_mesh_is_left_to_pyop2():
    space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 3), "DG", 0)
    assert Kernel(fd.TestFunction(space) * fd.dx)() == pytest.approx(np.full(6, 1 / 6))
