"""Every key of a case file, with its type and its unit. Ranges are checked by the objects that get the values."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Annotated, Any, Generic, Literal, TypeVar, cast

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    WrapValidator,
    create_model,
    model_validator,
)

from firedrake_visco.cases.quantities import in_si, measured_in, property_in, temperature_field
from firedrake_visco.common.axes import axes_of
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.units import difference_in_si, temperature_in_si
from firedrake_visco.models.conditions import Head, Load, PressureChange, Temperature, boundary_loads, per_metre
from firedrake_visco.models.materials import viscoelastic
from firedrake_visco.models.materials.catalog import CLASSICAL
from firedrake_visco.models.materials.declaration import Declared, Parameter
from firedrake_visco.models.materials.elastic import ELASTIC_CONSTANTS
from firedrake_visco.models.materials.own_laws import is_own, own_class
from firedrake_visco.models.materials.series.presets import MECHANISMS, PRESETS

FORMAT = 1
MAX_STEPS = 10_000_000

Length = Annotated[float, measured_in("m")]
Duration = Annotated[float, measured_in("s")]
Pressure = Annotated[float, measured_in("Pa")]
Number = Annotated[float, measured_in("")]
Modulus = Annotated[object, property_in("Pa")]
Ratio = Annotated[object, property_in("")]
Kelvins = Annotated[float, BeforeValidator(temperature_in_si)]
Temperatures = Annotated[object, BeforeValidator(temperature_field)]
Range = Annotated[list[Length], Field(min_length=2, max_length=2)]
Value = TypeVar("Value")
Gradient = TypeVar("Gradient")


class Table(BaseModel):
    """A table refuses keys that it does not know."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise InputError(f'there is no key "{key}". {suggest(key, cls.model_fields)}')
        return given

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, with their values."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}

    def given_except(self, *keys: str) -> dict[str, Any]:
        """What the file sets besides these `keys`."""
        return {key: value for key, value in self.given().items() if key not in keys}


class Series(Table, Generic[Value]):
    """Values against time, listed or in a file."""

    times: list[Duration] | None = None
    values: list[Value] | None = None
    file: str | None = None
    column: str | int | None = None
    station: str | None = None
    relative: bool = False
    options: dict[str, Any] = {}


class Profile(Series[Value], Generic[Value, Gradient]):
    """A load: one value or a series at the height `level`, which grows by `gradient` with depth."""

    value: Value | None = None
    gradient: Gradient | None = None
    level: Length | None = None


def _profile(kind: type[Load]) -> Any:
    """The type of a key that gives this load."""
    plain = list[float] if kind.rank else float
    value: Any
    gradient: Any
    value, gradient = (Annotated[plain, measured_in(unit)] for unit in (kind.unit, per_metre(kind.unit)))
    if kind is Temperature:
        value = Kelvins
        gradient = Annotated[float, BeforeValidator(partial(difference_in_si, unit="K/m"))]
    table = Profile.__class_getitem__((value, gradient))
    return Annotated[table, _bare("value")] | None


