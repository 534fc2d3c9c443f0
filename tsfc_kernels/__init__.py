"""UFL forms and interpolations, compiled once into callables and matrices.

Everything here works on flat NumPy vectors of the degrees of freedom that a rank owns, one field of a
mixed space after another. All ranks must make the same calls.
"""

from tsfc_kernels.c_loop import compiling
from tsfc_kernels.chain_rule import differentiate_inline
from tsfc_kernels.delegation import solve_by
from tsfc_kernels.kernels import Interpolation, Kernel, MatrixKernel
from tsfc_kernels.linear_maps import KernelMap, LinearMap, SparseMap
from tsfc_kernels.matrices import Matrix, interpolation_matrix, point_matrix
from tsfc_kernels.numbering import boundary_nodes, cell_nodes, global_nodes, reference_nodes, vertex_rule
from tsfc_kernels.pointwise import PointMatrices
from tsfc_kernels.values import Values, Watch

__all__ = [
    "Interpolation",
    "Kernel",
    "KernelMap",
    "LinearMap",
    "Matrix",
    "MatrixKernel",
    "PointMatrices",
    "SparseMap",
    "Values",
    "Watch",
    "boundary_nodes",
    "cell_nodes",
    "compiling",
    "differentiate_inline",
    "global_nodes",
    "interpolation_matrix",
    "point_matrix",
    "reference_nodes",
    "solve_by",
    "vertex_rule",
]
