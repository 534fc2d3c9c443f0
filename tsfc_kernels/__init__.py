"""UFL forms and interpolations, compiled once into callables and matrices.

Everything here works on flat NumPy vectors of the degrees of freedom that a rank owns, one field of a
mixed space after another. All ranks must make the same calls.

This is also the one place that uses what Firedrake 2026.10 and its parts do not document, so a move to another series
starts here. `make lint` keeps PyOP2, TSFC and their like out of `firedrake_visco`.

| Module | Internals |
|---|---|
| `kernels` | `assemble.get_assembler`, its `parloops`, `allocate` and `_all_assemblers`; `interpolation._build_interpolation_callables`; `op2.Parloop` and its `iterset`; a dat's `_data` and halo exchange; a `MatBlock`'s `_parent`, `_i` and `_j`; TSFC's `mode` |
| `c_loop` | `op2.GlobalKernel` and its arguments' classes; `compile_global_kernel`; `pyop2.compilation.load`; `pyop2.caching`; `tsfc_interface.compile_form` and its key; a local kernel's `_immutable_cache_key`; `gem.Literal.is_equal`, which it corrects; `TSFCKernel`; a `LoopKernel`'s pickled state |
| `finite_volumes`, `scalar_graph`, `quadrature` | A dat's `_data` and halo exchange; a space's `node_set`, `lgmap`, `layout_vec` and maps of facets; `local_facet_dat`, and the order of a box's faces |
| `lookup` | UFL's registry of types and its algorithms' handlers; `tsfc.ufl2gem.Mixin`; `tsfc.loopy._expression`; loopy's `PwAffEvaluationMapper` |
| `caches` | `pyop2.caching.DictLikeDiskAccess` and its files' names, and `get_cache_entry`; `pyop2.compilation.CompilerDiskAccess`, `make_so` and `sniff_compiler` |
| `c_function` | That a loopy kernel from TSFC has its statements in order, and a counter for each loop |
| `values` | A dat's `_data`, `halo_valid` and `dat_version`; `tsfc_interface.extract_firedrake_constants` |
| `numbering` | `dof_dset`, `cell_node_map`, `DirichletBC.nodes`, `measure_set`, `local_facet_dat`, `exterior_facet_node_map`; a FInAT element's `dual_basis` and `entity_closure_dofs` |
| `matrices` | A FInAT element's `product`, `factors` and `fiat_equivalent`; a map's `values_with_halo`; `pointquery_utils.src_locate_cell`; `pyop2.caching` |
| `meshes` | `mesh.plex_from_cell_list`, `topology_dm`, `_vertex_numbering`, `exterior_facets` |
| `delegation` | `dmhooks.get_appctx`; a solve block's `_assembled_solve` |
| `chain_rule` | The registry of UFL's `GateauxDerivativeRuleset` |
| `pointwise`, `small_systems` | `pyop2.compilation.load` |
"""

from tsfc_kernels.c_loop import compiling
from tsfc_kernels.caches import guard_caches
from tsfc_kernels.chain_rule import differentiate_inline
from tsfc_kernels.delegation import solve_by
from tsfc_kernels.finite_volumes import IS_LINEAR
from tsfc_kernels.kernels import Interpolation, Kernel, MatrixKernel, on_cells
from tsfc_kernels.linear_maps import KernelMap, LinearMap, SparseMap
from tsfc_kernels.lookup import lookup
from tsfc_kernels.matrices import Matrix, interpolation_matrix, petsc_matrix, point_matrix
from tsfc_kernels.meshes import exterior_markers, mesh_from_cells, refined_domain
from tsfc_kernels.numbering import boundary_nodes, cell_nodes, facet_nodes, global_nodes, reference_nodes, vertex_rule
from tsfc_kernels.pointwise import PointMatrices
from tsfc_kernels.small_systems import Band
from tsfc_kernels.values import Values, Watch, coefficients_in

__all__ = [
    "IS_LINEAR",
    "Band",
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
    "coefficients_in",
    "compiling",
    "differentiate_inline",
    "exterior_markers",
    "facet_nodes",
    "global_nodes",
    "guard_caches",
    "interpolation_matrix",
    "lookup",
    "mesh_from_cells",
    "on_cells",
    "petsc_matrix",
    "point_matrix",
    "reference_nodes",
    "refined_domain",
    "solve_by",
    "vertex_rule",
]
