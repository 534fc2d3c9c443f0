"""Laws as safetensors files: numbers and a description, with nothing in them that can run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from firedrake_visco.autograd import to_array
from firedrake_visco.errors import InputError
from firedrake_visco.materials.catalog import CLASSICAL, classical_law
from firedrake_visco.materials.learned import Learned, Reach
from firedrake_visco.materials.neural import Neural, NeuralStress
from firedrake_visco.materials.properties import Property, from_plain
from firedrake_visco.storage import Container, FilePath, write_whole

CONTAINER = Container("law", 1, "Copy or train it again.")
MAX_BYTES = 2**27


def save_law(law: torch.nn.Module, path: FilePath) -> None:
    """Write a built-in law, trained or classical. The file appears whole or not at all."""
    description: dict[str, Any] = {"classical": _describe(law.classical if isinstance(law, Learned) else law)}
    weights = {}
    if isinstance(law, Learned):
        weights = {name: to_array(value) for name, value in law.network.named_parameters()}
        description["learned"] = {
            "kind": "neural-stress" if isinstance(law, NeuralStress) else "neural",
            **{name: getattr(law, name) for name in ("options", "scales", "trained_on", "training_step")},
        }
    write_whole(path, CONTAINER.blocks(weights, description))


def load_law(path: FilePath) -> torch.nn.Module:
    """Read a law that `save_law` wrote."""
    if not Path(path).is_file() or Path(path).stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: there is no such file of at most {MAX_BYTES:,} bytes. Check the path.")
    weights, description = CONTAINER.read(path)
    try:
        return _rebuild(description, weights)
    except InputError as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None
    except (ValueError, LookupError, TypeError, RuntimeError):
        raise CONTAINER.damaged(path) from None


def _describe(law: Any) -> dict[str, Any]:
    name = next((name for name, kind in CLASSICAL.items() if type(law) is kind), None)
    if name is None or callable(getattr(law, "viscosity", None)):
        raise InputError(f"Only built-in laws can be saved, and this {type(law).__name__} has code of its own.")
    values = _values(law) | ({"integrator": law.integrator} if hasattr(law, "integrator") else {})
    return {"law": name, "values": values, "branches": [_values(branch) for branch in getattr(law, "branches", ())]}


def _values(module: torch.nn.Module) -> dict[str, Any]:
    return {name: value.value for name, value in module.named_parameters(recurse=False) if isinstance(value, Property)}


def _rebuild(description: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> torch.nn.Module:
    classical = description["classical"]
    values, *branches = (
        {key: from_plain(value) for key, value in part.items()}
        for part in (classical["values"], *classical["branches"])
    )
    start: Any = classical_law(classical["law"], values | ({"branches": branches} if branches else {}))
    if (learned := description.get("learned")) is None:
        return start
    law = (
        NeuralStress(start.stiffness, **learned["options"])
        if learned["kind"] == "neural-stress"
        else Neural(start, **learned["options"])
    )
    law.network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
    law.scales, law.trained_on = (learned[name] and Reach(*learned[name]) for name in ("scales", "trained_on"))
    law.training_step = learned["training_step"]
    return law
