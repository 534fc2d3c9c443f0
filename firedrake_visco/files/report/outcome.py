"""Everything that the files and the report are made from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from firedrake_visco.common.keys import is_weight
from firedrake_visco.common.runtime.notices import collected_warnings
from firedrake_visco.files.data.accounts import Account, accounts_of
from firedrake_visco.files.report.display import Display
from firedrake_visco.inverse.lab.oscillation import PointTest
from firedrake_visco.models.materials.files import is_savable
from firedrake_visco.models.materials.learned import Learned

if TYPE_CHECKING:
    from mpi4py.MPI import Comm
    from torch import Tensor
    from torch.nn import Module

    from firedrake_visco.files.data.geodetic.frame import Frame
    from firedrake_visco.files.data.observations import Observations
    from firedrake_visco.inverse.estimate import Estimate, Finding, Fit
    from firedrake_visco.inverse.plans.optimum import Optimum
    from firedrake_visco.models.recording.simulation import Result, Simulation
    from firedrake_visco.models.recording.storage_log import Tables


@dataclass
class Outcome:
    """The arguments of `write_results`, and what its runs have given so far.

    Attributes:
        experiments: Simulations or lab tests.
        runs: The result of each simulation that has finished, by its index among them.
        frame: Where the meshes lie on a map, if that is known.
    """

    experiments: Sequence[Simulation | PointTest]
    estimate: Estimate | None
    title: str | None
    held_out: Sequence[Fit]
    forecast: Observations | None
    truth: Mapping[str, object]
    inputs: Mapping[str, str]
    extra: Mapping[str, object]
    runs: dict[int, Result] = field(default_factory=dict)
    display: Display = field(default_factory=Display)
    futures: Mapping[str, Observations] = field(default_factory=dict)
    thresholds: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    frame: Frame | None = None
    optimum: Optimum | None = None

    @property
    def simulations(self) -> dict[int, Simulation]:
        """The experiments that have a mesh, by their index."""
        return {index: item for index, item in enumerate(self.experiments) if not isinstance(item, PointTest)}

    @property
    def comm(self) -> Comm | None:
        """None if all the experiments are lab tests."""
        return next((simulation.comm for simulation in self.simulations.values()), None)

    @property
    def findings(self) -> list[Finding]:
        """The unknowns, without a network's weights."""
        found = self.estimate._findings if self.estimate else []
        return [finding for finding in found if not is_weight(finding.variable.key)]

    @property
    def warnings(self) -> list[str]:
        """The inversion's, the plan's, the runs', and then all others that were logged; each once."""
        found = list(self.estimate.warnings) if self.estimate else []
        found += self.optimum.warnings if self.optimum else ()
        for run in self.runs.values():
            found += [text for text in run.warnings if f"Under the plan: {text}" not in found]
        found += self.estimate._notices if self.estimate else ()
        return list(dict.fromkeys(found + collected_warnings()))

    @property
    def fitted_motions(self) -> list[Fit]:
        """The estimate's fits, without the gauges' zeros."""
        return [motion.fitted for motion in self.estimate._motions] if self.estimate else []

    @property
    def held_out_motions(self) -> list[Fit]:
        """Likewise `held_out`. Only of the estimate's own are the zeros known."""
        pairs = zip(self.estimate.held_out, self.estimate._motions, strict=False) if self.estimate else ()
        motions = {id(fit): motion.later for fit, motion in pairs}
        return [motions.get(id(fit), fit) for fit in self.held_out]

    @property
    def later_stores(self) -> dict[str, Tables]:
        """The tables of a store in the forecast and in each future, if the estimate has made those."""
        named = {"forecast": self.forecast, **self.futures}
        made = self.estimate._stores if self.estimate else ()
        return {name: tables for name, future in named.items() for forecast, tables in made if forecast is future}

    @property
    def accounts(self) -> list[Account]:
        """What was understood of each file: of all that a case has read, or of those that a script's data come from."""
        found = list(getattr(self.experiments[0], "_accounts", ()))
        for fit in [*self.estimate.fits, *self.held_out] if self.estimate else ():
            known = {account.file for account in found}
            found += [account for account in accounts_of(fit.observed.source) if account.file not in known]
        return found

    @property
    def learned_laws(self) -> dict[tuple[int, str], Learned]:
        """Those of the experiments' laws that the inversion has trained."""
        findings = self.estimate._findings if self.estimate else []
        return trained_laws(self.experiments, [finding.variable.parameter for finding in findings])

    @property
    def laws_to_save(self) -> dict[tuple[int, str], Module]:
        """The learned laws, and a classical one that lab records alone were fitted with."""
        laws: Mapping[tuple[int, str], Module] = self.learned_laws
        if not laws and not self.simulations:
            laws = {(0, "material"): _laws_of(self.experiments[0])["material"]}
        return {key: law for key, law in laws.items() if is_savable(law)}

    def caption(self, text: str, index: int) -> str:
        """`text`, with the experiment's number if there are several."""
        return f"{text}, experiment {index + 1}" if len(self.experiments) > 1 else text


def trained_laws(
    experiments: Sequence[Simulation | PointTest], unknowns: Iterable[Tensor]
) -> dict[tuple[int, str], Learned]:
    """Each learned law that holds an unknown, by the index of the first experiment that uses it and its key."""
    parameters = set(unknowns)
    laws: dict[tuple[int, str], Learned] = {}
    for index, experiment in enumerate(experiments):
        for key, law in _laws_of(experiment).items():
            if isinstance(law, Learned) and not parameters.isdisjoint(law.parameters()) and law not in laws.values():
                laws[index, key] = law
    return laws


def _laws_of(experiment: Simulation | PointTest) -> dict[str, Module]:
    return {"material": experiment.material} if isinstance(experiment, PointTest) else experiment.model.laws


def relative_errors(fit: Fit) -> dict[str, float]:
    """Each quantity's `relative_error`."""
    return {quantity: relative_error(fit, rows) for quantity, rows in rows_by_quantity(fit.observed).items()}


def relative_error(fit: Fit, rows: np.ndarray) -> float:
    """‖observed − predicted‖ / ‖observed‖ over those rows, in the L2 norm; NaN if the data are all zero."""
    values = fit.observed.values[rows]
    size = float(np.linalg.norm(values))
    return float(np.linalg.norm(values - fit.predicted[rows])) / size if size else np.nan


def rows_by_quantity(observations: Observations) -> dict[str, np.ndarray]:
    """The entries of each quantity, in the order of first appearance, without sorting millions of names."""
    rows = {}
    left = np.ones(len(observations), dtype=bool)
    while left.any():
        name = str(observations.quantities[left.argmax()])
        rows[name] = np.flatnonzero(observations.quantities == name)
        left[rows[name]] = False
    return rows