def _bare(key: str) -> BeforeValidator:
    """Marks a table for which a bare value may stand, as the value of this `key`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


def _one_or_more(kind: type) -> BeforeValidator:
    """Marks a list for which one value of this `kind` may stand."""
    return BeforeValidator(lambda value: [value] if isinstance(value, kind) else value)


def _by_region(table: type[Table]) -> Any:
    """The type of a key that gives one such table, or one for each region."""

    def validate(value: object, handler: Callable[[object], Table]) -> object:
        if not isinstance(value, dict) or not value or value.keys() & table.model_fields.keys():
            return handler(value)
        if not all(isinstance(item, dict) for item in value.values()):
            return handler(value)
        return TypeAdapter(dict[str, table]).validate_python(value)  # type: ignore[valid-type]

    return Annotated[table, WrapValidator(validate)] | None


def _steady(value: object) -> object:
    """A bare value stands for a series of one."""
    return value if isinstance(value, dict) else {"values": [value]}


class Axis(Table):
    edges: list[Length] | None = None
    cells: int | list[int] | dict[str, int] = 1
    growth: Number | list[Number] = 1.0
    file: str | None = None
    ground: Length = 0.0
    options: dict[str, Any] = {}


class Horizon(Table):
    depth: Length | None = None
    file: str | None = None
    positive: Literal["up", "down"] | None = None
    options: dict[str, Any] = {}


class Top(Table):
    points: list[list[Length]] | None = None
    file: str | None = None
    positive: Literal["up", "down"] | None = None
    options: dict[str, Any] = {}


class Mesh(Table):
    geometry: Literal["axisymmetric", "column"] | None = None
    x: Axis | None = None
    y: Axis | None = None
    z: Axis | None = None
    file: str | None = None
    size: list[Length] | None = None
    cells: list[int] | None = None
    simplices: bool = False
    thickness: Length = 1.0
    top: Annotated[Top, _bare("points")] | None = None
    around: str | None = None
    depth: Annotated[Horizon, _bare("depth")] | None = None
    options: dict[str, Any] = {}
    units: str | None = None
    cell_size: Length | None = None
    reservoir_layers: int | None = None
    layers: dict[str, Annotated[Horizon, _bare("depth")]] = {}
    compartments: str | None = None
    ground: Length = 0.0


class Box(Table):
    x: Range | None = None
    y: Range | None = None
    z: Range | None = None


class Damping(Table):
    mass: Annotated[object, property_in("1/s")] = 0.0
    stiffness: Annotated[object, property_in("s")] = None


class Model(Table):
    physics: Literal["solid", "dynamic", "single-phase", "two-phase"] = "solid"
    degree: int | None = None
    dilatation: Literal["mean", "pointwise"] | None = None
    body_force: Annotated[object, property_in("N/m^3")] = None
    damping: Damping | None = None
    spectral_radius: Number = 1.0
    gravity: Annotated[float, measured_in("m/s^2"), Field(ge=0)] = 0.0


class InitialStress(Table):
    top: Modulus = 0.0
    ratio: Ratio = 1.0
    density: Annotated[object, property_in("kg/m^3")] = None


class MohrCoulomb(Table):
    friction: Number
    cohesion: Pressure = 0.0
    normal: list[Number] | None = None
    slip: list[Number] | None = None


class Faults(Table):
    file: str | None = None
    options: dict[str, Any] = {}
    friction: Number | None = None
    patch: Length = 40.0


class Stretch(Table):
    end: Annotated[Duration, Field(gt=0)] | None = None
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    step: Annotated[Duration, Field(gt=0)] | None = None
    growth: Annotated[Number, Field(gt=0)] = 1.0


class Time(Stretch):
    start: str | None = None
    times: list[Duration] | None = None
    stretches: Annotated[list[Stretch], Field(min_length=1)] | None = None
    tolerance: Annotated[float, Field(ge=1e-8, lt=1)] | None = None


def _keys_of(declared: Iterable[Mapping[str, Parameter]], is_required: bool = False) -> dict[str, Any]:
    """A key for each parameter that some laws declare."""
    keys = {}
    for parameters in declared:
        for name, parameter in parameters.items():
            kind = Temperatures if name == "temperature" else Annotated[object, property_in(parameter.unit)]
            keys[name] = (kind, ... if is_required else None)
    return keys


def _or_own(table: type[Table], key: str) -> WrapValidator:
    """Where its `key` names a user's own class, the table also has the keys that this declares."""

    def validate(value: object, handler: Callable[[object], Table]) -> Table:
        if isinstance(value, dict) and is_own(value.get(key)):
            return _own_table(table, key, cast(type, own_class(value[key]))).model_validate(value)
        return handler(value)

    return WrapValidator(validate)


@cache
def _own_table(table: type[Table], key: str, kind: type[Declared]) -> type[Table]:
    keys: dict[str, Any] = {key: (str, ...)}
    return create_model(table.__name__, __base__=table, **keys, **_keys_of([kind.declared]))


Branch = create_model("Branch", __base__=Table, **_keys_of([viscoelastic.Branch.declared], is_required=True))


class Network(Table):
    hidden: list[int] = [20, 20, 20]
    activation: str = "tanh"
    seed: Annotated[int, Field(ge=0)] = 0
    isotropic: bool = True


MechanismValues = create_model(
    "MechanismValues", __base__=Table, **_keys_of(kind.declared for kind in MECHANISMS.values())
)
_LAW_KEYS = _keys_of([ELASTIC_CONSTANTS, *(kind.declared for kind in CLASSICAL.values())])
NEURAL_LAWS = ("neural", "neural-viscosity", "neural-stress")


class Mechanism(MechanismValues):  # type: ignore[misc, valid-type]
    kind: Literal[*MECHANISMS]  # type: ignore[valid-type]


class Material(create_model("LawValues", __base__=MechanismValues, **_LAW_KEYS)):  # type: ignore[misc]
    law: Literal[*CLASSICAL, *PRESETS, *NEURAL_LAWS, "trained"]  # type: ignore[valid-type]
    integrator: Literal["second-order", "backward-euler"] | None = None
    density: Annotated[object, property_in("kg/m^3")] = None
    branches: Annotated[list[Branch], Field(max_length=50)] | None = None  # type: ignore[valid-type]
    mechanisms: Annotated[list[Annotated[Mechanism, _or_own(Mechanism, "kind")]], Field(max_length=20)] | None = None
    temperature: Temperatures = None
    reference_temperature: Kelvins | None = None
    network: Network | None = None
    file: str | None = None
    code: str | None = None


