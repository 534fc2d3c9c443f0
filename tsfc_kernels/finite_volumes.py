"""Assembles the integrals whose functions all have one value in each cell, as a finite-volume code does.

TSFC's kernel for a face works out its geometry and both cells' properties anew for each block of a mixed form. Here
the geometry is stored, and a cell's properties are computed once. Each rank visits all the faces of its own cells, so
results need no exchange. On a box of 25,000 cells, assembly takes a fourteenth of TSFC's time.
"""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2
from pyop2.compilation import load
from ufl import Form, Integral
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from tsfc_kernels.c_function import UnsupportedError
from tsfc_kernels.quadrature import Domain, points_of
from tsfc_kernels.scalar_graph import Graph, Slot, Terms
from tsfc_kernels.values import Values

# In a measure's metadata, this promises that the integrand is linear over each cell or face.
IS_LINEAR = "is_linear"

_SOURCE = """#include <math.h>
static inline double table_entry(const double *table, double place, long last)
{{
    return table[place >= 0 ? (place < last ? (long)place : last) : 0];
}}

// Most exponents are small whole numbers, for which pow would take half of a loop's time.
static inline double power(double base, double exponent)
{{
    if (!(exponent >= 0 && exponent <= 8 && exponent == (int)exponent)) return pow(base, exponent);
    double product = 1;
    for (int count = exponent; count > 0; count--) product *= base;
    return product;
}}

void run(const double **data, const long *sizes, const int *cells, const double *geometry, double *stored, double *out)
{{
const long points = sizes[0], owned = sizes[1], all_cells = sizes[2], *firsts = sizes + 3;
{body}
}}
"""
# A term that cancels another at rest must do so exactly.
_FLAGS = ["-O2", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-w"]
# What the faces read of their cells. Loops run one after another, so they all share it.
_stored = np.empty(0)
# An array's memory as an argument for C. NumPy's own `ctypes` takes longer than a small mesh's loop.
_start_of: Callable[..., ctypes.Array] = (ctypes.c_char * 0).from_buffer


class FiniteVolumes:
    """Takes what it can of a form with one argument or two.

    Attributes:
        rest: The form of the other integrals.
    """

    def __init__(self, form: Form) -> None:
        self._spaces = [argument.function_space() for argument in form.arguments()]
        self._dats: dict[int, Any] = {}
        self._mesh = form.ufl_domains()[0]
        groups: dict[Domain, tuple[Graph, Terms]] = {}
        rest = []
        for integral in form.integrals():
            try:
                self._take(integral, groups)
            except UnsupportedError:
                rest.append(integral)
        self.rest = Form(rest)
        self._loops = [_Loop(self._spaces, self._mesh, domain, *group) for domain, group in groups.items() if group[1]]
        dats = list(self._dats.values())
        self._addresses = (ctypes.c_void_p * len(dats))(*(dat._data.ctypes.data for dat in dats))
        has_neighbours = self._mesh.comm.size > 1 and any(domain.kind == "interior_facet" for domain in groups)
        self._shared = [dat for dat in dats if has_neighbours and isinstance(dat, op2.Dat)]

    def __bool__(self) -> bool:
        return bool(self._loops)

    def add_to(self, vector: np.ndarray) -> None:
        """Add to the owned values of a form with one argument."""
        self._exchange()
        for loop in self._loops:
            loop(self._addresses, vector)

    def new_matrix(self, merging: PETSc.Mat | None = None) -> PETSc.Mat:
        """One for `fill`, with room for just the entries that can be other than zero, and for a diagonal.

        With a `merging` P, whose rows each hold a single 1 or nothing, it is Pᵀ A P.
        """
        test, trial = self._spaces
        numbers = [space.dof_dset.lgmap.indices for space in self._spaces]
        layouts = [space.dof_dset.layout_vec for space in self._spaces]
        if merging is not None:
            layouts = [merging.createVecRight()] * 2
            numbers = [_merged_numbers(test, merging)] * 2
        matrix = PETSc.Mat().create(self._mesh.comm)
        matrix.setSizes([layout.getSizes() for layout in layouts])
        matrix.setType("aij")
        diagonal = np.arange(*layouts[0].getOwnershipRange()) if test == trial else np.zeros(0)
        places = [loop.places(numbers) for loop in self._loops]
        rows, columns = (
            np.concatenate(parts).astype(PETSc.IntType) for parts in zip(*places, [diagonal] * 2, strict=True)
        )
        self._entries = np.zeros(len(rows))
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(self._entries)
        return matrix

    def fill(self, matrix: PETSc.Mat) -> None:
        """Overwrite the entries of the `new_matrix`."""
        self._exchange()
        start = 0
        for loop in self._loops:
            loop(self._addresses, self._entries[start:])
            start += loop.entries
        matrix.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)

    def _take(self, integral: Integral, groups: dict[Domain, tuple[Graph, Terms]]) -> None:
        mesh = self._mesh
        kind = integral.integral_type()
        metadata = integral.metadata()
        markers = integral.subdomain_id()
        is_box = mesh.ufl_cell().cellname in ("interval", "quadrilateral", "hexahedron")
        is_plain = is_box and not mesh.extruded and mesh.ufl_coordinate_element().degree() == 1
        is_whole = markers == "everywhere" and integral.subdomain_data() is None
        has_degree = "quadrature_degree" in metadata and metadata.keys() <= {"quadrature_degree", IS_LINEAR}
        if not (is_plain and has_degree and (is_whole or kind == "exterior_facet")):
            raise UnsupportedError("this mesh or measure")
        markers = markers if is_whole else tuple(np.atleast_1d(markers).tolist())
        domain = Domain(kind, markers, metadata["quadrature_degree"] // 2 + 1, metadata.get(IS_LINEAR, False))
        graph, total = groups.get(domain) or (Graph(self._dats), {})
        terms = graph.terms(apply_algebra_lowering(integral.integrand()))
        if not domain.is_merged and kind != "exterior_facet" and graph.reads_geometry(terms):
            raise UnsupportedError("several points in each cell, which would take too much memory")
        slots = [slot for key in terms for slot in key if len(key) == 2]
        if any(self._spaces[slot.number][slot.field].block_size > 1 for slot in slots):
            raise UnsupportedError("a matrix of vectors, for whose blocks TSFC's loops need whole rows")
        groups[domain] = (graph, graph.add(total, terms))

    def _exchange(self) -> None:
        for dat in self._shared:
            if not dat.halo_valid:
                dat.global_to_local_begin(op2.READ)
                dat.global_to_local_end(op2.READ)


class _Loop:
    """The compiled loop over the points of one domain. For a matrix, it lists its `entries` point by point."""

    def __init__(self, spaces: list, mesh: Any, domain: Domain, graph: Graph, terms: Terms) -> None:
        self._spaces = spaces
        self._keys = list(terms)
        is_merged = domain.is_merged or not graph.reads_geometry(terms)
        self._points = points_of(mesh, domain._replace(is_merged=is_merged))
        self.entries = len(terms) * len(self._points.cells)
        nodes = spaces[0][self._keys[0][0].field].node_set
        self._owned = nodes.size
        firsts = np.cumsum([0, *(space.node_set.size * space.block_size for space in spaces[0])])
        self._sizes = np.array([len(self._points.cells), nodes.size, nodes.total_size, *firsts], dtype=ctypes.c_long)
        results = [graph.on_face(value) for value in terms.values()]
        of_cell, of_face, width = graph.statements(results)
        source = _SOURCE.format(body="\n".join(self._lines(of_cell, of_face, width, results)))
        self._room = width * nodes.total_size if domain.kind == "interior_facet" else 0
        self._run = load(source, "c", cppargs=_FLAGS, ldargs=["-lm"], comm=mesh.comm).run
        self._run.restype = None
        self._fixed = [ctypes.c_void_p(array.ctypes.data) for array in (self._sizes, *self._points)]

    def __call__(self, addresses: ctypes.Array, out: np.ndarray) -> None:
        global _stored
        if len(_stored) < self._room:
            _stored = np.empty(self._room)
        self._run(addresses, *self._fixed, _start_of(_stored), _start_of(out))

    def places(self, overall: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's row and column, from the `overall` numbers of each space. Another rank's row is -1."""

        def numbers(slot: Slot) -> np.ndarray:
            space = self._spaces[slot.number]
            first = sum(field.node_set.total_size * field.block_size for field in list(space)[: slot.field])
            cells = self._points.cells[:, slot.side]
            found = overall[slot.number][first + cells]
            return found if slot.number else np.where(cells < self._owned, found, -1)

        known = {slot: numbers(slot) for slot in set().union(*self._keys)}
        rows, columns = (np.column_stack([known[key[axis]] for key in self._keys]).ravel() for axis in (0, 1))
        return rows, columns

    def _lines(self, of_cell: list[str], of_face: list[str], width: int, results: list[int]) -> Iterator[str]:
        sides = self._points.cells.shape[1]
        if sides == 2:
            yield f"for (long cell = 0; cell < all_cells; cell++) {{ double *row = stored + cell * {width};"
            yield from [*of_cell, "}"]
        yield "for (long number = 0; number < points; number++) {"
        yield f"const int *here = cells + number * {sides};"
        yield f"const double *point = geometry + number * {self._points.geometry.shape[1]};"
        if sides == 2:
            yield f"const double *sides[] = {{stored + (long)here[0] * {width}, stored + (long)here[1] * {width}}};"
        else:
            yield f"double row[{width + 1}]; const double *sides[] = {{row}}; {{ const long cell = here[0];"
            yield from [*of_cell, "}"]
        yield from of_face
        for place, (key, node) in enumerate(zip(self._keys, results, strict=True)):
            if len(key) == 2:
                yield f"out[number * {len(results)} + {place}] = point[0] * v{node};"
                continue
            _, field, component, side = key[0]
            entry = f"firsts[{field}] + (long)here[{side}] * {self._spaces[0][field].block_size} + {component}"
            yield f"if (here[{side}] < owned) out[{entry}] += point[0] * v{node};"
        yield "}"


def _merged_numbers(space: Any, merging: PETSc.Mat) -> np.ndarray:
    """For each of a space's values, halos included, the column in which its row of `merging` has a 1; or -1."""
    columns, rows = merging.createVecs()
    columns.setArray(np.arange(*columns.getOwnershipRange()) + 1)
    merging.mult(columns, rows)
    function = firedrake.Function(space)
    Values(function).set(rows.array_r - 1)
    return np.concatenate([dat.data_ro_with_halos.ravel() for dat in function.dat])
