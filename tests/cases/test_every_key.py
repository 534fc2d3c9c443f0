"""Every key of the schema is set in turn. It must change the result, or be refused, or be warned of.

A refusal proves little, so each key also has an example in which it must be taken, and must change the result.
"""

import json
import logging
import re
import tomllib
import typing
from functools import reduce

import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.cases import schema
from tests.cases.key_examples import EXAMPLES, FILES
from tests.reservoirs import block_deck, write_restart
from tests.support import quick_only

COLUMN = """
mesh = { geometry = "column", z = { edges = [0, 1], cells = 4 } }
regions.upper.z = [0.75, 1]
time = { end = 1, steps = 4 }
sensors.points = [[0.6], [0.9]]
"""
ROCK = """
material = { law = "maxwell", young_modulus = 2, poisson_ratio = 0.25, viscosity = 1, integrator = "second-order" }
model.body_force = [-0.001]
boundary.bottom.roller = true
boundary.top = { normal_pressure = 0.01, history = { times = [0, 1], values = [0.5, 1] } }
"""
WELL = "wells.well = { at = [0.1], rate = 0.01 }\n"
BASES = {
    "solid": ROCK + "pressure.upper.change = 0.01",
    "rigid rock": WELL + 'model.physics = "single-phase"\nflow = { conductivity = 1, specific_storage = 1 }',
    "inertia": ROCK.replace("viscosity = 1,", "viscosity = 1, density = 1,") + 'model.physics = "dynamic"',
    "two fluids": WELL
    + """
model.physics = "two-phase"
flow = { permeability = 1, porosity = 0.2, biot_modulus = 5 }
fluid = { injected.viscosity = 0.3, resident.viscosity = 1 }
""",
    "fit": ROCK
    + """
observations = { file = "gauge.csv", at = [1], noise = 1e-5 }
unknowns.material.viscosity = {}
inversion.max_iterations = 30
""",
}
FITTING = {"observations", "unknowns", "inversion", "validation"}
# How a case is solved and written must not change its result. The others hold whole cases, or only name things.
PASSED_OVER = {
    "solver",
    "output",
    "experiments",
    "mohr_coulomb",
    "faults",
    "forecast",
    "futures",
    "thresholds",
    "optimize",
    "format",
    "regions",
}
# These act on misfits that are correlated, on years of data, or on a second minimum: see tests/inverse/covariance.
NEED_OTHER_DATA = {
    # This one acts only where a saturation falls.
    "fluid.injected.relative_permeability.trapped",
    "observations.errors.correlated",
    "observations.errors.drift",
    "observations.errors.per",
    "inversion.independent",
    "inversion.starts",
}
# So do these, or they need InSAR, or they only name regions or code. The tests of their features have them.
WITHOUT_EXAMPLE = {
    "Material.code",
    "Mesh.compartments",
    "Errors.atmosphere",
    "Errors.correlated",
    "Errors.length",
    "Errors.ramps",
    "Errors.seasonal",
    "Inversion.formula",
    "Inversion.independent",
    "Inversion.mesh_error",
    "Inversion.starts",
    "Observations.format",
}
# The tables in which these differ from the cases above. Each key that is taken may compile a new model.
OWN_TABLES = {"inertia": {"model"}, "two fluids": {"flow", "fluid"}}
NAMES = {"boundary": "top", "wells": "well", "pressure": "upper", "materials": "upper", "layers": "upper"}
CHOICE = re.compile(r"<([^<>|]*)\|([^<>|]*)>")
TRIALS = (0.35, 2, 3, [0.35], [0.35, 2], [[0.35]], "name", ["head"])


def kinds_in(annotation):
    yield annotation
    for inner in typing.get_args(annotation):
        yield from kinds_in(inner)


