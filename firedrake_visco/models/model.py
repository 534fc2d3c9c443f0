"""A model: the fields of its parts in one space, the terms of one step's residual, and what sensors can read."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import firedrake
import numpy as np
import torch
import ufl
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_visco.common.history import Interval
from firedrake_visco.common.observables import BUILT_IN, FAULT_STRESS, STRESSES, Observable, Sampling, declare
from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries, Condition, Load, conditions
from firedrake_visco.models.constraints import Constraints
from firedrake_visco.models.fields import Field, Variable
from firedrake_visco.models.geometry.geometry import Measure, geometry_of
from firedrake_visco.models.geometry.sites import GaussPoints
from firedrake_visco.models.hydrostatics import Hydrostatics
from firedrake_visco.models.inputs import Follows, Inputs
from firedrake_visco.models.materials.mandel import SHEAR_SCALE
from firedrake_visco.models.materials.properties import Property, Regions, Value
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.part import Expansion, Part, Stream
from firedrake_visco.models.scalar_field import OwnField, ScalarField
from firedrake_visco.models.stress.operator import StressOperator
from firedrake_visco.models.system import Imbalance, System
from firedrake_visco.models.time_rule import TimeRule
from tsfc_kernels import Values, coefficients_in

if TYPE_CHECKING:
    from firedrake_visco.models.rock.initial_stress import Prestress

# Users' terms are integrated exactly up to this degree: a product of two quadratic fields.
OWN_TERM_DEGREE = 4
NO_TERMS = ufl.Form([])


class WellCells(NamedTuple):
    """A well's one or two `ends`, datum first, and its `cells` among those that this rank owns."""

    ends: np.ndarray
    cells: np.ndarray


