"""Writes api.md from the public docstrings, and laws.md from the laws' declarations: python -m docs.make_api"""

import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path

import firedrake_visco as fv
from docs import make_laws

PAGE = Path(__file__).with_name("api.md")
OPENING = """# Python API

```python
import firedrake_visco as fv
```

The public surface is the names on this page, with the arguments and attributes given here. Everything else is
private, including the modules that these names live in. Public names, [flags](commands.md) and
[case keys](case-files.md) keep working in later releases. Values are SI. Under MPI, all ranks make the same calls.

`help(fv.Maxwell)` shows the same text with an example. To change this page, edit the docstring and run
`python -m docs.make_api`.
"""
SECTIONS = {
    "Errors": "InputError SolverError",
    "Meshes": "grid Axis Beds read_mesh Mesh",
    "Properties": "Layers Regions Cells Points Property",
    "Laws": "Elastic Anisotropic Maxwell KelvinVoigt StandardLinearSolid GeneralizedMaxwell Branch Burgers PowerLaw "
    "Neural NeuralStress save_law load_law export_law",
    "Laws in series": "preset InSeries Creep KelvinCreep Hardening VolumeCreep Preconsolidation Isotach "
    "DruckerPrager CamClay NeuralCreep",
    "Your own law": "Parameter StateVariable scales Mechanism Yielding Law contract deviator spherical von_mises hooke",
    "In your own forms": "StressOperator mandel_strain",
    "Conditions": "Fixed Roller Displacement Traction NormalPressure BodyForce PorePressure PressureChange Head "
    "Leakage Inflow Temperature History InitialStress Absolute",
    "Fluids and wells": "PoreSpace Fluid Corey Curve Well Schedule",
    "Models": "Solid DynamicSolid SinglePhase TwoPhase Heat model ScalarField",
    "Running": "Simulation Sensors Solver Checkpoint MohrCoulomb Faults result snapshot",
    "Data": "Observations read_observations write_observations join_observations read_points read_series read_log "
    "Log read_egms read_tenv3 Record read_record read_cell_property read_saturation_table saturation_table",
    "Rasters of ground motion": "read_mintpy read_geotiff",
    "Reservoir simulators": "read_reservoir read_map reservoir reports mesh_around ReservoirPressure",
    "Inversion": "InverseProblem Unknown Prior Fitted Smoothness TotalVariation Noise Errors estimate fit",
    "Trust and planning": "samples band formula chance compare comparison choose_sensors plan",
    "The best plan": "optimize Decision Threshold optimum",
    "Lab records and assessment": "LabTest fit_record Sweeps read_sweeps fit_sweeps record_fit assess assessment",
    "Cases and results": "Case write_results",
}
# What users get from other calls, and never make: its title, and where it is.
TYPES = {
    "model": ("Any model", "models.model", "Model"),
    "scales": ("The scales of a test", "models.materials.scales", "Scales"),
    "result": ("A run's result", "models.recording.simulation", "Result"),
    "snapshot": ("A snapshot", "models.recording.snapshot", "Snapshot"),
    "saturation_table": ("A saturation table", "files.data.eclipse", "SaturationTable"),
    "reservoir": ("A reservoir", "files.data.reservoirs.reservoir", "Reservoir"),
    "reports": ("A simulator's reports", "files.data.reservoirs.reports", "Reports"),
    "estimate": ("An estimate", "inverse.estimate", "Estimate"),
    "fit": ("A fit", "inverse.estimate", "Fit"),
    "band": ("A band", "inverse.band", "Band"),
    "formula": ("A formula", "inverse.formula", "Formula"),
    "samples": ("Samples", "inverse.sampling", "Samples"),
    "comparison": ("A comparison", "inverse.comparison", "Comparison"),
    "plan": ("A plan", "inverse.uncertainty.planning", "Plan"),
    "optimum": ("An optimum", "inverse.plans.optimum", "Optimum"),
    "record_fit": ("A record's fit", "inverse.lab.fitting", "RecordFit"),
    "assessment": ("An assessment", "inverse.assessment", "Assessment"),
}
METHODS = {
    "Mesh": "boundary vertices_on add_region",
    "Property": "follow",
    "Neural": "rate_factors",
    "StressOperator": "__call__ strain rest next_state control",
    "model": "add_term parameter add_observable ds divergence",
    "Simulation": "run predict control",
    "MohrCoulomb": "nearness coulomb_stress",
    "Observations": "select",
    "reservoir": "read_property read_pressures",
    "InverseProblem": "solve sample taylor_rate loss",
    "samples": "write",
    "Errors": "attach",
    "Mechanism": "rate variable_count",
    "Yielding": "yield_function flow",
    "Noise": "add_to",
    "estimate": "correlations forecast",
    "LabTest": "run simulate",
    "Case": "observations unknowns problem solve optimize",
}


def item_of(name):
    if name not in TYPES:
        return getattr(fv, name)
    _, module, kind = TYPES[name]
    return getattr(import_module(f"firedrake_visco.{module}"), kind)


def callables():
    """Each public function, class and method, by its name on the page."""
    found = {name: getattr(fv, name) for name in fv.__all__ if not name.endswith("Error")}
    for owner, methods in METHODS.items():
        found |= {f"{owner}.{method}": getattr(item_of(owner), method) for method in methods.split()}
    return found


def arguments(function):
    return [item for item in inspect.signature(function).parameters.values() if item.name != "self"]


def parts(item):
    """A docstring's opening text under "", and its sections under their titles."""
    pieces = re.split(r"^(Args|Attributes|Returns|Example):\n", inspect.getdoc(item) + "\n", flags=re.MULTILINE)
    return {"": pieces[0].strip()} | dict(zip(pieces[1::2], map(textwrap.dedent, pieces[2::2]), strict=True))


def entries(section):
    """The names and the text of each line of `Args` or `Attributes`."""
    for entry in re.split(r"\n(?=\S)", section.strip()):
        names, _, text = " ".join(entry.split()).partition(": ")
        yield names.split(", "), text


def call(name, function):
    words = []
    for item in arguments(function):
        if item.kind is item.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "COMM_WORLD" if item.name == "comm" else repr(item.default).replace("'", '"')
        default = {"<factory>": "{}"}.get(default, default)
        stars = "**" if item.kind is item.VAR_KEYWORD else ""
        words.append(stars + item.name + ("" if item.default is item.empty else f"={default}"))
    return f"{name.removesuffix('.__call__')}({', '.join(words)})"


def described(item):
    found = parts(item)
    blocks = [found[""]]
    for title, label in (("Args", "Argument"), ("Attributes", "Attribute")):
        if title in found:
            rows = [f"| `{'`, `'.join(names)}` | {text.replace('|', '∣')} |" for names, text in entries(found[title])]
            blocks.append("\n".join([f"| {label} | Meaning |", "|---|---|", *rows]))
    if "Returns" in found:
        blocks.append(f"Returns: {found['Returns'].strip()}")
    return blocks


def page():
    known, blocks = callables(), [OPENING.strip()]
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        for name in names.split():
            if name == "contract":
                blocks.append(inspect.getdoc(import_module("firedrake_visco.models.materials.contract")))
                continue
            blocks.append(f"### {TYPES[name][0] if name in TYPES else name}")
            if name in known:
                blocks.append(f"`{call(name, known[name])}`")
            blocks += described(item_of(name))
            for method in METHODS.get(name, "").split():
                function = known[f"{name}.{method}"]
                blocks += [f"**`{call(f'{name}.{method}', function)}`**", *described(function)]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
    make_laws.PAGE.write_text(make_laws.page())
