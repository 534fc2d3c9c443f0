"""The derivatives by the loads that a plan frees."""

import numpy as np
import pytest
import torch

import firedrake_visco as fv
from firedrake_visco.inverse.plans.decisions import Decisions, window_of
from tests.support import adjoint_mismatch, long_case, quick_only, relative_error, taylor_rate

TIMES = np.linspace(0, 4, 9)


def history(scale=1.0):
    """With a jump, and with entries between the steps."""
    return fv.History([0, 0.7, 2, 2, 3.1, 3.3, 4], scale * np.array([0.0, 1, 2, 1, 3, 2, 2.5]))


def wet_column(law=None, integrator="backward-euler", **loads):
    mesh = fv.grid([1.0], [8], geometry="column")
    mesh.add_region("sand", z=[0, 0.25])
    rock = law or fv.Maxwell(young_modulus=2.0, poisson_ratio=0.25, viscosity=3.0)
    boundaries = {"bottom": fv.Fixed(), **loads.pop("boundaries", {})}
    pores = fv.PoreSpace(permeability=0.05, biot_modulus=5.0)
    fluid = fv.Fluid(viscosity=1.0)
    model = fv.SinglePhase(mesh, rock, pores, fluid, boundaries=boundaries, integrator=integrator, **loads)
    return fv.Simulation(model, TIMES, fv.Sensors([[0.1], [0.6], [1.0]], ["uz", "pressure", "stress_zz"]))


def dry_column():
    mesh = fv.grid([1.0], [8], geometry="column")
    mesh.add_region("sand", z=[0, 0.25])
    rock = fv.Maxwell(young_modulus=2.0, poisson_ratio=0.25, viscosity=3.0)
    model = fv.Solid(mesh, rock, boundaries={"bottom": fv.Fixed()}, pressure={"sand": fv.PressureChange(history(0.01))})
    return fv.Simulation(model, TIMES, "top")


def creeping():
    return fv.PowerLaw(young_modulus=2.0, poisson_ratio=0.25, viscosity=3.0, exponent=3, reference_stress=0.005)


class Softening(torch.nn.Module):
    """It reads the pore pressure, so a prescribed one acts through the law too."""

    reads_fields = ("pressure",)

    def step(self, strain_increment, state, dt):
        stress = state + 2 * (1 + 10 * self.pressure) * strain_increment
        return stress, stress


SAND = {"pressure": {"sand": fv.PressureChange(history(0.01))}}
MODELS = {
    "side": lambda: wet_column(boundaries={"top": [fv.NormalPressure(history(0.01), gradient=0.001)]}),
    "inflow": lambda: wet_column(integrator="second-order", boundaries={"top": fv.Inflow(history(0.001))}),
    "dry region": dry_column,
    "region": lambda: wet_column(**SAND),
    "second order": lambda: wet_column(creeping(), "second-order", **SAND),
    "steady region": lambda: wet_column(pressure={"sand": fv.PressureChange(0.01)}),
    "law that reads it": lambda: wet_column(Softening(), **SAND),
}


@pytest.mark.parametrize("name", [*quick_only(MODELS, "region"), long_case("region", ranks=2)])
def test_a_freed_load_runs_as_before_and_has_its_derivatives(name):
    simulation = MODELS[name]()
    (key,) = simulation.model.inputs.drivers
    decisions = Decisions(simulation, [key], window_of(TIMES, -np.inf, None, None))
    freed = decisions.simulation
    assert relative_error(freed.run().sensors.values, simulation.run().sensors.values) < 1e-10
    assert adjoint_mismatch(freed, decisions.parameters) < 1e-8
    assert taylor_rate(freed, [key]) > 1.9
