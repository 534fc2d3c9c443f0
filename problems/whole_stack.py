"""The whole stack in the open: a network learns a viscosity that falls with stress, in a block of wet rock.

    mpiexec -n 2 python whole_stack.py [ITERATIONS]

Firedrake holds displacement and pressure in a mixed space, the network is an external operator in its form, a PETSc
field split solves each step, pyadjoint differentiates the run, and ROL searches. The data are synthetic and exact, and
all numbers are free of units.
"""

import sys

import firedrake as fd
import numpy as np
import torch
from firedrake.adjoint import (
    MinimizationProblem,
    ReducedFunctional,
    ROLSolver,
    continue_annotation,
    pause_annotation,
)

import firedrake_visco as fv

SPRING = {"young_modulus": 200.0, "poisson_ratio": 0.25, "integrator": "backward-euler"}
LOADS = np.linspace(0.15, 1.05, 7)  # on the top, in one step after another
DT, BIOT_MODULUS, MOBILITY = 1.0, 1000.0, 0.02
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
FIELD_SPLIT = {
    "snes_type": "ksponly",  # the law reads the stress at a step's start, so each step is linear
    "mat_type": "aij",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg"},
}
QUASI_NEWTON = {
    "General": {"Secant": {"Type": "Limited-Memory BFGS", "Maximum Storage": 50}},
    "Step": {"Type": "Line Search", "Line Search": {"Curvature Condition": {"Type": "Null Curvature Condition"}}},
}


def true_viscosity(stress):
    von_mises_squared = 1.5 * fv.deviator(stress).square().sum(dim=1, keepdim=True)
    return 100 / (1 + 3 * von_mises_squared)


def run(space, operator):
    """Biot's equations, drained on the right. Yields the state before each step, and the motion in it."""
    start = fd.Function(space)
    increment = fd.Function(space)
    state = operator.rest()
    load = fd.Function(fd.FunctionSpace(space[0].mesh(), "R", 0))
    motion, pressure_change = fd.split(increment)
    pressure = fd.split(start)[1] + pressure_change
    virtual, test = fd.TestFunctions(space)
    strain = operator.strain(motion)
    forces = fd.inner(operator(strain, state, DT), operator.strain(virtual)) - pressure * fd.div(virtual)
    fluid = (pressure_change / BIOT_MODULUS + fd.div(motion)) * test
    fluid += DT * MOBILITY * fd.dot(fd.grad(pressure), fd.grad(test))
    residual = (forces + fluid) * operator.dx + load * virtual[1] * fd.ds(TOP)
    rollers = [fd.DirichletBC(space.sub(0).sub(0), 0, LEFT), fd.DirichletBC(space.sub(0).sub(1), 0, BOTTOM)]
    problem = fd.NonlinearVariationalProblem(residual, increment, [*rollers, fd.DirichletBC(space.sub(1), 0, RIGHT)])
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=FIELD_SPLIT)
    for size in LOADS:
        load.assign(size)
        solver.solve()
        yield state.copy(deepcopy=True), fd.split(increment.copy(deepcopy=True))[0]
        state.assign(fd.assemble(operator.next_state(strain, state, DT)))
        start.assign(start + increment)


def main(iterations=40):
    """The largest error of the viscosity over the stresses that the run visited, before and after."""
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "Q", 2) * fd.FunctionSpace(mesh, "Q", 1)
    truth = fv.StressOperator(mesh, fv.Maxwell(**SPRING, viscosity=true_viscosity), quadrature_degree=4)
    states, observed = zip(*run(space, truth), strict=True)
    visited = torch.from_numpy(np.vstack([state.dat.data_ro for state in states]))  # Maxwell's state is its stress

    law = fv.Neural(fv.Maxwell(**SPRING, viscosity=50.0), hidden=[4])
    operator = fv.StressOperator(mesh, law, quadrature_degree=4)
    sizes = [fd.assemble(seen[1] ** 2 * fd.ds(TOP)) for seen in observed]
    continue_annotation()
    control = operator.control(law.network.parameters())
    loss = 0
    for (_, motion), seen, size in zip(run(space, operator), observed, sizes, strict=True):
        loss += fd.assemble((motion[1] - seen[1]) ** 2 * fd.ds(TOP)) / size
    pause_annotation()

    def error():
        viscosity = law.classical.viscosity / law.rate_factors(visited)
        return max(mesh.comm.allgather((viscosity / true_viscosity(visited) - 1).abs().max().item()))

    before = error()
    limits = {"Status Test": {"Iteration Limit": int(iterations), "Gradient Tolerance": 1e-6}}
    search = ROLSolver(MinimizationProblem(ReducedFunctional(loss, control)), QUASI_NEWTON | limits)
    weights = torch.from_numpy(np.array(search.solve()))
    torch.nn.utils.vector_to_parameters(weights, law.network.parameters())
    after = error()
    fd.PETSc.Sys.Print(f"The viscosity was off by up to {before:.1%}, and is now off by {after:.1%}.")
    return before, after


if __name__ == "__main__":
    main(*sys.argv[1:])