class Model:
    """A step finds the increment of the fields at which the sum of the model's terms vanishes.

    Every model takes terms, parameters and observables of your own, at the speed of the built-in ones and with their
    gradients. Add them before the model goes into a `Simulation`.

    Attributes:
        mesh: As given.
        gauss_points: (points, dimension), where a property given by `Points` has its values, in that order.
        start, change, end: Each field in UFL, by name: at a step's start, its gain in the step, and their sum. The
            names are "displacement", "pressure", "saturation", "temperature", and those of your own `fields`. The
            pressure includes the one at rest, if the model has an initial one.
        stress: The effective stress in Pa at the step's end, with the initial one, as a 3 by 3 matrix in UFL.
        test: Each field's test function.
        dt, time: The step's length, and the time at its end, in s and in UFL.
        dx: The measure of volume in the mesh's geometry.
    """

    # What parts give the model for one another. First the laws at the Gauss points, and their input and output.
    operator: StressOperator | None = None
    strain_increment: Expr
    law_additions: Expr | None = None
    law_stress: Expr
    virtual_work = NO_TERMS
    prestress: "Prestress | None" = None
    # The Biot coefficient, and the change of the pressure that loads the rock.
    pore_pressure: tuple[Expr, Expr] | None = None
    hydrostatics = Hydrostatics()
    expansion: Expansion | None = None
    # With heat: in each well's cells, the temperature of what it injects.
    well_temperature: Expr
    imbalance: Imbalance | None = None
    # False where the Jacobian is symmetric only by chance.
    can_be_symmetric = True
    _arguments: tuple[tuple, dict]

    def __new__(cls, *arguments: object, **options: object) -> Self:
        """A model keeps its arguments, for `rebuilt`. A script may go on to change the lists that it has passed."""
        model = super().__new__(cls)
        model._arguments = _swapped((arguments, options), None, None)
        return model

    def __init__(
        self,
        mesh: Mesh,
        parts: Sequence[Part],
        rule: TimeRule,
        boundaries: Boundaries,
        own_fields: Mapping[str, ScalarField] | None,
    ) -> None:
        self.own_fields = dict(own_fields or {})
        self.own_terms: list[tuple[str, ufl.Form]] = []
        self.own_observables: dict[str, Observable] = {}
        self.rule = rule
        self.parts = [*(OwnField(*pair) for pair in self.own_fields.items()), rule, *parts]
        self.fields = fields = _fields_of(self.parts, mesh)
        self.mesh = mesh
        self.geometry = geometry_of(mesh)
        self.inputs = Inputs(self.geometry)
        spaces = [field.space for field in fields.values()]
        self.space = firedrake.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        self.increment = firedrake.Function(self.space, name="increment")
        # The fields at a step's start, then whatever the rule in time keeps.
        self.history = [firedrake.Function(self.space, name=f"history_{level}") for level in range(rule.levels)]
        self._values = [Values(function) for function in (self.increment, *self.history)]
        # Where each field lies in a flat vector of the owned degrees of freedom.
        self.slices = dict(zip(fields, Values(self.increment).fields, strict=True))
        self.start = self.split(self.history[0])
        self.change = self.split(self.increment)
        self.end = {name: self.start[name] + self.change[name] for name in fields}
        self.test = self.split(firedrake.TestFunction(self.space))
        self.constraints = Constraints(self.slices)
        self.terms: dict[str, ufl.Form] = {}
        # What sensors can read besides the fields.
        self.variables: dict[str, Variable] = {}
        self.wells: dict[str, WellCells] = {}
        # By the name of a volume in the wells' logs, its density in kg/m³, if the log is to show the mass too.
        self.well_densities: dict[str, float] = {}
        self.streams: list[Stream] = []
        self._idle: list[str] = []
        self.dt = self.inputs.dt
        self.dx = self.geometry.dx(OWN_TERM_DEGREE)
        self._refuse_foreign(boundaries)
        for part in self.parts:
            part.model = self
            part.declare()
        for part in self.parts:
            part.add_terms()

    @property
    def system(self) -> System:
        """All that the solvers need."""
        is_dry_rock = list(self.fields) == ["displacement"] and not self.own_terms
        return System(
            mesh=self.mesh,
            space=self.space,
            fields=self.fields,
            slices=self.slices,
            constraints=self.constraints,
            can_be_symmetric=self.can_be_symmetric,
            is_definite=is_dry_rock and self.operator is not None and self.operator.law.linearity == "linear",
            has_nonlinear_law=self.operator is not None and self.operator.law.linearity == "nonlinear",
            least_forces=self.prestress.least_forces if self.prestress else None,
            fixed_stress=self._fixed_stress,
            mend=self._mend,
            imbalance=self.imbalance,
        )

    @cached_property
    def stress(self) -> Expr:
        """The effective stress at the step's end, as a matrix."""
        points = self.gauss()
        mandel = self.law_stress
        if prestress := self.prestress:
            space = points.space(mandel.ufl_shape)
            mandel = mandel + self.inputs.function(space, lambda _: prestress.effective() - prestress.seen())
        xx, yy, zz, xy, yz, xz = as_components(mandel)
        return ufl.as_matrix([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])

    @cached_property
    def at_rest(self) -> firedrake.Function:
        """The fields at the start."""
        rest = firedrake.Function(self.space)
        Values(rest).set(self.initial_fields())
        return rest

    @property
    def time(self) -> Expr:
        """At the step's end."""
        return self.inputs.time

    @property
    def residual(self) -> ufl.Form:
        """The sum of the terms."""
        return self.virtual_work + self.other_terms

    @property
    def other_terms(self) -> ufl.Form:
        """The sum of all but the virtual work of the laws' stress."""
        return sum(self.terms.values(), NO_TERMS)

    @property
    def law_input(self) -> Expr:
        """The strain increment, with what parts add to it. Beyond its components, those are fields that laws read."""
        if self.law_additions is None:
            return self.strain_increment
        padding = [0] * (len(self.law_additions) - len(self.strain_increment))
        return ufl.as_vector([*self.strain_increment, *padding]) + self.law_additions

    @property
    def observables(self) -> dict[str, Observable]:
        """The quantities that can be measured on this model."""
        offered = {*self.fields, *self.variables, *(STRESSES | self.operator.variables.keys() if self.operator else ())}
        if self.operator and self.mesh.coupling is not None:
            offered.add(FAULT_STRESS)
        return {
            name: observable
            for name, observable in (BUILT_IN | self.own_observables).items()
            if observable.signal.variable in offered and self.mesh.dimension in observable.dimensions
        }

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """A position for each boundary and well, for data that name one and give no coordinates."""
        centers = {name: self.mesh.vertices_on(name).mean(axis=0) for name in self.mesh.boundaries}
        return centers | {name: well.ends[0] for name, well in self.wells.items()}

    @property
    def laws(self) -> dict[str, torch.nn.Module]:
        """Each law under its key in a case file: "material", or "materials.REGION"."""
        return {part.key: part.law.material for part in self.operator.parts} if self.operator else {}

    @property
    def gauss_points(self) -> np.ndarray:
        """(points, dimension): where a property given by `Points` has its values, in that order."""
        return self.gauss().order[0]

    def rebuilt(self, replacements: Mapping[Any, object]) -> Self:
        """The same model, with a new mesh, law, load or well for each old one. It shares the other arguments."""
        if self.own_terms or self.own_fields or self.own_observables.keys() & self.variables.keys():
            raise InputError("the model has terms, fields or observables of your own, which cannot be built anew.")
        given = self._arguments
        for old, new in replacements.items():
            given = _swapped(given, old, new)
        arguments, options = given
        model = type(self)(*arguments, **options)
        parts = (model.mesh, *model.laws.values(), *model.inputs.drivers.values())
        if any(part is old for part in parts for old in replacements):
            raise InputError(f"a {type(self).__name__} does not take its mesh, its laws and its loads as arguments.")
        return model

    def gauss(self) -> GaussPoints:
        """The material's points on this rank."""
        if self.operator is None:
            raise InputError("A model of rigid rock has no stress and no Gauss points. Give it a material.")
        return self.operator.points

    def cells_with(self, quantity: Property) -> np.ndarray:
        """The mask of the mesh's cells for which a property by cell has values: all of them, or those of its law."""
        count = len(self.mesh.cell_centers)
        for part in self.operator.parts if self.operator and len(quantity) < count else ():
            if quantity in set(part.law.parameters()):
                own = self.mesh.cell_numbers[self.gauss().cells[part.points]]
                return self.mesh.comm.allreduce(np.bincount(own, minlength=count)) > 0
        return np.ones(count, dtype=bool)

    def split(self, whole: Expr) -> dict[str, Expr]:
        """Each field's share of a function or an argument on the model's space."""
        return dict(zip(self.fields, ufl.split(whole) if len(self.fields) > 1 else [whole], strict=True))

    def ds(self, boundary: str) -> Measure:
        """The measure of area on a boundary, in the mesh's geometry.

        Args:
            boundary: Its name.
        """
        return self.geometry.ds(self.mesh.boundary(boundary), OWN_TERM_DEGREE)

    def divergence(self, vector: Expr) -> Expr:
        """The divergence in the mesh's geometry; of a displacement, the change of volume.

        Args:
            vector: In UFL.
        """
        return self.geometry.divergence(vector)

    def parameter(self, key: str, value: Value, unit: str = "", allowed: tuple[float, float] = (0, np.inf)) -> Expr:
        """A property for your own terms, which can be an unknown.

        Args:
            key: Its name among the simulation's `parameters`, such as "heat.conductivity".
            value: A number in SI, one that varies by layer, region or cell, or a `Property`, such as a law's.
            unit: Its SI unit.
            allowed: The two ends of its range.

        Returns:
            It in UFL, with one value in each cell.
        """
        self.inputs.check_not_frozen()
        if key in self.inputs.parameters:
            raise InputError(f'This model has a parameter "{key}" already. Choose another key.')
        return self.inputs.cellwise(key, value if isinstance(value, Property) else Property(value, key, unit, allowed))

    def add_term(self, name: str, form: ufl.Form) -> None:
        """Add to the residual of a step.

        The displacement's equation is the virtual work of the stress less that of the loads. The pressure's is the
        volume of fluid that enters in the step, less the volume that is stored. With two fluids that is their sum,
        and the saturation's equation is the same for the injected one. A term in those two needs the flow's default
        integrator. The temperature's is the heat in J that is stored, less that which enters.

        A term over the volume may read the model's `stress`, and is then integrated at the Gauss points. The law does
        not see a term. So [a stress as a term](extending.md#a-stress-as-a-term) that stands for a swelling is wrong
        beside a law that compacts, and the measures of failure leave it out. For a thermal one, use `Heat`.

        Args:
            name: What the term stands for. Terms of one name add up.
            form: A UFL form that is linear in the model's `test` functions, and any function of its fields.
        """
        self.inputs.check_not_frozen()
        if not isinstance(form, ufl.Form) or set(form.arguments()) - {firedrake.TestFunction(self.space)}:
            raise InputError(f'The term "{name}" must be an integral with the model\'s test functions and no others.')
        if not form.arguments():
            raise InputError(f'The term "{name}" has no test function. Multiply it by one from model.test.')
        if self.operator and self.law_stress in form.base_form_operators():
            form = self._at_gauss_points(name, form)
        for part in self.parts:
            part.check_own_term(name, form)
        self.own_terms.append((name, form))
        # It may be a load that is on from the start.
        self.inputs.histories.append((name, None))
        self.declare_term(name, form)

    def declare_term(self, name: str, form: ufl.Form) -> None:
        """Add one of the model's own terms to the residual."""
        self.terms[name] = self.terms.get(name, 0) + form

    def is_tested(self, field: str, form: ufl.Form) -> bool:
        """Whether a form adds to the equation of a scalar field."""
        return any(self.test[field] in set(unique_pre_traversal(item.integrand())) for item in form.integrals())

    def own_data(self) -> np.ndarray:
        """The values of all that the user's terms read, besides the model's fields and inputs."""
        known = {self.increment, *self.history, *(item.coefficient for item in self.inputs.items)}
        coefficients = [
            coefficient
            for _, form in self.own_terms
            for coefficient in coefficients_in(form)
            if coefficient not in known
        ]
        return np.concatenate([np.zeros(0), *(Values(coefficient).get() for coefficient in coefficients)])

    def add_observable(self, name: str, expression: Expr, unit: str = "") -> None:
        """Let sensors report a quantity of your own: its change since rest, at the centre of the cell that holds each.

        Args:
            name: The quantity's name for `Sensors` and `Observations`, and its column in files.
            expression: A scalar in UFL, made of the fields at the step's `end` and of parameters.
            unit: Its SI unit.
        """
        if name in self.fields or name in self.variables:
            raise InputError(f'This model has a quantity "{name}" already. Choose another name.')
        if not isinstance(expression, Expr) or expression.ufl_shape or extract_arguments(expression):
            raise InputError(f'The observable "{name}" must be a scalar in UFL, with no test function.')
        if self.operator and self.law_stress in unique_pre_traversal(expression):
            raise InputError(f'The observable "{name}" may not read the stress. Use quantities such as "stress_xx".')
        # Only the sum of the two is the same with their places changed.
        if ufl.replace(expression, {self.increment: self.history[0], self.history[0]: self.increment}) != expression:
            raise InputError(f'The observable "{name}" may read the fields in model.end alone.')
        varying = {item.coefficient for item in self.inputs.items if item.follows is not Follows.PARAMETERS}
        if varying & set(coefficients_in(expression)):
            raise InputError(f'The observable "{name}" may not read the time or the step\'s length.')
        self.own_observables[name] = declare(name, unit, Sampling.CELL_MEAN)
        self.variables[name] = Variable(expression - self.with_fields(expression, self.at_rest))

    def with_fields(self, expression: Expr, fields: firedrake.Function) -> Expr:
        """An expression or a form, with these `fields` in place of those at the step's end."""
        return ufl.replace(expression, {self.history[0]: fields, self.increment: ufl.zero(*fields.ufl_shape)})

    def add_loads(
        self, part: Part, boundaries: Boundaries, acts_on: str, factors: Mapping[str, Expr] | None = None
    ) -> None:
        """Add the term of each load on a `part`'s field, times the factor of the load's side if that has one."""
        for key, name, load in conditions(self.mesh, boundaries, Load):
            if load.acts_on == acts_on:
                self.geometry.check_has_area(key, name)
                size = self.inputs.load(key, load)
                if factors and name in factors:
                    size = factors[name] * size
                self.declare_term(key, load.term(part, name, size))

    def note_idle(self, key: str, is_idle: object, reason: str) -> None:
        """If so, have every run warn that something which was given changes nothing."""
        if is_idle:
            self._idle.append(f"{key} has no effect, as {reason}. Remove it.")

    def place(self, increment: np.ndarray | None, history: np.ndarray) -> None:
        """Put a step's owned values into the functions that the terms read. An increment of None is zero."""
        for values, vector in zip(self._values, (increment, *history), strict=True):
            values.set(vector)

    def initial_fields(self) -> np.ndarray:
        """The fields at the start."""
        values = np.zeros(Values(self.increment).size)
        for name, field in self.fields.items():
            if field.initial:
                values[self.slices[name]] = field.initial()
        return values

    def jumps(self, start: float) -> list[float]:
        """The times at which a load jumps and the scheme gains from a sudden step."""
        if not all(part.allows_sudden_steps() for part in self.parts):
            return []
        histories = [history for _, history in self.inputs.histories]
        times = [time for history in histories for time in getattr(history, "jumps", ())]
        is_on_at_start = any(history is None or history(start) != 0 for history in histories)
        return [start, *times] if is_on_at_start else times

    def check(self, intervals: list[Interval]) -> None:
        """Refuse steps for which the equations have no solution."""
        self.inputs.check_series(intervals[0].start, intervals[-1].end)
        for part in self.parts:
            part.check(intervals)

    def warnings(self, times: np.ndarray) -> list[str]:
        """What is doubtful about a run through these times."""
        found = [warning for part in self.parts for warning in part.warnings(times)]
        found += self._idle + self.inputs.series_warnings(times[0], times[-1])
        if count := self.mesh.pieces.max():
            found.append(f"{self.mesh.name} is in {count + 1} pieces that share no face, so none feels the others.")
        return found

    def _fixed_stress(self, tangent: Expr) -> ufl.Form | None:
        return next(filter(None, (part.fixed_stress(tangent) for part in self.parts)), None)

    def _mend(self, fields: np.ndarray) -> np.ndarray | None:
        return next((change for part in self.parts if (change := part.mend(fields)) is not None), None)

    def _at_gauss_points(self, name: str, form: ufl.Form) -> ufl.Form:
        """The stress has values there alone."""
        integrals = []
        for integral in form.integrals():
            if self.law_stress in unique_pre_traversal(integral.integrand()):
                if integral.integral_type() != "cell":
                    raise InputError(f'The term "{name}" reads the stress on faces, but it is known only in cells.')
                integral = integral.reconstruct(metadata=self.gauss().rule)
            integrals.append(integral)
        return ufl.Form(integrals)

    def _refuse_foreign(self, boundaries: Boundaries) -> None:
        for key, _, condition in conditions(self.mesh, boundaries, Condition):
            if condition.acts_on not in self.fields.keys() - self.own_fields.keys():
                raise InputError(f"{key} does not apply to a model of type {type(self).__name__}. {condition.remedy}")


