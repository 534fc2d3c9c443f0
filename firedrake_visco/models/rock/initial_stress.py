"""The stress that the rock has before anything happens to it."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import torch
import ufl
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.common.constants import GRAVITY
from firedrake_visco.common.history import Interval
from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries, Condition, Roller, conditions
from firedrake_visco.models.geometry.sites import place_of_largest
from firedrake_visco.models.hydrostatics import Hydrostatics
from firedrake_visco.models.materials.contract import has_strength
from firedrake_visco.models.materials.properties import NON_NEGATIVE, Property, Value, rank_of
from firedrake_visco.models.model import Model
from tsfc_kernels import Kernel

# A traction below this share of the initial stress is round-off.
NEGLIGIBLE = 1e-6
# The fields count as no smaller than what this share of an initial stress would cause.
FLOOR_SHARE = 1e-2


class InitialStress:
    """The total stress at rest: σᵥ = top + g ∫ ρ dz downwards, and σₕ = ratio σᵥ, both as compressions.

    It is in balance with the rock's weight and its surroundings, so it moves nothing, and loads are changes from it
    unless their side is `Absolute`. Laws see it, less the pore pressure at rest times the Biot coefficient. Rock that
    creeps relaxes whatever part of it is not isotropic.

    Args:
        top: The vertical compression at the mesh's top, in Pa. By region and with no density, it is each region's own.
        ratio: The horizontal compression over the vertical one; or two such, along x and across it. It may vary in
            space.
        density: ρ in kg/m³, with the pore fluid. Where it varies sideways, each depth takes its mean. It cannot be an
            unknown.
        gravity: g in m/s². By default the model's, or else 9.81.

    Attributes:
        top, ratio: Each as a `Property`, which can be an unknown.

    Example:
        Under 20 MPa of cover, the middle of this column carries 21 MPa.

        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> at_rest = fv.InitialStress(top=20e6, ratio=0.5, density=2000.0, gravity=10.0)
        >>> column = fv.grid([100.0], [4], geometry="column")
        >>> model = fv.Solid(column, rock, boundaries={"bottom": fv.Fixed()}, initial_stress=at_rest)
        >>> (fv.Simulation(model, [0, 1]).run().final.stress.mean(axis=0)[:3] / 1e6).round(6)
        array([-10.5, -10.5, -21. ])
    """

    def __init__(
        self, top: Value = 0.0, ratio: Value = 1.0, *, density: Value = 0.0, gravity: float | None = None
    ) -> None:
        self.top = Property(top, "top", "Pa", NON_NEGATIVE)
        self.ratio = Property(ratio, "ratio", "", NON_NEGATIVE, rank=min(rank_of(ratio), 1))
        if self.ratio.rank and self.ratio.shape[-1] != 2:
            raise InputError("ratio is one number, or two: along x, and across it.")
        self.density = Property(density, "density", "kg/m^3", NON_NEGATIVE)
        self.gravity = None if gravity is None else Property(gravity, "gravity", "m/s^2").item()
        if not self.top.any() and not self.density.any():
            raise InputError("An initial stress needs a top or a density. Compression is positive.")


class Prestress:
    """An initial stress on a model's mesh.

    Attributes:
        total: The total stress as a matrix in UFL, along the mesh's axes.
        forces: What it puts on the nodes: a measure of the round-off that it leaves in a residual.
        pore_pressure, biot_coefficient: At each Gauss point, the pressure at rest in Pa; and what gives b.
    """

    def __init__(self, model: Model, given: InitialStress, gravity: float) -> None:
        if not isinstance(given, InitialStress):
            raise InputError(f"initial_stress is {given!r}. Give an InitialStress.")
        if model.geometry.is_radial and given.ratio.rank:
            raise InputError("initial_stress.ratio must be one number in axisymmetry, where x is every direction.")
        self._model = model
        self._points = points = model.gauss()
        inputs = model.inputs
        self._top = inputs.in_cells("initial_stress.top", given.top)
        self._ratio = inputs.in_cells("initial_stress.ratio", given.ratio)
        self._has_two_ratios = given.ratio.rank == 1
        self.biot_coefficient: Callable[[], Tensor] | None = None
        self.pore_pressure = np.zeros(len(points.cells))

        density = inputs.in_cells(None, given.density)().detach().numpy()
        heights, weights = _overburden(model, density * (given.gravity or gravity or GRAVITY))
        self._weight = np.interp(points.positions[:, -1], heights, weights)
        self._greatest_weight = float(weights.max())
        self.total = self._in_ufl(heights, weights)

    def term(self, work: Callable[[Expr], ufl.Form]) -> ufl.Form:
        """−∫ σ′₀ : ε(v): the weight and the surroundings that balance the laws' stress at rest."""
        inputs = self._model.inputs
        stress = inputs.function(self._points.space((self._model.geometry.components,)), lambda _: self.seen())
        form = -work(stress)
        inputs.apply(Interval(0.0, 1.0, 1.0))
        self.forces = Kernel(form)()
        return form

    @property
    def least_forces(self) -> np.ndarray:
        """Rock at rest has only the round-off of its initial stress, which no iteration removes."""
        return FLOOR_SHARE * self.forces

    def add_pore_fluid(self, biot_coefficient: Property, hydrostatics: Hydrostatics) -> None:
        """Let the fluid at rest carry its share. Above the water table it carries none."""
        in_cells = self._model.inputs.in_cells(None, biot_coefficient)
        self.biot_coefficient = lambda: in_cells()[torch.from_numpy(self._points.cells)]
        self.pore_pressure += np.maximum(hydrostatics.pressure(self._points.positions[:, -1]), 0)

    def effective(self) -> Tensor:
        """σ + b p I at the Gauss points, as (points, components)."""
        cells = torch.from_numpy(self._points.cells)
        vertical = self._top()[cells] + torch.from_numpy(self._weight)
        along_x, across = self._ratios()[cells].T * vertical
        is_plane = self._model.mesh.dimension == 2
        normal = -torch.stack([along_x, vertical, across] if is_plane else [along_x, across, vertical], dim=1)
        if self.biot_coefficient:
            normal = normal + (self.biot_coefficient() * torch.from_numpy(self.pore_pressure))[:, None]
        return torch.nn.functional.pad(normal, (0, self._model.geometry.components - 3))

    def seen(self) -> Tensor:
        """What of that the laws hold in their states. One without `initial_state` sees changes alone."""
        return self.effective() * torch.from_numpy(self._is_seen)[:, None]

    def rest_state(self) -> Tensor:
        """(points, state size)."""
        assert self._model.operator is not None
        whole = self._model.operator.law
        stress = self.effective()
        state = stress.new_zeros(whole.count, whole.state_size)
        for _, law, points in self._model.operator.parts:
            if law.takes_initial_stress:
                state[points, : law.state_size] = law.initial_state(stress[points])
        return state

    def check_supports(self, boundaries: Boundaries) -> None:
        """Refuse a roller across which the initial stress has shear."""
        traction = self.total * self._model.geometry.normal
        shear = traction - self._model.geometry.outward(traction) * self._model.geometry.normal
        for key, name, _ in conditions(self._model.mesh, boundaries, Roller):
            if (share := self._share(shear, self._model.mesh.boundary(name))) > NEGLIGIBLE:
                raise InputError(
                    f"{key} cannot carry the initial stress, of which {100 * share:.2g} % is shear along this side. "
                    "Fix the side, or make initial_stress.ratio 1."
                )

    @torch.no_grad()
    def check_strength(self) -> None:
        """Refuse an initial stress that a law cannot carry. The rock would fail before any load."""
        model = self._model
        assert model.operator is not None
        for key, law, points in model.operator.parts:
            if not has_strength(law.material):
                continue
            excess = np.zeros(len(model.inputs.cells.cells))
            if len(points):
                stress = self.effective()[points]
                returned, _ = law.step(0 * stress, law.initial_state(stress), 1e-30)
                shares = (returned - stress).norm(dim=1) / stress.norm(dim=1).clamp(min=1e-30)
                np.maximum.at(excess, self._points.cells[points], np.nan_to_num(shares.numpy(), nan=1))
            share, place = place_of_largest(model.mesh, excess)
            if share > NEGLIGIBLE:
                raise InputError(
                    f"The initial stress is beyond the strength of the rock under {key}, most of all at {place}. "
                    "Bring initial_stress.ratio nearer to 1, check the pore pressure, or make the rock stronger."
                )

    def warnings(self, boundaries: Boundaries, duration: float) -> list[str]:
        """Where the initial stress may not do what the user thinks."""
        return self._warnings_of_sides(boundaries) + self._warnings_of_laws(duration)

    @cached_property
    def _is_seen(self) -> np.ndarray:
        assert self._model.operator is not None
        is_seen = np.zeros(len(self._points.cells))
        for part in self._model.operator.parts:
            is_seen[part.points] = part.law.takes_initial_stress
        return is_seen

    def _in_ufl(self, heights: np.ndarray, weights: np.ndarray) -> Expr:
        """Within each cell, the weight is linear between its values at the cell's bottom and top."""
        model = self._model
        cells = model.inputs.cells
        bottoms, tops = _vertical_ends(model)
        at_bottom = np.interp(bottoms, heights, weights)
        slopes = (np.interp(tops, heights, weights) - at_bottom) / (tops - bottoms)
        line = cells.function(np.column_stack([at_bottom, slopes, bottoms]))
        self._top_in_ufl = model.inputs.function(cells.space(), lambda _: self._top())
        vertical = self._top_in_ufl + line[0] + line[1] * (model.geometry.height - line[2])
        ratios = model.inputs.function(cells.space((2,)), lambda _: self._ratios())
        sideways = [ratios[axis] * vertical for axis in range(model.mesh.dimension - 1)]
        return -ufl.diag(ufl.as_vector([*sideways, vertical]))

    def _ratios(self) -> Tensor:
        """(cells, 2)."""
        return self._ratio() if self._has_two_ratios else self._ratio()[:, None].expand(-1, 2)

    def _share(self, traction: Expr, markers: tuple[int, ...]) -> float:
        """The root mean square of a traction on a side, over that of the initial stress there."""
        model = self._model
        model.inputs.apply(Interval(0.0, 1.0, 1.0))
        squares = ufl.as_vector([ufl.dot(traction, traction), ufl.inner(self.total, self.total), 1])
        test = firedrake.TestFunction(model.inputs.cells.space((3,)))
        own = Kernel(ufl.dot(squares, test) * model.geometry.ds(markers, 2))().reshape(-1, 3).sum(axis=0)
        part, whole, area = model.mesh.comm.allreduce(own)
        # At the ground the whole stress is round-off.
        return float(np.sqrt(part / whole)) if whole > area * (NEGLIGIBLE * self._greatest_weight) ** 2 else 0.0

    def _warnings_of_sides(self, boundaries: Boundaries) -> list[str]:
        """A level top is meant to carry `top`. Any other side without a condition may be meant to be open."""
        mesh = self._model.mesh
        normal = self._model.geometry.normal
        named = [name for _, name, item in conditions(mesh, boundaries, Condition) if item.acts_on == "displacement"]
        taken = {marker for name in named for marker in mesh.boundary(name)}
        cover = ufl.as_vector(
            [0] * (mesh.dimension - 1) + [self._top_in_ufl * ufl.max_value(self._model.geometry.up(normal), 0)]
        )
        return [
            f'The side "{name}" has no condition, so it goes on carrying the initial stress. If it is an open face, '
            "make it absolute."
            for name in mesh.boundaries
            if not taken & set(mesh.boundary(name))
            and self._share(self.total * normal + cover, mesh.boundary(name)) > NEGLIGIBLE
        ]

    @torch.no_grad()
    def _warnings_of_laws(self, duration: float) -> list[str]:
        model = self._model
        assert model.operator is not None
        comm = model.mesh.comm
        stress = self.effective()
        state = self.rest_state()
        size = max(comm.allgather(np.abs(stress.numpy()).max(initial=0)))
        found = []
        if self.biot_coefficient and not comm.allreduce(int(self.pore_pressure.any())):
            found.append(
                "The pores have no pressure at rest, so the laws take the whole initial stress as effective. "
                "Give flow.initial_pressure or initial_head."
            )
        if (tension := max(comm.allgather(stress.numpy().max(initial=0)))) > NEGLIGIBLE * size:
            found.append(
                f"At rest the pore pressure leaves an effective tension of up to {tension:.3g} Pa. "
                "Check initial_stress.top, its density and its ratio."
            )
        for key, law, points in model.operator.parts:
            if not law.takes_initial_stress:
                found.append(f"The law under {key} has no initial_state, so it sees only the changes of stress.")
                continue
            drift = 0.0
            if len(points):
                start = stress[points]
                later, _ = law.step(0 * start, state[points, : law.state_size], duration)
                drift = (later - start).abs().max().item()
            if max(comm.allgather(drift)) > 1e-3 * size:
                found.append(
                    f"The law under {key} creeps under the initial stress, so the rock moves without any load. "
                    "For rock that was at rest, make initial_stress.ratio 1 there."
                )
        return found


