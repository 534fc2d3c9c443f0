"""Case 2 beside a SciPy solver of its own, and the cost of a gradient in cases 2 and 6."""

import firedrake_visco as fv
from benchmarks.baselines import grid_solver
from benchmarks.measure import EXAMPLES, fastest, show
from firedrake_visco.cases.checking import evaluations


def compare(name, rounds, *baseline):
    observations = fv.Case(EXAMPLES / f"{name}_inverse.toml").observations()
    problem = fv.InverseProblem(fv.Case(EXAMPLES / f"{name}_forward.toml").simulations, observations, ["material"])
    forward, gradient, *theirs = fastest(*evaluations(problem), *baseline, rounds=rounds)
    show(f"Case {name[-1]}: forward run{', against SciPy' if theirs else ''}", forward, *theirs)
    show(f"Case {name[-1]}: loss and gradient, against the forward run", gradient, forward)


if __name__ == "__main__":
    grid = grid_solver.Grid(30, 15, 1 / 15)
    stiffness = grid_solver.elasticity(0.35 / 0.3 / 1.35, 1 / 2.7)
    sides = grid.node[:, [0, -1]].ravel()
    relaxation = grid_solver.relaxation(1.0, 0.0, 1.0)
    compare("case2", 20, lambda: grid_solver.reservoir(grid, 50, stiffness, relaxation, 500 * grid.h**2, sides))
    compare("case6", 2)
