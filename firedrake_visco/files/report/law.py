"""Plots of what a network has learned."""

import copy
from collections.abc import Iterator

import numpy as np
import torch

from firedrake_visco.common.autograd import to_array
from firedrake_visco.files.report.figures import COLORS, GREY, Picture, logarithmic, panels, picture
from firedrake_visco.files.report.numbers import scale_for, with_unit
from firedrake_visco.inverse.band import obstacle_to_band
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.learned import COMPONENTS, Learned, TrainingRange
from firedrake_visco.models.materials.mandel import SHEAR_SCALE
from firedrake_visco.models.materials.neural import Neural, NeuralStress
from firedrake_visco.models.materials.paths import follow
from firedrake_visco.models.materials.series.neural import NeuralCreep
from firedrake_visco.models.materials.viscoelastic import GeneralizedMaxwell, StandardLinearSolid

CYCLE_STEPS = 80
CURVE_POINTS = 201


def law_plots(law: Learned) -> Iterator[Picture]:
    """Over the range of the training."""
    trained_range = law.trained_on or law.scales
    if trained_range is None:
        return
    if isinstance(law, Neural):
        yield _rates(law, trained_range)
    elif isinstance(law, NeuralStress):
        yield _cycle(copy.deepcopy(law).cpu(), trained_range)
    elif isinstance(law, NeuralCreep) and all(parameter.ndim == 0 for parameter in law.classical.parameters()):
        yield _creep(copy.deepcopy(law).cpu(), trained_range)


def fluidity_plots(law: Learned, estimate: Estimate) -> Iterator[Picture]:
    """A panel for each direction of load. They go beyond the training, to show where it ends."""
    trained_range = law.trained_on
    if trained_range is None or obstacle_to_band(law):
        return
    loads = _unit_loads(law.dimension)
    von_mises = 1.25 * trained_range.von_mises * np.linspace(-1 if law.dimension else 0.005, 1, CURVE_POINTS - 1)
    stress_scale = scale_for(von_mises, "Pa")
    places = von_mises / stress_scale.size
    figure, axes = panels(len(loads), height=3)
    for plot, (name, load) in zip(axes, loads.items(), strict=True):
        tensor = np.eye(6)[3] * load[0] if len(load) == 1 else np.pad(load, (0, 6 - len(load))) / SHEAR_SCALE
        band = estimate._band(law, np.outer(von_mises, tensor))
        plot.plot(places, band.values, color=COLORS[0])
        plot.fill_between(places, band.low, band.high, color=COLORS[0], alpha=0.25, linewidth=0)
        upright = plot.get_xaxis_transform()
        plot.fill_between(places, 0, 1, where=~band.is_informed, color=GREY, alpha=0.2, linewidth=0, transform=upright)
        logarithmic(plot.yaxis)
        plot.set_ylim(band.values.min() / 2, band.values.max() * 2)
        load_name = f", along {name}" if law.dimension else ""
        plot.set(xlabel=stress_scale.label(f"Von Mises stress{load_name}"), ylabel="Fluidity (1/(Pa s))")
    band_name = ", with its 95 % band" if estimate.has_uncertainty else ""
    caption = f"The fluidity of rock that has just been loaded{band_name}. Where it is grey, the data say nothing"
    if law.dimension:
        caption += ". The law is not isotropic, and may never have met a load in one direction alone"
    yield picture(figure, caption)


def _creep(law: NeuralCreep, trained_range: TrainingRange) -> Picture:
    """Creep tests in simple shear, beside those of the classical part."""
    times = trained_range.duration * np.geomspace(1e-4, 1, CYCLE_STEPS)
    lengths = torch.from_numpy(np.diff(times, prepend=0))
    size, unit = scale_for(times, "s")
    figure, (plot,) = panels(1, height=3)
    for share, color in zip((0.2, 0.35, 0.5), COLORS, strict=False):
        load = torch.full((len(times), 1), share * trained_range.change, dtype=torch.float64)
        learned, classical = (follow(PointLaw(item, 1, 1), lengths, load, "strain") for item in (law, law.classical))
        plot.plot(times / size, 100 * learned, color=color, label=with_unit(float(load[0]), "Pa"))
        plot.plot(times / size, 100 * classical, color=color, linestyle="--", linewidth=1)
    logarithmic(plot.xaxis)
    logarithmic(plot.yaxis)
    plot.set(xlabel=f"Time ({unit})", ylabel="Shear strain (%)")
    plot.legend()
    return picture(figure, "Creep under three held shear stresses. Dashed is the law without its network")


