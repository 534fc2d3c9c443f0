"""Which linear solver suits a model, as PETSc options."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, get_args

from firedrake.petsc import PETSc

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.models.fields import Block
from firedrake_visco.models.solvers import devices
from firedrake_visco.models.system import System

Method = Literal["auto", "direct", "field-split", "sequential"]

# Degrees of freedom, by dimension: where the fill of a factorization makes it dearer than multigrid.
MAX_DIRECT_SIZE = {1: math.inf, 2: 300_000, 3: 20_000}
# Likewise with two fluids, whose every Newton iteration has a matrix of its own.
MAX_DIRECT_SIZE_OF_TWO = {1: math.inf, 2: 15_000, 3: 3_000}
# Likewise: where MUMPS's dense blocks overtake PETSc's own LU, even with that repeated on every rank.
MAX_PLAIN_SIZE = {1: math.inf, 2: 20_000, 3: 3_000}

SOLVER_PREFIXES = ("ksp_", "pc_", "mat_", "fieldsplit_", "mg_", "sub_", "redundant_")
KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "ksp_atol": 0, "ksp_gmres_restart": 60, "ksp_max_it": 600}
# Starts each solve from the best blend of the last ten solutions, for as long as the matrix stays the same.
GUESS = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,10"}
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
LOCAL = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 300}
# In thin cells an incomplete factorization is nearly exact, and an unfiltered interpolation fills the coarser levels.
LAYERED_FLOW = {
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_prolongator_filter": 0.02,
    # On coarser levels a row's weights can cancel. The filter then scales it up so far that the smoother diverges.
    "pc_gamg_prolongator_filter_scale": 0.2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}
# This cycle is renewed often, and a second stage follows it. So it coarsens fast, and smooths only on its way up.
FIRST_STAGE = {
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.5,
    "pc_mg_type": "kaskade",
}
BY_KIND: dict[str, dict[str, Any]] = {
    "elastic": MULTIGRID,
    "diffusive": MULTIGRID | LAYERED_FLOW,
    "local": LOCAL,
    "transport": LOCAL,
    "two-stage": {
        "pc_type": "none",
        **{f"pressure_{key}": value for key, value in (MULTIGRID | LAYERED_FLOW | FIRST_STAGE).items()},
        **{f"all_{key}": value for key, value in LOCAL.items()},
        # A poor iterate of Newton's method can leave a zero pivot.
        "all_sub_pc_factor_shift_type": "inblocks",
        # A GPU's own ILU cannot shift one.
        "all_sub_pc_factor_mat_factor_on_host": True,
    },
}
# The sequential method solves for all that is not elastic first.
FLOW = Block(-1, "flow", "diffusive", "fluid")
# The field split solves for the pressure of two fluids and for what they carry together.
TWO_FLUIDS = Block(1, "fluids", "two-stage")


@dataclass(frozen=True)
class Solver:
    """How each step's equations are solved. See [Large runs](large-runs.md).

    Args:
        method: "direct", "field-split", or "auto", which chooses between those by size. "sequential" solves for the
            flow under fixed stress and then for the rock, over and over.
        petsc: PETSc options, which override the method's recipe. Those of the command line override them in turn.
        tolerance: Newton's method stops when its error, as a share of the fields, is estimated to be below this.
        memory: The bytes of a run that an adjoint may keep; by default half of what the machine has left.
        scratch: A folder for a run that needs more. Without one, parts of the run are computed again.
        device: "cpu"; "cuda" for [a GPU](gpu.md); or "cuda-on-cpu", which runs the GPU's recipe on the host.
        compiled: With False, each step is Firedrake's `solve` on the model's own residual, and derivatives come
            from pyadjoint's own tape. That is far slower, and lets you [tape a run](#simulation) yourself.
        condense: Whether to [condense](reservoir.md#the-condensed-cover) the elastic rock around a reservoir. By
            default that is done where it is possible and pays.

    Example:
        >>> fv.Solver("field-split", {"ksp_rtol": 1e-10}).petsc
        {'ksp_rtol': 1e-10}
    """

    method: Method = "auto"
    petsc: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    tolerance: float = 1e-10
    memory: float | None = None
    scratch: str | None = None
    device: str = "cpu"
    compiled: bool = True
    condense: bool | None = None

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f'solver has no method "{self.method}". {suggest(self.method, get_args(Method))}')
        if not 0 < self.tolerance < 1:
            raise InputError(f"solver.tolerance must lie between 0 and 1, but is {self.tolerance:g}.")
        if self.memory is not None and not 0 < self.memory < float("inf"):
            raise InputError(f"solver.memory must be a positive number of bytes, but is {self.memory:g}.")
        if not isinstance(self.compiled, bool):
            raise InputError(f"solver.compiled must be true or false, not {self.compiled!r}.")
        if not isinstance(self.condense, bool | None):
            raise InputError(f"solver.condense must be true or false, not {self.condense!r}.")
        for key in ("memory", "scratch"):
            if not self.compiled and getattr(self, key) is not None:
                raise InputError(f"solver.{key} needs the compiled route, as pyadjoint's tape keeps the whole run.")
        if self.device not in devices.DEVICES:
            raise InputError(f'solver.device must be "cpu", "cuda" or "cuda-on-cpu", not "{self.device}".')
        if self.device == "cuda" and (reason := devices.why_no_gpu()):
            raise InputError(f'solver.device is "cuda", but {reason} Or use "cpu".')

    def overrides(self) -> dict[str, Any]:
        """The user's own options."""
        # PETSc takes every flag of the command line for an option, whoever it was meant for.
        general = {key: value for key, value in PETSc.Options().getAll().items() if key.startswith(SOLVER_PREFIXES)}
        return {key.lstrip("-"): value for key, value in self.petsc.items()} | general

    def method_for(self, system: System) -> Method:
        """The recipe to start from."""
        kinds = {field.block.kind for field in system.fields.values()}
        if self.method == "sequential" and not {"elastic", "diffusive"} <= kinds:
            raise InputError('The solver "sequential" alternates between rock and fluid, so it needs both.')
        if (chosen := self.overrides().get("pc_type")) is not None:
            return "direct" if chosen in ("lu", "cholesky", "redundant") else "field-split"
        if self.method != "auto":
            return self.method
        limits = MAX_DIRECT_SIZE_OF_TWO if "transport" in kinds else MAX_DIRECT_SIZE
        return "direct" if system.space.dim() <= limits[system.mesh.dimension] else "field-split"


def blocks_of(system: System, method: Method, overrides: Mapping[str, Any]) -> dict[Block, list[str]]:
    """The fields in each block of a split, in the order in which the blocks are solved.

    Two fluids are one block, unless the user's options are for the blocks of their fields.
    """
    of_fluid = {item.block for item in system.fields.values() if item.block.balance == "fluid" and item.block.order > 0}
    prefixes = ("pc_", *(f"fieldsplit_{block.name}_" for block in of_fluid))
    has_two = any(block.kind == "transport" for block in of_fluid)
    is_joined = has_two and not any(key.startswith(prefixes) for key in overrides)
    blocks: dict[Block, list[str]] = {}
    for name, item in system.fields.items():
        block = TWO_FLUIDS if is_joined and item.block in of_fluid else item.block
        blocks.setdefault(FLOW if method == "sequential" and block.kind != "elastic" else block, []).append(name)
    return dict(sorted(blocks.items()))


def is_small(system: System) -> bool:
    """Whether PETSc's own factorizations are the fastest."""
    return bool(system.space.dim() <= MAX_PLAIN_SIZE[system.mesh.dimension])


def factor_bytes(size: int, dimension: int) -> float:
    """The memory of an LU factorization of so many degrees of freedom."""
    return 8 * {1: 8 * size, 2: 8 * size**1.23, 3: 12 * size**1.42}[dimension]


def factorization_cost(system: System) -> float:
    """Its time, in iterations of the field split. Nested dissection takes n² operations in 3D, and n^1.5 in 2D."""
    size = system.space.dim()
    return float(size / 300 if system.mesh.dimension == 3 else math.sqrt(size) / 10)


def leaves_rock_open(overrides: Mapping[str, Any], blocks: Sequence[Block]) -> bool:
    """Whether the user's options say nothing of the rock's preconditioner. Any that do are meant for GAMG's recipe."""
    rock = next((block for block in blocks if block.kind == "elastic"), None)
    if rock is None:
        return False
    prefixes = ("pc_", "mg_", f"fieldsplit_{rock.name}_pc_", f"fieldsplit_{rock.name}_mg_")
    return not any(key.startswith(prefixes) for key in overrides)


def factorizer(is_definite: bool, ranks: int) -> str:
    """The package for a large matrix. CHOLMOD is quicker than MUMPS, but needs a definite matrix on one rank."""
    return "cholmod" if is_definite and ranks == 1 and PETSc.Sys.hasExternalPackage("cholmod") else "mumps"


def direct(system: System, symmetric: bool = False, needs_pivoting: bool = False) -> dict[str, Any]:
    """PETSc's own factorizations have the fastest triangular solves, but do not pivot."""
    kind = "cholesky" if symmetric and not needs_pivoting else "lu"
    ranks = system.mesh.comm.size
    options = {"ksp_type": "preonly"} | MUMPS | {"pc_type": kind}
    if not is_small(system):
        is_definite = kind == "cholesky" and system.is_definite
        # In 2D, MUMPS is the quicker.
        package = factorizer(is_definite, ranks) if system.mesh.dimension == 3 else "mumps"
        return options | {"pc_factor_mat_solver_type": package}
    plain = {"pc_type": kind, "pc_factor_mat_solver_type": "umfpack" if needs_pivoting else "petsc"}
    plain |= {"pc_factor_mat_ordering_type": "amd"}
    return options | (plain if ranks == 1 else {"pc_type": "redundant"} | _prefixed("redundant", plain))


def split(system: System, blocks: Sequence[Block], exact: bool, constant: bool, geometric: bool) -> dict[str, Any]:
    """FGMRES with one pass of block Gauss-Seidel, each block solved `exact`ly or by one cycle.

    With `geometric`, the rock's cycle is left to `Multigrid`.
    """
    by_kind = BY_KIND | {"elastic": {"pc_type": "none"}} if geometric else BY_KIND
    krylov = KRYLOV | GUESS if constant else KRYLOV
    if len(blocks) == 1:
        return krylov | by_kind[blocks[0].kind]
    options = krylov | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
    for block in blocks:
        inner = direct(system) if exact else {"ksp_type": "preonly"} | by_kind[block.kind]
        options |= _prefixed(f"fieldsplit_{block.name}", inner)
    return options


def _prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{key}": value for key, value in options.items()}
