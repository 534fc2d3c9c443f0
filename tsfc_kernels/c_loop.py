"""Compiles the loop that calls a TSFC kernel on each cell or facet: gather, call, scatter."""

import ctypes
import hashlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cache, partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from unittest import mock

import gem
import loopy
import numpy as np
import petsctools
from firedrake import tsfc_interface
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import TSFCKernel
from mpi4py.MPI import Comm
from pyop2 import op2
from pyop2.caching import memory_cache
from pyop2.compilation import load
from pyop2.global_kernel import (
    DatKernelArg,
    GlobalKernelArg,
    MapKernelArg,
    MatKernelArg,
    compile_global_kernel,
)
from pyop2.local_kernel import LocalKernelArg

from tsfc_kernels.c_function import UnsupportedError, c_function, c_type

logger = logging.getLogger("tsfc_kernels")
_FIREDRAKE = version("firedrake")

# PETSc's own header would take longer to read than most kernels take to compile.
_SOURCE = """#include <math.h>
#include <stdint.h>
typedef {index_type} Index;
int MatSetValuesBlockedLocal(void *, Index, const Index *, Index, const Index *, const double *, int);

{function}

void run(long start, long end, void **data)
{{
{pointers}
for (long number = start; number < end; number++) {{
const long entity = {entity};
{gathers}
kernel({arguments});
{scatters}
}}
}}
"""


class Target(ctypes.Structure):
    """As in `insertion.c`."""

    _fields_ = (
        ("block", ctypes.c_void_p),
        *((name, ctypes.c_long) for name in ("first_row", "first_column", "row_nodes", "column_nodes")),
    )


@contextmanager
def compiling() -> Iterator[None]:
    """Within this, Firedrake's own assembly takes these loops too."""
    with (
        mock.patch.object(op2.GlobalKernel, "__call__", _run),
        mock.patch.object(gem.Literal, "is_equal", _is_same_table),
        mock.patch.object(TSFCKernel, "__init__", _translate),
        mock.patch.object(tsfc_interface, "compile_form", _named_kernels),
        mock.patch.object(loopy.LoopKernel, "__getstate__", _plain_state),
        # Loopy negates an unsigned bound, to no effect on the code, for the faces of a hexahedron.
        np.errstate(over="ignore"),
    ):
        yield


def bind(
    kernel: op2.GlobalKernel, comm: Comm, start: int, end: int, *addresses: int, target: Target | None = None
) -> Callable[[], None]:
    """Runs a loop over that range of entities. What lies at the `addresses`, and the `target`, must stay alive."""
    function = _compiled(kernel, comm)
    if function is None:
        return partial(compile_global_kernel(kernel, comm), start, end, *addresses)
    pointers = [*addresses, None if target is None else ctypes.addressof(target)]
    return partial(function, start, end, (ctypes.c_void_p * len(pointers))(*pointers))


def _run(kernel: op2.GlobalKernel, comm: Comm, *arguments: int) -> None:
    bind(kernel, comm, *arguments)()


def _translate(*arguments: object, translate: Callable[..., None] = TSFCKernel.__init__, **options: object) -> None:
    """Firedrake gets here only for a form that it has not cached."""
    logger.info("Compiling a kernel")
    translate(*arguments, **options)


def _named_kernels(
    *arguments: object,
    compile_form: Callable[..., Sequence[tsfc_interface.SplitKernel]] = tsfc_interface.compile_form,
    **options: object,
) -> Sequence[tsfc_interface.SplitKernel]:
    """Each kernel is known by its form. PyOP2 would hash all its statements in every run, for tenths of a second."""
    kernels = compile_form(*arguments, **options)
    form_key = (tsfc_interface._compile_form_hashkey(*arguments, **options), _FIREDRAKE)
    for place, item in enumerate(kernels):
        key = hashlib.sha256(repr((form_key, place)).encode()).hexdigest()
        vars(item.kinfo.kernel).setdefault("_immutable_cache_key", key)
    return kernels


def _plain_state(kernel: loopy.LoopKernel) -> tuple[dict[str, object], None]:
    """What is pickled. Loopy would hash every statement first, which takes an eighth of the time to translate it."""
    return {field.name: getattr(kernel, field.name) for field in fields(kernel) if field.name[0] != "_"}, None


def _is_same_table(table: gem.Literal, other: gem.Literal) -> bool:
    """GEM takes the integers that turn a hexahedron's face for equal floats, and then cannot index with them."""
    return type(table) is type(other) and table.dtype == other.dtype and np.array_equal(table.array, other.array)


@memory_cache(hashkey=lambda kernel, _: kernel.cache_key)
def _compiled(kernel: op2.GlobalKernel, comm: Comm) -> Callable[..., None] | None:
    try:
        source = _Loop(kernel).source()
    except UnsupportedError:
        return None
    libraries = ["-lm"]
    flags = []
    if any(isinstance(argument, MatKernelArg) for argument in kernel.arguments):
        # Unrolling a matrix's loops takes the compiler three times as long. Without it, GCC 12 vectorizes the
        # upwinded fluxes wrongly.
        flags = ["-O2", "-fno-tree-vectorize"]
        libraries += petsc_library()
    function = load(source, "c", cppargs=flags, ldargs=libraries, comm=comm).run
    function.argtypes = (ctypes.c_long, ctypes.c_long, ctypes.c_void_p)
    function.restype = None
    return function


