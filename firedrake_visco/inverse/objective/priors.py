"""What is believed of the unknowns before the data: closeness to the guess, smoothness, or few edges.

All of them act on the scaled unknowns, so for a positive property on its logarithm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg

from firedrake_visco.errors import InputError

if TYPE_CHECKING:
    from firedrake_visco.models.geometry.neighbours import Graph

# An unknown with no prior is taken to lie within about e**3 of its guess, where some prior must be assumed.
LOOSE_DEVIATION = 3.0


@dataclass(frozen=True)
class Prior:
    """Each value lies near its guess: the penalty is Σ (x / spread)² / 2.

    x are the scaled unknowns, which are zero at the guess. For a positive value, x = ln(value / guess).

    Args:
        spread: The standard deviation of x. For a positive value, 0.1 is about 10 %. Without one, the smallest that
            explains the data to within their noise is chosen.

    Example:
        Data with a metre of noise say nothing here, so the prior's 10 % remain:

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> unknown = fv.Unknown("material.viscosity", prior=fv.Prior(0.1))
        >>> estimate = fv.InverseProblem(simulation, simulation.run().sensors, [unknown], fv.Noise(1.0)).solve()
        >>> round(estimate.standard_deviations["material.viscosity"] / 1e18, 3)
        0.1
    """

    spread: float | None = None
    # The penalty falls with this power of the spread.
    power: ClassVar[int] = 2

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"A prior's {name} must be positive, but is {value:g}.")

    def terms(self, size: int, graph: Callable[[], "Graph"]) -> tuple[scipy.sparse.sparray, np.ndarray]:
        """The penalty's (rows, size) matrix and its (rows,) corners, at a spread of one. `graph()` gives the cells."""
        return scipy.sparse.eye_array(size), np.full(size, np.inf)


@dataclass(frozen=True)
class Smoothness(Prior):
    """A Matérn field about the guess: (1 - Δ / κ²) x is white noise (Lindgren, Rue and Lindström, 2011).

    x are the scaled unknowns, which are zero at the guess. For a positive value, x = ln(value / guess). The unknown
    needs one number for each layer or cell, all of them free. Refining the mesh does not change the prior's meaning.

    Args:
        spread: The standard deviation of x. For a positive value, 0.1 is about 10 %. Without one, the smallest that
            explains the data to within their noise is chosen.
        length: The correlation length in m, √(8 ν) / κ with ν = 2 - dimension / 2. By default a fifth of the mesh.

    Example:
        The top's motion hardly tells the layers apart, so the prior keeps them alike:

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=fv.Layers([1e18] * 4))
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> observed = simulation.run().sensors
        >>> rock.viscosity.data *= 2
        >>> unknown = fv.Unknown("material.viscosity", prior=fv.Smoothness(spread=1.0, length=50.0))
        >>> estimate = fv.InverseProblem(simulation, observed, [unknown], fv.Noise(1e-6)).solve()
        >>> np.round(np.array(estimate.values["material.viscosity"]["layers"]) / 1e18, 2)
        array([1., 1., 1., 1.])
    """

    length: float | None = None

    def terms(self, size: int, graph: Callable[[], "Graph"]) -> tuple[scipy.sparse.sparray, np.ndarray]:
        """The root of the precision, (1 - Δ / κ²), scaled for a variance of one far from the boundary."""
        differences, areas, distances, volumes, dimension = graph()
        length = self.length or volumes.sum() ** (1 / dimension) / 5
        smoothness = 2 - dimension / 2
        kappa = np.sqrt(8 * smoothness) / length
        # What the field would have under unit white noise: κ^d Γ(ν) / (4 π)^(d / 2).
        variance = kappa**dimension * math.gamma(smoothness) / (4 * np.pi) ** (dimension / 2)
        laplacian = differences.T @ scipy.sparse.diags_array(areas / distances) @ differences
        operator = scipy.sparse.diags_array(volumes) + laplacian / kappa**2
        return scipy.sparse.diags_array(np.sqrt(variance / volumes)) @ operator, np.full(size, np.inf)