def as_components(mandel: Expr) -> list[Expr]:
    """The six tensor components xx, yy, zz, xy, yz and xz."""
    components = [entry / scale for entry, scale in zip(mandel, SHEAR_SCALE, strict=False)]
    return components + [ufl.zero()] * (6 - len(components))


def _swapped(given: object, old: object, new: object) -> Any:
    """A copy of nested lists, dictionaries and `Regions`, with `new` wherever they hold `old`."""
    if isinstance(given, Regions):
        return Regions(_swapped(given.values, old, new))
    if isinstance(given, dict):
        return {key: _swapped(value, old, new) for key, value in given.items()}
    if isinstance(given, list | tuple) and type(given) in (list, tuple):
        return type(given)(_swapped(item, old, new) for item in given)
    return new if given is old else given


def _fields_of(parts: Sequence[Part], mesh: Mesh) -> dict[str, Field]:
    """The displacement comes first, a user's fields follow the built-in ones, and a field of groups is last."""
    fields: dict[str, Field] = {}
    for part in sorted(parts, key=lambda part: isinstance(part, OwnField)):
        for name, field in part.fields(mesh).items():
            if fields.setdefault(name, field) is not field:
                raise InputError(f'This model has a field "{name}" already. Choose another name.')
    return dict(sorted(fields.items(), key=lambda item: (item[1].groups is not None, item[1].block.kind != "elastic")))