@cache
def petsc_library() -> list[str]:
    """The linker's flags for PETSc."""
    folders = [petsctools.get_petsc_dirs(prefix=flag, subdir="lib") for flag in ("-L", "-Wl,-rpath,")]
    return [*chain(*folders), "-lpetsc"]


class _Loop:
    """Collects the lines of the loop. As in PyOP2, it takes a subset, then the data, then each distinct map.

    A `Target` comes last.
    """

    def __init__(self, kernel: op2.GlobalKernel) -> None:
        code = kernel.local_kernel.code
        # No kernels but those of Firedrake's compilers ask for zeros.
        is_generated = kernel.local_kernel.requires_zeroed_output_arguments and isinstance(code, loopy.TranslationUnit)
        if kernel._extruded or not is_generated or len(code.callables_table) > 1:
            raise UnsupportedError("an extruded mesh, or a kernel that is not TSFC's")
        self._function = c_function(code[kernel.local_kernel.name], "kernel")
        self._pointers: list[str] = []
        self._has_matrix = False
        self._maps: dict[MapKernelArg, str] = {}
        self._gathers: list[str] = []
        self._scatters: list[str] = []
        self._entity = f"{self._pointer('const Index')}[number]" if kernel._subset else "number"
        self._arguments = [self._argument(*pair) for pair in kernel.zipped_arguments]

    def source(self) -> str:
        places = enumerate(self._maps.values(), len(self._pointers))
        maps = [f"const Index *{name} = data[{place}];" for place, name in places]
        function = self._function
        if self._has_matrix:
            function = Path(__file__).with_name("insertion.c").read_text() + function
            maps.append(f"const Target *target = data[{len(self._pointers) + len(maps)}];")
            maps.append("const Rows own_rows = rows_of(target);")
        return _SOURCE.format(
            index_type=c_type(PETSc.IntType),
            function=function,
            pointers="\n".join(self._pointers + maps),
            entity=self._entity,
            gathers="\n".join(self._gathers),
            arguments=", ".join(self._arguments),
            scatters="\n".join(self._scatters),
        )

    def _argument(self, use: LocalKernelArg, layout: object) -> str:
        """What the kernel is given for one argument."""
        is_read = use.access is op2.READ
        if isinstance(layout, GlobalKernelArg) and is_read and not layout.double:
            return self._pointer(f"const {c_type(use.dtype)}")
        if isinstance(layout, DatKernelArg) and layout.index is None and layout.is_direct and is_read:
            return f"{self._pointer(f'const {c_type(use.dtype)}')} + entity * {math.prod(layout.dim)}"
        if isinstance(layout, DatKernelArg) and layout.index is None and use.access in (op2.READ, op2.INC, op2.WRITE):
            return self._function_values(use, layout)
        if isinstance(layout, MatKernelArg) and not layout.unroll and use.access is op2.INC:
            return self._matrix_entries(layout)
        raise UnsupportedError(type(layout).__name__)

    def _function_values(self, use: LocalKernelArg, layout: DatKernelArg) -> str:
        is_read = use.access is op2.READ
        values = self._pointer(f"{'const ' if is_read else ''}{c_type(use.dtype)}")
        nodes = self._nodes(layout.map_)
        width = math.prod(layout.dim)
        local = f"local_{values}"
        each = f"for (int i = 0; i < {layout.map_.arity}; i++) for (int j = 0; j < {width}; j++)"
        here = f"{local}[i * {width} + j]"
        there = f"{values}[(long){nodes}[i] * {width} + j]"
        declared = f"{c_type(use.dtype)} {local}[{layout.map_.arity * width}]"
        if is_read:
            self._gathers.append(f"{declared}; {each} {here} = {there};")
        else:
            self._gathers.append(f"{declared} = {{0}};")
            self._scatters.append(f"{each} {there} {'+=' if use.access is op2.INC else '='} {here};")
        return local

    def _matrix_entries(self, layout: MatKernelArg) -> str:
        matrix = self._pointer("void")
        ((widths,),) = layout.dims
        size = math.prod([*widths, *(nodes.arity for nodes in layout.maps)])
        rows, columns = (f"{nodes.arity}, {self._nodes(nodes)}" for nodes in layout.maps)
        self._gathers.append(f"double entries[{size}] = {{0}};")
        add = int(PETSc.InsertMode.ADD_VALUES)
        self._has_matrix = True
        self._scatters.append(f"if (!add(target, own_rows, {rows}, {widths[0]}, {columns}, {widths[1]}, entries))")
        self._scatters.append(f"MatSetValuesBlockedLocal({matrix}, {rows}, {columns}, entries, {add});")
        return "entries"

    def _nodes(self, nodes: MapKernelArg) -> str:
        """The current entity's row of a map."""
        if type(nodes) is not MapKernelArg:
            raise UnsupportedError(type(nodes).__name__)
        name = self._maps.setdefault(nodes, f"map{len(self._maps)}")
        return f"({name} + entity * {nodes.arity})"

    def _pointer(self, kind: str) -> str:
        number = len(self._pointers)
        self._pointers.append(f"{kind} *data{number} = data[{number}];")
        return f"data{number}"
