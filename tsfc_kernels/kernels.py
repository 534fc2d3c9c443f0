"""Assembly and interpolation with nothing left to do but call the compiled C."""

from collections.abc import Iterable, Sequence
from itertools import chain, compress
from typing import NamedTuple

import firedrake
import numpy as np
from firedrake.assemble import ParloopFormAssembler, get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.interpolation import _build_interpolation_callables
from firedrake.petsc import PETSc
from pyop2 import op2
from pyop2.types.mat import MatBlock
from ufl import Form, Integral
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.classes import CellAvg
from ufl.core.expr import Expr

from tsfc_kernels.c_loop import Target, bind, compiling
from tsfc_kernels.finite_volumes import FiniteVolumes
from tsfc_kernels.numbering import cell_nodes
from tsfc_kernels.values import Values, Watch

_EVENT = PETSc.Log.Event("CompiledKernel")


class _BoundLoops:
    """PyOP2 loops with their function pointers and arguments looked up once."""

    def __init__(self, loops: Iterable[op2.Parloop], matrix: PETSc.Mat | None = None) -> None:
        # The arguments are bare addresses, so the loops that own the memory must stay alive.
        self._loops = list(loops)
        self._block = None if matrix is None else matrix.getDiagonalBlock()
        self._targets = [None if self._block is None else _target(loop, self._block) for loop in self._loops]
        with compiling():
            self._calls = [
                bind(loop.global_kernel, loop.comm, 0, loop.iterset.size, *loop.arglist, target=target)
                for loop, target in zip(self._loops, self._targets, strict=True)
            ]
        read = [
            dat
            for loop in self._loops
            for argument, access in zip(loop.arguments, loop.accesses, strict=True)
            if loop.comm.size > 1 and access is op2.READ and isinstance(argument.data, op2.Dat | op2.MixedDat)
            for dat in argument.data
        ]
        self._shared = list(dict.fromkeys(read))

    def __call__(self) -> None:
        for dat in self._shared:
            if not dat.halo_valid:
                dat.global_to_local_begin(op2.READ)
                dat.global_to_local_end(op2.READ)
        _EVENT.begin()
        for call in self._calls:
            call()
        _EVENT.end()


def _target(loop: op2.Parloop, block: PETSc.Mat) -> Target:
    """In a rank's own block of a mixed matrix, one field follows another."""
    matrix, maps = loop.arguments[0].data, loop.arguments[0].maps
    firsts = [0, 0]
    if isinstance(matrix, MatBlock):
        for axis, (fields, field) in enumerate(zip(matrix._parent.sparsity.dsets, (matrix._i, matrix._j), strict=True)):
            firsts[axis] = sum(earlier.size * earlier.cdim for earlier in list(fields)[:field])
    return Target(block.handle, *firsts, *(nodes.toset.size for nodes in maps))


class Kernel:
    """A form with one test function. Calling it assembles the form from its coefficients' current values."""

    def __init__(self, form: Form) -> None:
        (test,) = form.arguments()
        result = firedrake.Cofunction(test.function_space().dual())
        self._volumes = FiniteVolumes(form)
        self._has_volumes = bool(self._volumes)
        pieces = _pieces(self._volumes.rest)
        with compiling():
            loops = [loop for piece in pieces for loop in piece.loops(get_assembler(piece.form), result)]
            self._loops = _BoundLoops(loops)
        values = Values(result)
        self._size = values.size
        # Only the fields that some loop adds to: each one's dat, all its entries, the owned ones, and their place.
        written = {id(dat) for loop in loops for dat in loop.arguments[0].data}
        self._blocks = [
            (dat, dat._data, *part) for dat, part in zip(result.dat, values.parts, strict=True) if id(dat) in written
        ]
        self._parallel = test.function_space().mesh().comm.size > 1

    def __call__(self) -> np.ndarray:
        """The assembled vector."""
        vector = np.zeros(self._size)
        self.add_to(vector)
        return vector

    def add_to(self, vector: np.ndarray) -> None:
        """Add the assembled vector to a contiguous one."""
        if self._blocks:
            for _, entries, _, _ in self._blocks:
                entries.fill(0)
            self._loops()
        for dat, _, owned, field in self._blocks:
            if self._parallel:
                dat.local_to_global_begin(op2.INC)
                dat.local_to_global_end(op2.INC)
            target = vector[field]
            target += owned
        if self._has_volumes:
            _EVENT.begin()
            self._volumes.add_to(vector)
            _EVENT.end()


