"""Holds compiled equations against PyTorch's own results, so that no fault of the tracing gives a wrong number."""

import ctypes
import logging
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.common.autograd import to_array
from firedrake_visco.errors import InputError

logger = logging.getLogger("firedrake_visco")

# The sizes of the trials: a strain, and a stress in Pa.
TRIALS = ((1e-6, 0), (1e-5, 1e5), (1e-4, 1e6), (3e-4, 0), (1e-3, 1e7), (3e-3, 0), (1e-2, 1e8), (0.3, 0))
# Far above the round-off of a rate that uses single precision.
TOLERANCE = 1e-4
# In Pa. A spring that stiffens can take a trial so far that the stress's deviator is all round-off.
MAX_STRESS = 1e12

# C++ that gives the results of `prepare` and then those of the other traced functions, end to end.
EXPORT = """
extern "C" void evaluate(const double *numbers, double *results) {{
    const std::vector<Real> inputs(numbers, numbers + INPUTS);
    std::array<Real, {unknowns}> y;
    std::copy_n(numbers + INPUTS, y.size(), y.begin());
    std::vector<Real> prepared(PREPARED + CONSTANTS);
    prepare.code(nullptr, inputs.data(), prepared.data(), 0, {{}}, nullptr, {{}});
    for (int i = 0; i < PREPARED; i++) *results++ = prepared[i].lanes[0];
    const Constants constants = {{prepared.data() + PREPARED}};
    {calls}
}}
"""
CALL = "for (const Real &number : {}(constants, y)) *results++ = number.lanes[0];"


def compare_with_pytorch(
    library: ctypes.CDLL,
    evaluate: Callable[..., dict[str, Tensor]],
    sizes: tuple[int, int, int],
    values: dict[str, Tensor],
    label: str,
) -> None:
    """Refuse a `library` whose equations differ from those that it was traced from.

    Args:
        library: It has the function of `EXPORT`.
        evaluate: The equations, from the `values`, the strain increment, the state, dt and y. "prepare" comes first.
        sizes: Those of a stress, of the state, and of y.
        values: The law's parameters and buffers at one point.
        label: What messages call the equations.
    """
    flat = [to_array(value).ravel() for value in values.values()]

    def own_results(trial: list[np.ndarray]) -> dict[str, np.ndarray]:
        tensors = [torch.tensor(array[None]) for array in trial]
        results = evaluate({name: value.detach().clone() for name, value in values.items()}, *tensors)
        return {name: to_array(result).ravel() for name, result in results.items()}

    for trial in _trials(*sizes):
        try:
            results = own_results(trial)
        except RuntimeError as error:
            logger.warning(f"PyTorch itself cannot run the equations of {label}, so they go unchecked: {error}")
            return
        if "stress" in results and not np.abs(results["stress"]).max() < MAX_STRESS:
            continue
        numbers = np.concatenate([*trial[:-1], *flat, trial[-1]], dtype=float)
        lengths = [len(result) for result in results.values()]
        found = np.empty(sum(lengths))
        library.evaluate(numbers.ctypes, found.ctypes)
        for (name, own), compiled in zip(results.items(), np.split(found, np.cumsum(lengths)[:-1]), strict=True):
            # A trial may overflow a law that was made for other stresses.
            if not np.isfinite(own).all() or _agree(compiled, own, TOLERANCE):
                continue
            # Or round-off may decide it, as it decides the pressure in clay that is all but unstressed.
            nudged = [own_results([(1 + count * 1e-14) * array for array in trial])[name] for count in range(5)]
            if not np.array_equal(nudged[0], own) or all(_agree(item, own, TOLERANCE / 100) for item in nudged):
                raise InputError(
                    f"The compiled {name} of {label} differs from what PyTorch computes. Write it with plain "
                    "arithmetic on float64 tensors, and let it depend on its arguments and properties alone."
                )


def _agree(found: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(found - expected).max() <= tolerance * np.abs(expected).max() + 1e-200)


def _trials(components: int, state_size: int, unknowns: int) -> Iterator[list[np.ndarray]]:
    """The strain increment, the state, dt and y of each."""
    random = np.random.default_rng(0)
    for strain, stress in TRIALS:
        increment = strain * random.normal(size=components)
        yield [increment, stress * random.normal(size=state_size), np.ones(1), strain * random.normal(size=unknowns)]
