"""Dry rock, with and without inertia."""

from typing import Any

import firedrake
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.elastic import Anisotropic, Elastic
from firedrake_visco.materials.properties import NON_NEGATIVE, Property, Value
from firedrake_visco.models.boundaries import Boundaries, Displacement, Load
from firedrake_visco.models.history import Interval
from firedrake_visco.models.model import Model
from firedrake_visco.rock.skeleton import MECHANICAL, Dilatation, Skeleton, displacement_space


class Solid(Model):
    """Rock that is in equilibrium with its loads at all times."""

    skeleton: Skeleton

    def __init__(
        self,
        mesh: Mesh,
        material: torch.nn.Module,
        *,
        boundaries: Boundaries,
        body_force: Any = None,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
    ) -> None:
        super().__init__(mesh, {"displacement": displacement_space(mesh, degree)})
        self._refuse(boundaries, MECHANICAL)
        self.skeleton = Skeleton(self, material, boundaries, body_force, dilatation)
        self.skeleton.check_held()
        self.residual = self.skeleton.imbalance()

    def jumps(self, start: float) -> list[float]:
        """An elastic body has no memory of how its load came about."""
        if isinstance(self.skeleton.operator.law.material, Elastic | Anisotropic):
            return []
        return _jumps(self.skeleton, start)


class DynamicSolid(Model):
    """Rock with inertia, stepped by the generalized-α method.

    The damping force is `mass_damping` M v + `stiffness_damping` K v, with K the elastic stiffness.
    Motion too fast for the step shrinks by `spectral_radius` in each step; 1 is Newmark's trapezoidal rule.
    """

    skeleton: Skeleton

    def __init__(
        self,
        mesh: Mesh,
        material: torch.nn.Module,
        *,
        density: Value,
        boundaries: Boundaries,
        body_force: Any = None,
        mass_damping: Value = 0.0,
        stiffness_damping: Value | None = None,
        spectral_radius: float = 1.0,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
    ) -> None:
        if not 0 <= spectral_radius <= 1:
            raise InputError(f"spectral_radius must lie between 0 and 1, but is {spectral_radius:g}.")
        self.spectral_radius = spectral_radius
        super().__init__(mesh, {"displacement": displacement_space(mesh, degree)}, 3 + (spectral_radius < 1))
        self._refuse(boundaries, MECHANICAL)
        self.skeleton = Skeleton(self, material, boundaries, body_force, dilatation)
        self.density = Property(density, "density", "kg/m^3")
        self.mass_damping = Property(mass_damping, "mass_damping", "1/s", NON_NEGATIVE)

        velocity, acceleration = self._rate(1), self._rate(2)
        drag = self.inputs.cellwise("model.damping.mass", self.mass_damping) * velocity
        inertia = self.inputs.cellwise("material.density", self.density) * (acceleration + drag)
        exact = firedrake.dx(degree=2 * self.skeleton.degree)
        self.residual = ufl.dot(inertia, self.test["displacement"]) * exact + self.skeleton.imbalance()
        if stiffness_damping is not None:
            self.stiffness_damping = Property(stiffness_damping, "stiffness_damping", "s", NON_NEGATIVE)
            self.residual += self.skeleton.work(self._viscous_stress(velocity))

    def advance(self, interval: Interval) -> np.ndarray:
        """Displacement, velocity and acceleration; with numerical damping, also the method's own acceleration.

        This is the form of Arnold and Brüls, which balances the forces at the step's end alone.
        """
        dt, radius = interval.dt, 1.0 if interval.sudden else self.spectral_radius
        mass_lag, force_lag = (2 * radius - 1) / (radius + 1), radius / (radius + 1)
        gamma = 0.5 + force_lag - mass_lag
        beta = (gamma + 0.5) ** 2 / 4
        units = np.eye(len(self.history) + 1)
        displacement, velocity, acceleration, lagged, increment = *units[:3], units[-2], units[-1]
        new_lagged = (increment - dt * velocity - dt**2 * (0.5 - beta) * lagged) / (beta * dt**2)
        new_velocity = velocity + dt * ((1 - gamma) * lagged + gamma * new_lagged)
        blend = (1 - mass_lag) * new_lagged + mass_lag * lagged
        new_acceleration = (blend - force_lag * acceleration) / (1 - force_lag)
        return np.array([displacement + increment, new_velocity, new_acceleration, new_lagged][: len(self.history)])

    def jumps(self, start: float) -> list[float]:
        """A sudden step finds the acceleration under a new load. It would jolt a boundary that is moved."""
        return [] if any(item.values for item in self.prescribed) else _jumps(self.skeleton, start)

    def _rate(self, level: int) -> Expr:
        weights = self.inputs.constant(lambda interval: self.advance(interval)[level, 1:], "length")
        return sum(weights[index] * field for index, field in enumerate([*self.history[1:], self.increment]))

    def _viscous_stress(self, velocity: Expr) -> Expr:
        law, points = self.skeleton.operator.law, self.skeleton.operator.points
        stiffness = self.inputs.function(points.space((law.components,) * 2), lambda _: law.elastic_stiffness())
        time = self.inputs.cellwise("model.damping.stiffness", self.stiffness_damping)
        return time * stiffness * self.skeleton.strain(velocity)


def _jumps(skeleton: Skeleton, start: float) -> list[float]:
    """When a load jumps. Backward Euler is first order anyway, and lets loads act from the next step on."""
    material = skeleton.operator.law.material
    if getattr(material, "integrator", None) == "backward-euler" or getattr(material, "depends_on_step", False):
        return []
    histories = [
        item.history
        for item in skeleton.conditions()
        if isinstance(item, Load) or (isinstance(item, Displacement) and any(item.components.values()))
    ]
    at_start = any(history is None or history(start) != 0 for history in histories)
    return [start] * at_start + [time for history in histories for time in getattr(history, "jumps", ())]