class MatrixKernel:
    """A form with a test and a trial function. Calling it assembles into the same PETSc matrix again.

    Args:
        merging: A matrix P whose rows each hold a single 1 or nothing. Where that costs nothing, Pᵀ A P is assembled.
        changing: The functions that change between most calls. If they spare some of TSFC's integrals, the sum of those
            is kept, for the memory of a second set of entries.

    Attributes:
        is_merged: Whether it is.
    """

    def __init__(
        self, form: Form, merging: PETSc.Mat | None = None, changing: Sequence[firedrake.Function] = ()
    ) -> None:
        self._volumes = FiniteVolumes(form)
        self._loops = None
        self.is_merged = merging is not None and bool(self._volumes) and self._volumes.rest.empty()
        if self._volumes:
            self.matrix = self._of_volumes = self._volumes.new_matrix(merging if self.is_merged else None)
            form = self._volumes.rest
        if form.empty():
            return
        is_steady = [changing and not set(extract_coefficients(item)) & set(changing) for item in form.integrals()]
        steady = Form(list(compress(form.integrals(), is_steady)))
        steady_pieces = _pieces(steady)
        pieces = steady_pieces + _pieces(Form([item for item in form.integrals() if item not in steady.integrals()]))
        assemblers = [get_assembler(piece.form, mat_type="aij") for piece in pieces]
        whole = get_assembler(form, mat_type="aij", is_base_form_preprocessed=True)
        # The matrix takes its sparsity from these, so the whole form is never compiled.
        whole._all_assemblers = assemblers
        with compiling():
            self._tensor = whole.allocate()
            self.matrix = self._tensor.petscmat
            if self._volumes:
                self.matrix.assemble()
                self.matrix.axpy(1, self._of_volumes, PETSc.Mat.Structure.DIFFERENT)
            loops = [piece.loops(assembler, self._tensor) for piece, assembler in zip(pieces, assemblers, strict=True)]
            self._loops = _BoundLoops(chain(*loops[len(steady_pieces) :]), self.matrix)
            self._steady_loops = _BoundLoops(chain(*loops[: len(steady_pieces)]), self.matrix)
        self._watch = Watch(steady) if steady_pieces else None
        self._steady: PETSc.Mat | None = None

    def __call__(self) -> PETSc.Mat:
        """The assembled matrix."""
        if self._volumes:
            with _EVENT:
                self._volumes.fill(self._of_volumes)
        if self._loops:
            self._reset()
            self._loops()
            self.matrix.assemble()
            if self._volumes:
                self.matrix.axpy(1, self._of_volumes, PETSc.Mat.Structure.SUBSET)
        return self.matrix

    def _reset(self) -> None:
        """To the sum of the steady integrals."""
        if self._watch is None:
            self.matrix.zeroEntries()
        elif self._watch.changed():
            self.matrix.zeroEntries()
            self._steady_loops()
            self.matrix.assemble()
            self._steady = self.matrix.copy(self._steady, PETSc.Mat.Structure.SAME)
            # The exchange of halos counts as writing.
            self._watch.changed()
        elif self._steady:
            self._steady.copy(self.matrix, PETSc.Mat.Structure.SAME)


class Interpolation:
    """An expression interpolated into a space on the same mesh. Calling it gives the current values."""

    def __init__(self, expression: Expr, space: WithGeometry) -> None:
        result = firedrake.Function(space)
        symbolic = firedrake.interpolate(expression, space)
        (loop,) = _build_interpolation_callables(symbolic, result.dat, op2.WRITE)
        self._loops = _BoundLoops([loop])
        self._result = Values(result)

    def __call__(self) -> np.ndarray:
        """The interpolated vector."""
        self._loops()
        return self._result.get()


def on_cells(form: Form, is_chosen: np.ndarray) -> Form:
    """Integrals over the volume, cut down to the owned cells in a mask over the values of a DG0 function."""
    mesh = form.ufl_domains()[0]
    cells = np.flatnonzero(is_chosen[cell_nodes(firedrake.FunctionSpace(mesh, "DG", 0))[:, 0]])
    subset = op2.Subset(mesh.cell_set, cells)
    return Form([integral.reconstruct(subdomain_data=subset) for integral in form.integrals()])


class _Piece(NamedTuple):
    """A form on one domain of integration. With a `marker`, it stands for the same form on that boundary."""

    form: Form
    marker: int | None = None

    def loops(
        self, assembler: ParloopFormAssembler, tensor: firedrake.Cofunction | firedrake.Matrix
    ) -> list[op2.Parloop]:
        loops = list(assembler.parloops(tensor))
        if self.marker is not None:
            for loop in loops:
                loop.iterset = self.form.ufl_domains()[0].measure_set("exterior_facet", self.marker)
        return loops


def _pieces(form: Form) -> list[_Piece]:
    """Each is cached by itself, so a new boundary compiles nothing else. One that is like another compiles nothing."""
    pieces: dict[tuple, list[Integral]] = {}
    found = []
    for integral in _with_modes(form).integrals():
        if integral.subdomain_data() is None:
            pieces.setdefault((integral.integral_type(), integral.subdomain_id()), []).append(integral)
        else:
            # Firedrake takes only one integral with cells of its own.
            found.append(_Piece(Form([integral])))
    for (kind, marker), integrals in pieces.items():
        if kind != "exterior_facet" or isinstance(marker, str):
            found.append(_Piece(Form(integrals)))
            continue
        first = int(min(form.ufl_domains()[0].exterior_facets.unique_markers))
        same = Form([integral.reconstruct(subdomain_id=first) for integral in integrals])
        found += [_Piece(same, one) for one in np.atleast_1d(marker).tolist()]
    return found


def _with_modes(form: Form) -> Form:
    """Choose how TSFC rewrites each integral. Its default is slow to compile, and pays only on vectors over cells.

    In a matrix, any rewriting pulls a cell mean into the innermost loop, which makes a hexahedron 20 times slower.
    """

    def mode(integral: Integral) -> str:
        if integral.integral_type() != "cell":
            return "vanilla"
        if len(form.arguments()) == 1:
            return "spectral"
        return "vanilla" if has_type(integral, CellAvg) else "coffee"

    return Form([part.reconstruct(metadata=part.metadata() | {"mode": mode(part)}) for part in form.integrals()])