class Capillary(Table):
    saturation: list[Number]
    values: list[Pressure]


class SaturationFile(Table):
    file: str
    keyword: str
    units: str | None = None
    region: int | dict[str, int] | None = None


class Flow(Table):
    permeability: Annotated[object, property_in("m^2")] = None
    conductivity: Annotated[object, property_in("m/s")] = None
    specific_storage: Annotated[object, property_in("1/m")] = None
    integrator: Literal["second-order", "backward-euler"] = "backward-euler"
    initial_head: Length | None = None
    porosity: Ratio = None
    biot_coefficient: Ratio = 1.0
    biot_modulus: Modulus = float("inf")
    stabilization: bool = True
    initial_pressure: Pressure | None = None
    initial_saturation: Ratio = 0.0
    capillary_pressure: _by_region(Capillary) = None  # type: ignore[valid-type]
    saturation_table: SaturationFile | None = None
    temperature: Temperatures = None
    dissolution: bool = False
    contact: Length | None = None


class RelativePermeability(Table):
    exponent: Ratio = 2.0
    residual: Ratio = 0.0
    end_point: Ratio = 1.0
    saturation: list[Number] | None = None
    values: list[Number] | None = None
    trapped: Ratio = None


class Fluid(Table):
    kind: Literal["co2", "brine"] | None = None
    salinity: Number = 0.0
    standard_density: Annotated[float, measured_in("kg/m^3")] | None = None
    viscosity: Annotated[float, measured_in("Pa*s")] | None = None
    density: Annotated[float, measured_in("kg/m^3")] | None = None
    compressibility: Annotated[float, measured_in("1/Pa")] = 0.0
    formation_volume_factor: Number = 1.0
    heat_capacity: Annotated[float, measured_in("J/(kg*K)")] | None = None
    expansion: Annotated[float, measured_in("1/K")] = 0.0
    relative_permeability: _by_region(RelativePermeability) = None  # type: ignore[valid-type]


class Fluids(Fluid):
    injected: Fluid | None = None
    resident: Fluid | None = None


class Heat(Table):
    conductivity: Annotated[object, property_in("W/(m*K)")]
    capacity: Annotated[object, property_in("J/(m^3*K)")]
    initial: Temperatures
    expansion: Annotated[object, property_in("1/K")] = 0.0
    source: Annotated[object, property_in("W/m^3")] = None


class Motion(Table):
    x: Length | None = None
    y: Length | None = None
    z: Length | None = None


def _by_axis(value: object) -> object:
    """A list stands for a value along every axis."""
    if not isinstance(value, list):
        return value
    if len(value) not in (1, 2, 3):
        raise InputError("give a value for every axis, or name some, as in { x = 0 }.")
    return dict(zip(axes_of(len(value)), (in_si(item, "m", depth=1) for item in value), strict=True))


_LOAD_KEYS: dict[str, Any] = {key: (_profile(kind), None) for key, kind in boundary_loads().items()}


class Boundary(create_model("Loads", __base__=Table, **_LOAD_KEYS)):  # type: ignore[misc]
    displacement: Annotated[Motion, BeforeValidator(_by_axis)] | None = None
    roller: bool = False
    absolute: bool = False
    excavation: Series[Number] | None = None
    history: Series[Number] | None = None


class RegionPressure(Table):
    change: _profile(PressureChange) = None  # type: ignore[valid-type]
    head: _profile(Head) = None  # type: ignore[valid-type]
    file: Annotated[list[str], Field(min_length=1), _one_or_more(str)] | None = None
    options: dict[str, Any] = {}
    factor: Ratio = 1.0
    history: Series[Number] | None = None


class Well(Table):
    at: list[Length] | None = None
    along: list[list[Length]] | None = None
    rate: Annotated[Series[Annotated[float, measured_in("m^3/s")]], BeforeValidator(_steady)] | None = None
    mass_rate: Annotated[Series[Annotated[float, measured_in("kg/s")]], BeforeValidator(_steady)] | None = None
    standard_rate: Annotated[Series[Annotated[float, measured_in("m^3/s")]], BeforeValidator(_steady)] | None = None
    pressure_limit: Pressure | None = None
    bottom_hole_pressure: Annotated[Series[Pressure], BeforeValidator(_steady)] | None = None
    radius: Length | None = None
    skin: Number = 0.0
    injects: bool | None = None
    temperature: Kelvins | None = None


class Sensors(Table):
    on: str | None = None
    points: list[list[Length]] | dict[str, list[Length]] | None = None
    quantities: list[str] | None = None
    to: list[list[Length]] | None = None
    file: str | None = None
    options: dict[str, Any] = {}


