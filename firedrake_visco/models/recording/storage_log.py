"""What a permit asks of a store through time: where the injected fluid is, and how far the rock is from failing."""

from collections.abc import Mapping

import numpy as np
import ufl

from firedrake_visco.common.history import Interval
from firedrake_visco.models.flow.two_fluids import TwoFluids
from firedrake_visco.models.recording.plume import Plume
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.loop import TimeLevel
from tsfc_kernels import Kernel

Tables = dict[str, dict[str, np.ndarray]]


class StorageGauges:
    """Reads a model of two fluids. Masses come from its residual's own terms, so their sum is a true check.

    Attributes:
        columns: Those of each table that the model has, after the time.
        is_compressible: Whether either fluid is.
    """

    def __init__(self, stresses: Stresses, flow: TwoFluids) -> None:
        self._stresses = stresses
        self._flow = flow
        self._model = model = flow.model
        self._rows = [name for name in ("saturation", "dissolved") if name in model.fields]
        self._is_free = np.ones(len(flow.heights)) if flow.held_cells is None else 1.0 - flow.held_cells
        self._plume = Plume(model.mesh)
        self.columns = dict(self._plume.columns)
        self.is_compressible = any(fluid.is_compressible for fluid in flow.fluids.values())
        injected, resident = flow.phases
        self._density = injected.reference_density * model.mesh.thickness
        if stresses.limit is not None and model.prestress is not None:
            self.columns["margins"] = list(model.mesh.regions) or ["rock"]
        if not self._density:
            return
        self.columns["inventory"] = ["injected", "free", "trapped", "dissolved", "left"]
        end = model.end
        greatest = end.get("greatest_saturation")
        most = injected.relative_permeability.trapped(greatest, resident.relative_permeability)
        dissolved = flow.makeup(resident, end).get(injected, 0) * flow.content(resident, end)
        self._state = flow.in_cells(ufl.as_vector([flow.content(injected, end), most, dissolved]))
        within = ("storage", "darcy", "stabilization", "solubility")
        self._supplies = [
            Kernel(form)
            for name, form in model.terms.items()
            if name not in within and not form.base_form_operators() and model.is_tested("saturation", form)
        ]
        between = [model.terms[name] for name in ("darcy", "stabilization") if name in model.terms]
        self._between = None if flow.held_cells is None else Kernel(sum(between))

    def exchanged(self, interval: Interval, increment: np.ndarray, history: np.ndarray) -> np.ndarray:
        """The masses that a step's rates bring in and take out."""
        if not self._density:
            return np.zeros(2)
        self._stresses.loop.step.inputs.enter(interval)
        self._model.place(increment, history)
        gains = [self._of_injected(kernel) * self._is_free for kernel in self._supplies]
        if self._between:
            # What enters a region whose pressure is prescribed has left.
            gains.append(-self._of_injected(self._between) * (1 - self._is_free))
        own = np.array([np.maximum(gains, 0).sum(), -np.minimum(gains, 0).sum()])
        return self._density * self._model.mesh.comm.allreduce(own)

    def read(self, level: TimeLevel, exchanged: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of each table at a level, with the masses that have been `exchanged` so far."""
        model = self._model
        mesh = model.mesh
        saturation = level.state.history[0][model.slices["saturation"]]
        rows = self._plume.read(saturation)
        if self._density:
            self._stresses.loop.step.inputs.enter(level.interval or self._stresses.loop.intervals[0])
            model.place(None, level.state.history)
            whole, most, dissolved = self._state().T
            trapped = whole * np.divide(most, saturation, out=np.ones_like(most), where=saturation > most)
            own = np.array([whole - trapped, trapped, dissolved]) @ (self._is_free * self._flow.faces.volumes)
            rows["inventory"] = np.array([[exchanged[0], *(self._density * mesh.comm.allreduce(own)), exchanged[1]]])
        if "margins" in self.columns:
            assert self._stresses.limit is not None
            margins = self._stresses.limit.margin(model.gauss().cell_means(self._stresses.terzaghi(level)))
            masks = [mask[mesh.cell_numbers] for mask in mesh.regions.values()] or [...]
            least = [margins[mask].min(initial=np.inf) for mask in masks]
            rows["margins"] = np.min(mesh.comm.allgather(least), axis=0, keepdims=True)
        return rows

    def _of_injected(self, kernel: Kernel) -> np.ndarray:
        residual = kernel()
        return np.sum([residual[self._model.slices[name]] for name in self._rows], axis=0)


class StorageLog:
    """The tables of one run."""

    def __init__(self, gauges: StorageGauges | None) -> None:
        self._gauges = gauges
        self._rows: dict[str, list[np.ndarray]] = {name: [] for name in (gauges.columns if gauges else ())}
        # What has been injected and what has left: so far, and in the last step.
        self._exchanged = np.zeros((2, 2))

    def add(self, level: TimeLevel, time: float | None) -> None:
        """Follow the steps that led to a level. With its `time`, the tables get rows for it."""
        if self._gauges is None:
            return
        for record in level.steps:
            last = self._gauges.exchanged(record.interval, record.increment, record.start.history)
            last += record.interval.memory * self._exchanged[1]
            self._exchanged = np.array([self._exchanged[0] + last, last])
        for name, rows in self._gauges.read(level, self._exchanged[0]).items() if time is not None else ():
            self._rows[name].append(np.column_stack([np.full(len(rows), time), rows]))

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        if self._gauges is None:
            return {}
        return {f"storage_{name}": np.vstack(rows) for name, rows in self._rows.items()} | {
            "exchanged": self._exchanged
        }

    def had_other_equations(self, arrays: Mapping[str, np.ndarray]) -> bool:
        """Whether a checkpoint is from before these tables, when densities followed only the change of pressure."""
        return self._gauges is not None and self._gauges.is_compressible and "exchanged" not in arrays

    def take_up(self, arrays: Mapping[str, np.ndarray]) -> None:
        """The reverse. A checkpoint from before these tables existed leaves the run without them."""
        if "exchanged" not in arrays or any(f"storage_{name}" not in arrays for name in self._rows):
            self._gauges = None
        else:
            self._rows = {name: [arrays[f"storage_{name}"]] for name in self._rows}
            self._exchanged = arrays["exchanged"]

    def tables(self) -> Tables:
        """Each table's columns by name."""
        if self._gauges is None:
            return {}
        columns = self._gauges.columns
        return {
            name: dict(zip(["time", *columns[name]], np.vstack(self._rows[name]).T, strict=True)) for name in columns
        }