@dataclass(frozen=True)
class TotalVariation(Prior):
    """Few and sharp edges: the penalty grows with ∫ |∇x| / spread (Rudin, Osher and Fatemi, 1992).

    x are the scaled unknowns, which are zero at the guess. For a positive value, x = ln(value / guess). The unknown
    needs one number for each layer or cell, all of them free. Refining the mesh does not change the prior's meaning.

    Args:
        spread: The jump of x across the whole mesh that costs as much as one standard deviation. For a positive value,
            0.1 is about 10 %. Without one, the smallest that explains the data to within their noise is chosen.

    Example:
        The top's motion hardly tells the layers apart, so the prior keeps them alike:

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=fv.Layers([1e18] * 4))
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> observed = simulation.run().sensors
        >>> rock.viscosity.data *= 2
        >>> unknown = fv.Unknown("material.viscosity", prior=fv.TotalVariation(spread=1.0))
        >>> estimate = fv.InverseProblem(simulation, observed, [unknown], fv.Noise(1e-6)).solve()
        >>> np.round(np.array(estimate.values["material.viscosity"]["layers"]) / 1e18, 2)
        array([1., 1., 1., 1.])
    """

    power: ClassVar[int] = 1

    def terms(self, size: int, graph: Callable[[], "Graph"]) -> tuple[scipy.sparse.sparray, np.ndarray]:
        """The area of each face times its jump, rounded off below a slope of 0.3 across the mesh."""
        differences, areas, distances, volumes, dimension = graph()
        extent = volumes.sum() ** (1 / dimension)
        rounding = 0.3 * distances / extent
        weights = np.sqrt(areas / extent ** (dimension - 1) / rounding)
        # Jumps say nothing of the level, which is tied loosely to the guess.
        level = scipy.sparse.diags_array(np.sqrt(volumes / volumes.sum()) / LOOSE_DEVIATION)
        matrix = scipy.sparse.vstack([scipy.sparse.diags_array(weights) @ differences, level])
        return matrix, np.concatenate([weights * rounding, np.full(size, np.inf)])


@dataclass(frozen=True)
class Fitted(Prior):
    """The uncertainty that `fit_record` found for a law's values, with their correlations, about the guess.

    A law keeps it in its file. Given to a whole law, this frees just the values that were fitted.

    Args:
        spread: A factor on the fit's standard deviations. Raise it for how far a sample may differ from the site.

    Example:
        A site whose data say nothing leaves the lab's deviation, here doubled:

        >>> times = np.linspace(0, 1e9, 41)
        >>> stress = 1e6 * (1 - np.exp(-times / 2.5e8)) + 1e4 * np.random.default_rng(0).normal(size=41)
        >>> lab = fv.fit_record(fv.Record(times, strain=1e-12 * times, stress=stress), "maxwell")
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), lab.material, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> unknown = fv.Unknown(lab.material, prior=fv.Fitted(2.0))
        >>> site = fv.InverseProblem(simulation, simulation.run().sensors, [unknown], fv.Noise(1.0)).solve()
        >>> key = "material.viscosity"
        >>> round(site.standard_deviations[key] / lab.estimate.standard_deviations[key], 3)
        2.0
    """

    spread: float | None = 1.0


class WeightPrior(Prior):
    """That of a network's weights, about their values before the training. The evidence chooses its spread."""


class Precision:
    """The inverse covariance that a penalty's `matrix` stands for, with a loose prior where it has none.

    Attributes:
        root: R, sparse, as (rows, unknowns).
        matrix: The precision Rᵀ R.
        solve: Applies its inverse, the prior's covariance.
    """

    def __init__(self, matrix: scipy.sparse.sparray) -> None:
        without_prior = np.flatnonzero(abs(matrix).sum(axis=0) == 0)
        loose = scipy.sparse.eye_array(matrix.shape[1], format="csr")[without_prior] / LOOSE_DEVIATION
        self.root = scipy.sparse.vstack([matrix, loose], format="csr")
        self.matrix = (self.root.T @ self.root).tocsc()
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self.solve = scipy.sparse.linalg.splu(self.matrix, **settings).solve

    def samples(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws from the prior, as (unknowns, count): (Rᵀ R)⁻¹ Rᵀ times white noise."""
        return self.solve(self.root.T @ random.standard_normal((self.root.shape[0], count)))

    def mixed_root(self, random: np.random.Generator) -> np.ndarray:
        """F with F Fᵀ the covariance, as (unknowns, rows). A random rotation makes its columns as good as draws."""
        count = self.root.shape[0]
        signed = self.root.T.toarray() * random.choice([-1.0, 1.0], count)
        return self.solve(scipy.fft.dct(signed, norm="ortho")[:, random.permutation(count)])