class Solver(Table):
    method: str = "auto"
    compiled: bool = True
    condense: bool | None = None
    tolerance: Number = 1e-10
    memory: Annotated[float, measured_in("byte")] | None = None
    scratch: str | None = None
    device: str = "cpu"
    petsc: dict[str, str | float | int | bool] = {}


class Output(Table):
    every: Annotated[int, Field(ge=1)] | None = None
    crs: str | None = None
    origin: list[Length] = [0.0, 0.0]


class Errors(Table):
    white: float | str | None = None
    flicker: float | str | None = None
    autoregressive: float | str | None = None
    correlation_time: Duration | None = None
    random_walk: float | str | None = None
    drift: float | str | None = None
    per: Duration | None = None
    proportional: float | str | None = None
    proportional_time: Duration | None = None
    atmosphere: float | str | None = None
    length: Length | None = None
    correlated: bool | None = None
    steps: list[Duration] = []
    seasonal: bool = False
    regional_rate: bool = False
    ramps: bool = False


class Threshold(Table):
    below: float | str | None = None
    above: float | str | None = None
    quantity: str | None = None
    rate: bool = False
    region: str | None = None
    on: str | None = None
    stations: Annotated[list[str], Field(min_length=1), _one_or_more(str)] | None = None
    confidence: Number | None = None


class Decision(Table):
    key: str
    bounds: Annotated[list[object], Field(min_length=2, max_length=2)] | None = None
    rate_of_change: float | str | None = None
    periods: Annotated[int, Field(ge=1)] | None = None


class Optimize(Table):
    free: Annotated[list[Annotated[Decision, _bare("key")]], Field(min_length=1), _one_or_more(str), _one_or_more(dict)]
    maximize: str | None = None
    minimize: str | None = None
    average: bool = False
    confidence: Number = 0.95
    after: Duration | None = None
    until: Duration | None = None
    draws: Annotated[int, Field(ge=0)] = 100
    seed: Annotated[int, Field(ge=0)] = 0
    max_iterations: Annotated[int, Field(ge=1)] = 200


class Observations(Table):
    file: Annotated[list[str], _one_or_more(str)]
    format: Literal["table", "egms", "mintpy", "geotiff", "tenv3"] = "table"
    use: list[str] | None = None
    noise: object = None
    at: list[Length] | dict[str, list[Length]] | None = None
    to: list[Length] | None = None
    station: str | None = None
    between: Annotated[list[Duration], Field(min_length=2, max_length=2)] | None = None
    offset: bool = False
    errors: Errors | None = None
    options: dict[str, Any] = {}


class Validation(Table):
    after: Duration


class Unknown(Table):
    bounds: Annotated[list[object], Field(min_length=2, max_length=2)] | None = None
    only: list[str | int] | None = None
    prior: Literal["near", "smooth", "total-variation", "fitted"] | None = None
    spread: Number | None = None
    length: Length | None = None


class Inversion(Table):
    optimizer: str = "auto"
    max_iterations: Annotated[int, Field(ge=0)] = 500
    uncertainty: bool = True
    relative_noise: Number | None = None
    robust: bool = False
    independent: bool = False
    mesh_error: bool | None = None
    formula: bool = False
    starts: Annotated[int, Field(ge=1, le=1000)] = 1


class Case(Table):
    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    mesh: Mesh
    regions: dict[str, Box] = {}
    model: Model = Model()
    time: Time = Time()
    material: Annotated[Material, _or_own(Material, "law")] | None = None
    materials: dict[str, Annotated[Material, _or_own(Material, "law")]] = {}
    initial_stress: InitialStress | None = None
    mohr_coulomb: MohrCoulomb | None = None
    faults: Faults | None = None
    pressure: dict[str, RegionPressure] = {}
    flow: Flow | None = None
    fluid: Fluids | None = None
    heat: Heat | None = None
    boundary: dict[str, Boundary] = {}
    wells: dict[str, Well] = {}
    sensors: Annotated[list[Sensors], _one_or_more(dict)] | None = None
    solver: Solver = Solver()
    output: Output = Output()
    observations: Annotated[list[Observations], _one_or_more(dict)] = []
    unknowns: dict[str, object] = {}
    inversion: Inversion = Inversion()
    validation: Validation | None = None
    # Each of these tables is laid over the rest of the case, as a file is over its base.
    experiments: Annotated[list[dict[str, object]], Field(max_length=1000)] = []
    forecast: dict[str, object] | None = None
    futures: Annotated[dict[str, dict[str, object]], Field(max_length=100)] = {}
    thresholds: dict[str, Threshold] = {}
    optimize: Optimize | None = None
