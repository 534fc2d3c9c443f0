"""The command that plans: the checks before the fit, the search after it, and the plan's files."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from firedrake_visco.cases.case import Case
from firedrake_visco.cases.plan_file import laws_in_files, write_plan_case
from firedrake_visco.cli.failures import print_once, world
from firedrake_visco.cli.summary import plan_summary
from firedrake_visco.common.runtime.interrupts import Interrupted
from firedrake_visco.files.report import contents
from firedrake_visco.files.report.display import display_for
from firedrake_visco.files.report.folder import Folder
from firedrake_visco.files.report.results import write_results
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED
from firedrake_visco.inverse.plans.optimum import Optimum

if TYPE_CHECKING:
    from collections.abc import Sequence

    from firedrake_visco.inverse.estimate import Estimate


class Planning:
    """A case's plan with its folder. Whatever can be refused is refused here, before the fit.

    Args:
        fitted_keys: Those of the unknowns that the fit will find.

    Attributes:
        files: The names of those that it adds to the folder.
        optimum: What `search` has found.
    """

    def __init__(self, case: Case, folder: Folder, fitted_keys: Sequence[str] = ()) -> None:
        self._case = case
        self._folder = folder
        self._fitted_keys = fitted_keys
        case._check_plan(fitted_keys)
        self.files = [contents.PLAN, *map(contents.plan_law_file, laws_in_files(case._planned.table, fitted_keys))]
        self.optimum: Optimum | None = None

    def search(self, estimate: Estimate | None) -> None:
        """Find the plan."""
        self.optimum = self._case.optimize(estimate, progress=True)

    def write(self) -> None:
        """Write the plan as a case, once the folder has been cleared of earlier results."""
        if self.optimum is not None:
            self.optimum.warnings += write_plan_case(self._case, self.optimum, self._fitted_keys, self._folder.path)

    def conclude(self) -> None:
        """Print the plan. An interrupted search ends the command as such."""
        if self.optimum is None:
            return
        dated = display_for(self._case._planned.settings.time.start, None, {})
        print_once(plan_summary(self.optimum, self._folder.path, replace(dated, units=self._case._units([0]))))
        if self.optimum.reason == INTERRUPTED:
            raise Interrupted("Interrupted. The best plan so far that is within the limits is written.")

    def run_without_fit(self) -> None:
        """Search, and write the plan with its run."""
        case = self._case
        presentation = case._presentation([0])
        names = contents.files_of_run(case._planned_simulation, has_maps=presentation.get("crs") is not None)
        self._folder.reserve(world(), [*names, *self.files])
        self.search(None)
        assert self.optimum is not None
        self._folder.remove_earlier(world())
        self.write()
        write_results(self.optimum.simulation, self._folder, optimum=self.optimum, **presentation)
        self.conclude()