def keys_of(table, path=()):
    """Each key's path; its label, such as "Well.rate"; and the values to try, of which a table has none."""
    for name, field in table.model_fields.items():
        *_, owner = (kind for kind in table.__mro__ if name in getattr(kind, "model_fields", ()))
        label = f"{owner.__name__}.{name}"
        kinds = list(kinds_in(field.annotation))
        tables = [kind for kind in kinds if type(kind) is type(schema.Table)]
        if name == "unknowns":
            yield from keys_of(schema.Unknown, (name, "material", "viscosity"))
        elif tables:
            yield (*path, name), label, []
            has_names = name in NAMES and typing.get_origin(field.annotation) is dict
            yield from keys_of(tables[0], (*path, name, NAMES[name]) if has_names else (*path, name))
        else:
            listed = [typing.get_args(kind) for kind in kinds if typing.get_origin(kind) is typing.Literal]
            choices = (True, False) if field.annotation in (bool, bool | None) else sum(listed, ())
            yield (*path, name), label, [choice for choice in choices or TRIALS if choice != field.default]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the cases to build on, and all the files that the examples name."""
    folder = tmp_path_factory.mktemp("keys")
    for name, text in (FILES | {f"{name}.toml": COLUMN + text for name, text in BASES.items()}).items():
        (folder / name).write_text(text)
    for name, modulus in (("soft", 1.0), ("stiff", 2.0)):
        fv.save_law(fv.Elastic(lame=modulus, shear_modulus=modulus), folder / f"{name}.law")
    (folder / "deep").mkdir()
    for place, top in ((folder / "deep", 1200), (folder, 1000)):
        reservoir = fv.read_reservoir(block_deck(place, (2, 1, 2), top=top))
    for name, fall in (("A", 1), ("B", 2)):
        write_restart(folder / f"{name}.UNRST", reservoir, [0, 10], 200 - np.outer([0, fall], [1, 2, 3, 9]))
    return folder


def outcome(folder, base, text=""):
    """All that a user would see, in numbers and in words."""
    (folder / "case.toml").write_text(f'base = "{base}.toml"\n{text}' if base else text)
    case = fv.Case(folder / "case.toml")
    if base == "fit":
        estimate = case.solve()
        # The command prints these beside what is logged.
        logging.getLogger("firedrake_visco").warning(" ".join(estimate.warnings))
        values = [parameter.detach().numpy().ravel() for parameter in case.parameters.values()]
        values += [later.predicted for later in estimate.held_out]
        values.append([value for value in estimate.standard_deviations.values() if isinstance(value, float)])
        numbers = np.concatenate([*values, estimate.fits[0].predicted, estimate.fits[0].sigma])
        words = (estimate.optimizer, estimate.iterations, estimate.has_uncertainty, estimate.fits[0].observed.stations)
        return numbers, str(words)
    (simulation,) = case.simulations
    result = simulation.run()
    shown = [result.sensors.values, *(column for well in result.wells.values() for column in well.values())]
    if simulation.model.laws:
        shown.append(result.final.stress.ravel())
    if base in ("solid", "rigid rock", "two fluids") and "head" in simulation.model.observables:
        gauge = fv.Observations(np.ones(1), np.array([[0.9]]), np.array(["head"]), np.zeros(1))
        shown.append(simulation.predict(gauge).values)
    return np.concatenate(shown), ""


def is_same(first, second):
    assert np.isfinite(first[0]).all() and np.isfinite(second[0]).all()
    return first[1] == second[1] and first[0].shape == second[0].shape and np.allclose(first[0], second[0], 1e-9, 0)


def variants(example):
    """The example's text with every first choice, and then with each second one in turn."""
    for changed in (None, *(choice.start() for choice in CHOICE.finditer(example))):
        yield CHOICE.sub(lambda choice, changed=changed: choice[2 if choice.start() == changed else 1], example)


def first_difference(one, other):
    """The path of the first key in which two tables differ."""
    if isinstance(one, list) and isinstance(other, list) and one and isinstance(one[0], dict):
        return next(first_difference(*pair) for pair in zip(one, other, strict=True) if pair[0] != pair[1])
    if not (isinstance(one, dict) and isinstance(other, dict)):
        return ()
    key = next(key for key in one | other if one.get(key) != other.get(key))
    return key, *first_difference(one.get(key), other.get(key))


def test_every_key_has_an_example():
    labels = {path: label for path, label, _ in keys_of(schema.Case) if path[0] not in PASSED_OVER}
    shown = set()
    for _, example in EXAMPLES.values():
        first, *others = map(tomllib.loads, variants(example))
        for path in (first_difference(first, other) for other in others):
            if path[0] in NAMES:
                path = (path[0], NAMES[path[0]], *path[2:])
            shown |= {labels.get(path[: depth + 1]) for depth in range(len(path))}
    assert set(labels.values()) - shown == WITHOUT_EXAMPLE, "Give each new key a choice in key_examples.py."


@pytest.mark.parametrize("name", quick_only(EXAMPLES, "heads"))
def test_each_choice_in_an_example_changes_its_result(name, folder):
    base, example = EXAMPLES[name]
    first, *others = variants(example)
    before = outcome(folder, base, first)
    idle = [other for other in others if is_same(before, outcome(folder, base, other))]
    assert not [first_difference(tomllib.loads(first), tomllib.loads(other)) for other in idle]


@pytest.mark.long
@pytest.mark.parametrize("name", BASES)
def test_no_key_is_ignored_in_silence(name, folder, caplog):
    table, before = tomllib.loads(COLUMN + BASES[name]), outcome(folder, name)
    ignored, felt = [], 0
    for path, _, choices in keys_of(schema.Case):
        if path[0] in PASSED_OVER or (path[0] in FITTING) != (name == "fit"):
            continue
        if path[0] not in OWN_TABLES.get(name, path):
            continue
        key = ".".join(path)
        if key in NEED_OTHER_DATA:
            continue
        given = reduce(lambda inner, part: inner.get(part) if isinstance(inner, dict) else None, path, table)
        for value in [value for value in choices if value != given]:
            caplog.clear()
            try:
                after = outcome(folder, name, f"{key} = {json.dumps(value)}")
            except fv.InputError:
                continue
            felt += not is_same(before, after)
            is_named = any(".".join(path[:depth]) in caplog.text for depth in range(2, len(path) + 1))
            is_named |= f"{path[0]} has no effect" in caplog.text
            if is_same(before, after) and not (is_named and "has no effect" in caplog.text):
                ignored.append(f"{key} = {value}")
            break
    assert not ignored, ignored
    assert felt > 3


def test_a_script_is_warned_of_idle_arguments():
    model = fv.SinglePhase(
        fv.grid([1], [4], geometry="column"),
        None,
        fv.PoreSpace(conductivity=1, specific_storage=1, porosity=0.2),
        fv.Fluid(viscosity=1, relative_permeability=fv.Corey(3)),
        wells={"well": fv.Well([0.1], rate=0.01, injects=False)},
        degree=2,
    )
    idle = {warning.partition(" has no effect")[0] for warning in fv.Simulation(model, [0, 1]).run().warnings}
    assert idle == {"flow.porosity", "fluid.relative_permeability", "wells.well.injects", "model.degree"}
