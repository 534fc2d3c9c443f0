"""The pore space's properties in each cell, in PyTorch, whichever way the user gave them."""

from collections.abc import Callable

import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.models.flow.pores import Fluid, PoreSpace
from firedrake_visco.models.inputs import Inputs


class PoreInputs:
    """Takes the permeability or conductivity, and the Biot modulus or specific storage, as parameters.

    Args:
        fluid: The one that fills the pores at rest.
        fluid_weight: Its ρ g in N/m³.
    """

    def __init__(self, inputs: Inputs, pores: PoreSpace, fluid: Fluid, fluid_weight: float) -> None:
        self._inputs = inputs
        self._pores = pores
        self._fluid = fluid
        self._fluid_weight = fluid_weight
        mesh = inputs.mesh
        key = "flow.conductivity" if pores.permeability is None else "flow.permeability"
        self._transport = inputs.in_cells(key, pores.transport)
        if pores.transport.rank and pores.transport.shape[-1] != mesh.dimension:
            raise InputError(f"{key} has {pores.transport.shape[-1]} components, but {mesh.name} is {mesh.dimension}D.")
        if pores.permeability is None:
            if fluid.viscosity is None:
                raise InputError("flow.conductivity needs a stated viscosity. Give flow.permeability instead.")
            self._viscosity = inputs.in_cells(None, fluid.viscosity)
        key = "flow.specific_storage" if pores.biot_modulus is None else "flow.biot_modulus"
        self._capacity = inputs.in_cells(key, pores.capacity)

    def permeability(self) -> Tensor:
        """(cells, dimension, dimension) in m². From a conductivity K, it is K μ / (ρ g)."""
        values = self._transport()
        rank = self._pores.transport.rank
        if rank == 0:
            values = values[:, None].expand(-1, self._inputs.mesh.dimension)
        matrices = (values + values.mT) / 2 if rank == 2 else torch.diag_embed(values)
        if self._pores.permeability is None:
            return matrices * (self._viscosity() / self._fluid_weight)[:, None, None]
        return matrices

    def storage(self) -> Tensor:
        """1 / M in each cell, in 1/Pa. From a specific storage S, it is S / (ρ g)."""
        if self._pores.biot_modulus is None:
            return self._capacity() / self._fluid_weight
        return 1 / self._capacity()

    def character(self) -> Callable[[Tensor], Tensor]:
        """From each cell's constrained modulus to the (cells, 3) properties that decide how its pressure answers."""
        in_cells = self._inputs.in_cells
        coefficient = in_cells(None, self._pores.biot_coefficient)
        compressibility = in_cells(None, self._fluid.compressibility)
        porosity = None if self._pores.porosity is None else in_cells(None, self._pores.porosity)

        def character(modulus: Tensor) -> Tensor:
            # The floor keeps the logarithms finite where the Biot coefficient is zero.
            coupling = coefficient() + 1e-30
            storage = self.storage() + coupling**2 / modulus
            if porosity is not None:
                storage = storage + porosity() * compressibility()
            return torch.stack([self.permeability()[:, -1, -1], modulus / coupling, storage], dim=1)

        return character
