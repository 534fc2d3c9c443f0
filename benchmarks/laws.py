"""The CPU time of laws in series for each point and step, beside an earlier version's and beside plain C++.

The strains are those of a run, in the order of its points. Name some of `LAWS` to time only those.
"""

import ctypes
import logging
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager
from itertools import product

import numpy as np
import torch

import firedrake_visco as fv
from benchmarks import law_timing
from benchmarks.law_timing import LAWS, NORTON, SCALES, SPRING, TRANSIENT, measured, unknowns_of
from benchmarks.measure import EARLIER, ROOT, exported, show
from firedrake_visco.common import compiler
from firedrake_visco.models.materials.mandel import SHEAR_SCALE

STEPS = 4
ROUNDS = 5
AT_REST = 20e6
# In s. The short steps are taken whole at every point, as the plain C++ takes them. The long ones need parts.
LENGTHS = {"short": 1e4, "long": 1e7}
CELLS = {4: [32, 32], 6: [7, 7, 7]}


def steps_of_a_run(name, components, dt):
    """The strain increments, the states before them and a cotangent, in a block on a fixed base that is pressed."""
    mesh = fv.grid([100.0] * len(CELLS[components]), CELLS[components])
    law = LAWS[name]()
    sides = {"bottom": fv.Fixed(), "top": fv.NormalPressure(10e6, fv.History([0, 1e-3, 1e8], [0, 1, 1.5]))}
    model = fv.Solid(mesh, law, boundaries=sides, initial_stress=fv.InitialStress(AT_REST))
    strains = []
    times = np.r_[0, 1e-3 + dt * np.arange(STEPS + 1)]
    fv.Simulation(model, times).run(visit=lambda snapshot: strains.append(snapshot.strain * SHEAR_SCALE))
    increments = np.ascontiguousarray(np.diff(strains, axis=0)[..., :components])
    with torch.no_grad():
        at_rest = torch.zeros(increments.shape[1:], dtype=torch.float64)
        at_rest[:, :3] = -AT_REST
        states = [law.initial_state(at_rest)]
        for increment, length in zip(increments[:-1], np.diff(times), strict=False):
            states.append(law.step(torch.from_numpy(increment), states[-1], length)[1])
    cotangent = np.random.default_rng(0).normal(size=states[0].shape)
    cotangent[:, :components] /= SPRING["shear_modulus"]
    # The first step is the sudden load.
    return increments[1:], torch.stack(states[1:]).numpy(), cotangent


@contextmanager
def timer_of(tree):
    """`law_timing.timed`, in a process that has the package of that folder."""
    command = [sys.executable, "-P", law_timing.__file__]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def timed(*arguments):
            pickle.dump(arguments, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield timed


def timed_in_plain_code(name, strains, states, cotangent, dt):
    """As `law_timing.timed`."""
    _, points, components = strains.shape
    source = (ROOT / "benchmarks" / "baselines" / "plain_step.cpp").read_text()
    library = compiler.load(
        f'#pragma GCC optimize("O3")\n#define LAW {name}\n#define COMPONENTS {components}\n{source}'
    )
    law = LAWS[name]()
    named = SPRING | NORTON | (TRANSIENT if name == "Hardening" else {})
    if name == "Network":
        named["scales"] = [SCALES.change, SCALES.strain, 0.02 * SCALES.strain / (SCALES.change * SCALES.duration)]
        named |= {f"network.{key}": value.detach().numpy() for key, value in law.network.named_parameters()}
    values = np.concatenate([np.ravel(value) for value in named.values()], dtype=float)
    labels = np.repeat(list(named), [np.size(value) for value in named.values()])
    keys = [key if key in named else key.rpartition(".")[2] for key in unknowns_of(law)]
    places = np.concatenate([np.flatnonzero(labels == key) for key in keys])
    ends = np.empty((points, states.shape[-1] - components))
    tangents = np.empty((points, components, components))
    by_strain = np.empty((points, components))

    def sweep(seeds):
        gradient = np.zeros_like(values)
        for strain, state in zip(strains, states, strict=True):
            arrays = values, np.array(dt), strain, state, seeds, ends, tangents, by_strain, gradient
            library.step(ctypes.c_long(points), *(None if array is None else array.ctypes for array in arrays))
        return (ends[:, :components], tangents) if seeds is None else (by_strain, (gradient * values)[places])

    return measured(lambda: sweep(None)), measured(lambda: sweep(cotangent))


def compare(timers, arguments):
    """Print the least times of the first timer beside each other's, and how far their results differ.

    The timers take turns, so that a slow spell of the machine hits all alike.
    """
    rounds = [[timer(*arguments) for timer in timers.values()] for _ in range(ROUNDS)]
    seconds = np.min([[[mode[0] for mode in modes] for modes in turn] for turn in rounds], axis=0)
    microseconds = 1e6 * seconds / arguments[1][..., 0].size
    results = [[*tangent[1], *adjoint[1]] for tangent, adjoint in rounds[-1]]
    for number, label in list(enumerate(timers))[1:]:
        for mode, ours, other in zip(("tangent", "adjoint"), microseconds[0], microseconds[number], strict=True):
            show(f"  Against {label}, with the {mode}", ours, other, unit="µs")
        pairs = zip(results[0], results[number], strict=True)
        difference = np.max([np.abs(ours - other).max() / np.abs(other).max() for ours, other in pairs])
        show(f"  Against {label}, the results' difference over their peak", difference, unit="")


def main(names):
    with exported(EARLIER) as folder, timer_of(ROOT) as ours, timer_of(folder) as earlier:
        for name, components, (kind, dt) in product(names, CELLS, LENGTHS.items()):
            print(f"{name} in {len(CELLS[components])}D, {kind} steps")
            plain = {"plain C++": timed_in_plain_code} if kind == "short" else {}
            arguments = (name, *steps_of_a_run(name, components, dt), dt)
            compare({"ours": ours, EARLIER: earlier, **plain}, arguments)


if __name__ == "__main__":
    # The sides of the block are meant to go on carrying the initial stress.
    logging.getLogger("firedrake_visco").setLevel(logging.ERROR)
    main(sys.argv[1:] or LAWS)
