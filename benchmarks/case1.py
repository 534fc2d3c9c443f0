"""Case 1 beside the hand-written SciPy solver; its memory; and Gauss-Newton beside L-BFGS-B."""

import numpy as np

import firedrake_visco as fv
from benchmarks.baselines import grid_solver
from benchmarks.measure import EXAMPLES, fastest, peak_gigabytes, show
from firedrake_visco.cases.checking import evaluations

TRUTH = 1 / np.array(grid_solver.CASE1_FLUIDITY)


def problem_of(rows):
    rock = fv.Maxwell(lame=2.0, shear_modulus=0.2, viscosity=fv.Layers(TRUTH), integrator="backward-euler")
    boundaries = {"bottom": fv.Fixed(), "right": fv.Traction([-0.1, -0.1])}
    mesh = fv.grid([0.2, 0.1], [2 * rows, rows])
    damping = {"mass_damping": 0.1, "stiffness_damping": 0.1}
    simulation = fv.Simulation(
        fv.DynamicSolid(mesh, rock, density=1.0, boundaries=boundaries, **damping), np.linspace(0, 2, 501), "top"
    )
    sensors = simulation.run().sensors
    rock.viscosity.data[:] = 1 / 37.5
    return fv.InverseProblem(simulation, sensors.select(sensors.quantities == "ux"), [rock.viscosity])


def speed(rows):
    slab = grid_solver.Slab(rows, 500, h=0.1 / rows)
    observed = slab.run(grid_solver.by_layer(slab.grid, 1 / TRUTH))[0][:, slab.grid.node[-1]]
    guess = np.full(slab.grid.points, 37.5)
    seconds = fastest(
        evaluations(problem_of(rows))[1], lambda: slab.loss_and_gradient(guess, observed), rounds=120 // rows
    )
    show(f"Case 1, {2 * rows} x {rows} cells: loss and gradient, against SciPy", *seconds)


def memory():
    gradient = evaluations(problem_of(10))[1]
    sizes = []
    for _ in range(100):
        gradient()
        sizes.append(peak_gigabytes())
    show("Case 1: peak memory after 100 evaluations, against after 10", sizes[-1], sizes[9], "GB")


def optimizers():
    problem = fv.Case(EXAMPLES / "case1_inverse.toml").problem()
    seconds = {}
    problem.solve(max_iterations=1)
    for name in ("gauss-newton", "l-bfgs-b", "rol"):
        estimate = problem.solve(name, uncertainty=False)
        error = np.abs(np.array(estimate.values["material.viscosity"]["layers"]) / TRUTH - 1).max()
        show(f"Case 1, {name}: worst layer after {estimate.iterations} iterations", error, unit="")
        seconds[name] = estimate.seconds
    show("Case 1: Gauss-Newton, against L-BFGS-B", seconds["gauss-newton"], seconds["l-bfgs-b"])


if __name__ == "__main__":
    memory()
    speed(10)
    speed(40)
    optimizers()