def _vertical_ends(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest point of each owned cell."""
    coordinates = model.mesh.domain.coordinates
    heights = coordinates.dat.data_ro_with_halos.reshape(-1, model.mesh.dimension)[:, -1]
    corners = heights[model.mesh.nodes_of_cells(coordinates.function_space())]
    return corners.min(axis=1), corners.max(axis=1)


def _overburden(model: Model, unit_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising heights, and at each the weight in Pa of the rock above, from each owned cell's ρ g.

    Each cell counts with its volume spread evenly between its bottom and its top.
    """
    volumes = Kernel(firedrake.TestFunction(model.inputs.cells.space()) * model.geometry.dx(3))()
    own = np.column_stack([*_vertical_ends(model), volumes, unit_weights])
    bottoms, tops, volumes, unit_weights = np.concatenate(model.mesh.comm.allgather(own)).T
    heights, places = np.unique([bottoms, tops], return_inverse=True)
    first, last = places.reshape(2, -1)

    def between_heights(values: np.ndarray) -> np.ndarray:
        """The sum over the cells that reach between each two heights."""
        return np.cumsum(np.bincount(first, values, len(heights)) - np.bincount(last, values, len(heights)))[:-1]

    areas = volumes / (tops - bottoms)
    total = between_heights(areas)
    # A gap between two pieces of a mesh weighs nothing.
    is_filled = total > 1e-6 * areas.min()
    means = np.divide(between_heights(areas * unit_weights), total, out=np.zeros_like(total), where=is_filled)
    return heights, np.append(np.cumsum((means * np.diff(heights))[::-1])[::-1], 0.0)