def _unit_loads(dimension: int | None) -> dict[str, np.ndarray]:
    """Mandel stresses with a von Mises stress of one. An isotropic law, which has no `dimension`, needs only shear."""
    components = COMPONENTS[dimension or 1]
    loads = {"xy": _shear(components, np.sqrt(2)) / np.sqrt(3)}
    if dimension == 2:
        # In plane strain, creep takes the stress out of the plane to the mean of those in it.
        loads["xx"] = np.array([2, 0, 1, 0]) / np.sqrt(3)
        loads["yy"] = np.array([0, 2, 1, 0]) / np.sqrt(3)
    elif dimension == 3:
        loads |= dict(zip(("xx", "yy", "zz"), np.eye(6)[:3], strict=True))
    return loads


def _rates(law: Neural, trained_range: TrainingRange) -> Picture:
    loads = _unit_loads(law.dimension)
    # A law that is not isotropic may differ between the two signs of a load.
    is_signed = bool(law.dimension)
    largest = trained_range.von_mises
    von_mises = np.linspace(-largest if is_signed else 0, largest, CURVE_POINTS)
    # (points × loads, components)
    stress = torch.from_numpy(von_mises[:, None, None] * np.array(list(loads.values()))).flatten(0, 1)
    with torch.no_grad():
        factors = to_array(law.rate_factors(stress))
    # (points, loads, branches)
    factors = factors.reshape(CURVE_POINTS, len(loads), -1)
    if isinstance(law.classical, GeneralizedMaxwell | StandardLinearSolid):
        factors = factors[..., 1:]  # the first is the lasting spring's, which never relaxes
    figure, (plot,) = panels(1, height=3)
    scale = scale_for(von_mises, "Pa")
    lines = plot.plot(von_mises / scale.size, factors.reshape(len(factors), -1))
    if factors.max() > 20 * factors.min():
        logarithmic(plot.yaxis)
    plot.set(xlabel=scale.label("Von Mises stress, signed" if is_signed else "Von Mises stress"))
    plot.set(ylabel="Rate over the classical law's")
    plot.axhline(1, color=GREY, linewidth=0.8)
    if len(lines) > 1:
        plot.legend(lines, _curve_names(list(loads), branches=factors.shape[2]))
    way = "in simple shear" if len(loads) == 1 else "under a load in one direction, which it may never have met"
    return picture(figure, f"How fast the law relaxes {way}, up to the largest stress of its training")


def _curve_names(loads: list[str], branches: int) -> list[str]:
    """For each load and each branch, what tells its curve from the others."""
    names = []
    for load in loads:
        for number in range(1, branches + 1):
            words = []
            if branches > 1:
                words.append(f"Branch {number}")
            if len(loads) > 1:
                words.append(load)
            names.append(" ".join(words))
    return names


def _cycle(law: NeuralStress, trained_range: TrainingRange) -> Picture:
    components = COMPONENTS[law.dimension or 1]
    step = law.training_step or 1.0
    # Mandel shear strain is the engineering one over the root of two, and Mandel stress that much larger.
    mandel = 1 if components == 1 else np.sqrt(2)
    steps = np.arange(2 * CYCLE_STEPS + 1)
    strain = 0.5 * mandel * trained_range.strain * np.sin(2 * np.pi * steps / CYCLE_STEPS)
    direction = _shear(components, 1 / mandel)
    # Where the stiffness varies in space, the first one is shown.
    entries = {name: torch.zeros(1, dtype=torch.long) for name, value in law.named_parameters() if value.ndim == 3}
    with torch.no_grad():
        lengths = torch.full((len(steps),), step)
        path = torch.from_numpy(np.outer(strain, direction))
        stress = to_array(follow(PointLaw(law, components, 1, entries), lengths, path, "stress")) @ direction
    figure, (loop, curve) = panels(2, height=3)
    time = scale_for(steps * step, "s")
    strain_scale = scale_for(strain, "strain")
    stress_scale = scale_for(stress, "Pa")
    loop.plot(strain / strain_scale.size, stress / stress_scale.size)
    loop.set(xlabel=strain_scale.label("Shear strain"), ylabel=stress_scale.label("Shear stress"))
    curve.plot(steps * step / time.size, stress / stress_scale.size)
    curve.set(xlabel=time.label("Time"), ylabel=stress_scale.label("Shear stress"))
    return picture(
        figure,
        f"The response to two sine cycles of shear with a period of {with_unit(CYCLE_STEPS * step, 's')}, "
        "at half the largest strain of the training",
    )


def _shear(components: int, size: float) -> np.ndarray:
    """The xy component with that `size`; in a lab record, the only one."""
    return np.ones(1) if components == 1 else size * np.eye(components)[3]
