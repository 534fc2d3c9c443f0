"""Plots of what a network has learned."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from firedrake_visco.autograd import to_array
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.learned import COMPONENTS, Learned, Reach
from firedrake_visco.materials.neural import Neural, NeuralStress
from firedrake_visco.materials.paths import follow
from firedrake_visco.materials.viscoelastic import GeneralizedMaxwell, Maxwell, StandardLinearSolid
from firedrake_visco.report.figures import GREY, Picture, logarithmic, panels, picture
from firedrake_visco.report.numbers import scale_for, with_unit

CYCLE_STEPS = 80


def law_plots(law: Learned) -> Iterator[Picture]:
    """Over the range of the training."""
    if (reach := law.trained_on or law.scales) is None:
        return
    if isinstance(law, Neural):
        yield _rates(law, reach)
    elif isinstance(law, NeuralStress):
        yield _cycle(copy.deepcopy(law).cpu(), reach)


def _rates(law: Neural, reach: Reach) -> Picture:
    components = COMPONENTS[law.dimension or 1]
    # Each has a von Mises stress of one. A law that is not isotropic is shown for several, and for both signs.
    loads = {"xy": _shear(components, np.sqrt(2)) / np.sqrt(3)}
    if law.dimension == 2:
        # In plane strain, creep takes the stress out of the plane to the mean of those in it.
        loads |= {"xx": np.array([2, 0, 1, 0]) / np.sqrt(3), "yy": np.array([0, 2, 1, 0]) / np.sqrt(3)}
    elif law.dimension == 3:
        loads |= dict(zip(("xx", "yy", "zz"), np.eye(6), strict=False))
    von_mises = np.linspace(-reach.von_mises if law.dimension else 0, reach.von_mises, 201)
    stress = torch.from_numpy(von_mises[:, None, None] * np.array(list(loads.values()))).flatten(0, 1)
    with torch.no_grad():
        factors = to_array(law.rate_factors(stress.to(law.network.bypass.device))).reshape(201, len(loads), -1)
    if isinstance(law.classical, GeneralizedMaxwell | StandardLinearSolid):
        factors = factors[..., 1:]  # the first is the lasting spring's, which never relaxes
    viscosities = _viscosities(law.classical)
    curves = [("Rate over the classical law's", "", factors)]
    if viscosities is not None:
        curves.append(("Effective viscosity", "Pa*s", viscosities / factors))
    figure, axes = panels(len(curves), height=3)
    across = scale_for(von_mises, "Pa")
    for plot, (name, unit, values) in zip(axes, curves, strict=True):
        scale = scale_for(values, unit)
        lines = plot.plot(von_mises / across.size, values.reshape(len(values), -1) / scale.size)
        if values.max() > 20 * values.min():
            logarithmic(plot.yaxis)
        plot.set(xlabel=across.label("Von Mises stress" + ", signed" * bool(law.dimension)), ylabel=scale.label(name))
    axes[0].axhline(1, color=GREY, linewidth=0.8)
    if len(lines) > 1:
        branches = [f"Branch {number + 1}" * (factors.shape[2] > 1) for number in range(factors.shape[2])]
        names = [f"{branch} {load * (len(loads) > 1)}".strip() for load in loads for branch in branches]
        axes[-1].legend(lines, names)
    way = "in simple shear" if len(loads) == 1 else "under a load in one direction, which it may never have met"
    return picture(figure, f"How fast the law relaxes {way}, up to the largest stress of its training")


def _viscosities(classical: Any) -> np.ndarray | None:
    """Of the relaxing branches, if each has one of its own that is the same everywhere."""
    if not isinstance(classical, Maxwell | StandardLinearSolid | GeneralizedMaxwell):
        return None
    found: Any = [branch.viscosity for branch in getattr(classical, "branches", [classical])]
    return None if any(item.ndim or item.isinf() for item in found) else np.array([item.item() for item in found])


def _cycle(law: NeuralStress, reach: Reach) -> Picture:
    components = COMPONENTS[law.dimension or 1]
    step = law.training_step or 1.0
    # Mandel shear strain is the engineering one over the root of two, and Mandel stress that much larger.
    mandel = 1 if components == 1 else np.sqrt(2)
    steps = np.arange(2 * CYCLE_STEPS + 1)
    strain = 0.5 * mandel * reach.strain * np.sin(2 * np.pi * steps / CYCLE_STEPS)
    direction = _shear(components, 1 / mandel)
    entries = {name: torch.zeros(1, dtype=torch.long) for name, value in law.named_parameters() if value.ndim == 3}
    with torch.no_grad():
        lengths = torch.full((len(steps),), step)
        path = torch.from_numpy(np.outer(strain, direction))
        stress = to_array(follow(PointLaw(law, components, 1, entries), lengths, path, "stress")) @ direction
    figure, (loop, curve) = panels(2, height=3)
    time = scale_for(steps * step, "s")
    across = scale_for(strain, "strain")
    up = scale_for(stress, "Pa")
    loop.plot(strain / across.size, stress / up.size)
    loop.set(xlabel=across.label("Shear strain"), ylabel=up.label("Shear stress"))
    curve.plot(steps * step / time.size, stress / up.size)
    curve.set(xlabel=time.label("Time"), ylabel=up.label("Shear stress"))
    return picture(
        figure,
        f"The response to two sine cycles of shear with a period of {with_unit(CYCLE_STEPS * step, 's')}, "
        "at half the largest strain of the training",
    )


def _shear(components: int, size: float) -> np.ndarray:
    """The xy component with that `size`; in a lab record, the only one."""
    return np.ones(1) if components == 1 else size * np.eye(components)[3]
