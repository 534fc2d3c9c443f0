"""Two problems as OpenGeoSys projects: creep around a cavern, and a poroelastic storage site."""

import subprocess
import time
from xml.sax.saxutils import escape

import meshio
import numpy as np

from benchmarks.baselines import gas_storage as site

CAVERN = {"young_modulus": 25e9, "poisson_ratio": 0.27, "viscosity": 1e17, "reference_stress": 5e6, "exponent": 4}
CAVERN_PULL = 8e6
CAVERN_TIMES = 30 * 86400.0 * np.arange(13)
# Each side's axis, and whether it lies at that axis's low or high end.
SIDES = {"west": (0, min), "east": (0, max), "south": (1, min), "north": (1, max), "bottom": (2, min), "top": (2, max)}


def cavern(path, folder, solver, preconditioner, tolerance):
    """The seconds of the whole process, the mesh's vertices, and their last displacement."""
    mesh = meshio.read(path)
    cells = mesh.cells_dict["tetra"]
    faces = mesh.cells_dict["triangle"]
    corners = mesh.points[cells]
    is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[is_inverted] = cells[is_inverted][:, [1, 0, 2, 3]]
    parts = _sides(mesh.points, faces, "triangle")
    parts["wall"] = (
        "triangle",
        faces[mesh.cell_data_dict["gmsh:physical"]["triangle"] == mesh.field_data["Cavern"][0]],
    )
    _write_meshes(folder, mesh.points, ("tetra", cells), np.zeros(len(cells)), parts)

    law = {"type": "CreepBGRa", "youngs_modulus": "E", "poissons_ratio": "nu", "a": "A", "n": "n", "sigma0": "s0"}
    law["q"] = "zero"
    law["nonlinear_solver"] = {"maximum_iterations": 100, "residuum_tolerance": 1e-3, "increment_tolerance": 0}
    process = {"type": "SMALL_DEFORMATION", "integration_order": 2, "constitutive_relation": law}
    process |= {"reference_temperature": "T", "process_variables": {"process_variable": "displacement"}}
    constants = {"E": CAVERN["young_modulus"], "nu": CAVERN["poisson_ratio"], "n": CAVERN["exponent"], "T": 300}
    constants |= {"A": CAVERN["reference_stress"] / (3 * CAVERN["viscosity"]), "s0": CAVERN["reference_stress"]}
    conditions = [_held(name, axis) for name, (axis, _) in SIDES.items() if name != "top"]
    conditions.append({"mesh": "wall", "type": "NormalTraction", "component": 0, "parameter": "pull"})
    project = _project(
        parts,
        process,
        media={"medium": {"phases": {"phase": {"type": "Solid", "properties": _properties(density=0)}}}},
        parameters=_constants(constants | {"pull": CAVERN_PULL}),
        variables=[_variable("displacement", 3, conditions)],
        times=CAVERN_TIMES,
        every=len(CAVERN_TIMES) - 1,
        criterion={"reltol": 1e-6},
        eigen=_eigen(solver, preconditioner, tolerance),
    )
    seconds = _run(folder, project)
    final = meshio.read(folder / f"out_{len(CAVERN_TIMES) - 1}.vtu")
    vertices = np.unique(final.cells[0].data[:, :4])
    return seconds, final.points[vertices], final.point_data["displacement"][vertices]


def storage(refinement, folder, solver, preconditioner, tolerance, steps=None):
    """The seconds of the whole process, and the (years, grid lines) uplift along the x axis at each year's end."""
    plan, heights = site.grid_lines(refinement)
    points = np.stack(np.meshgrid(plan, plan, heights, indexing="ij"), axis=-1).reshape(-1, 3)
    numbers = np.arange(len(points)).reshape(len(plan), len(plan), len(heights))
    cells = np.hstack([_quadrilaterals(numbers[..., :-1]), _quadrilaterals(numbers[..., 1:])])
    faces = np.vstack([_quadrilaterals(np.moveaxis(numbers, axis, 2)[..., [0, -1]]) for axis in range(3)])
    layers = np.searchsorted(site.HEIGHTS, points[cells, 2].mean(axis=1)) - 1
    parts = _sides(points, faces, "quad") | {"reservoir": ("hexahedron", cells[layers == 1])}
    _write_meshes(folder, points, ("hexahedron", cells), layers, parts)

    law = {"type": "LinearElasticIsotropic", "youngs_modulus": "E", "poissons_ratio": "nu"}
    process = {"type": "HYDRO_MECHANICS", "integration_order": 3, 'constitutive_relation id="0,1,2"': law}
    process["process_variables"] = {"displacement": "displacement", "pressure": "pressure"}
    phases = [
        {"type": "Gas", "properties": _properties(viscosity=site.VISCOSITY, density=1)},
        {"type": "Solid", "properties": _properties(density=0)},
    ]
    pores = {"porosity": site.POROSITY, "biot_coefficient": site.BIOT_COEFFICIENT, "reference_temperature": 300}
    media = {
        f'medium id="{layer}"': {"phases": {"phase": phases}, "properties": _properties(Permeability=value, **pores)}
        for layer, value in enumerate(site.PERMEABILITIES)
    }
    moduli = [{"index": layer, "value": value} for layer, value in enumerate(site.YOUNG_MODULI)]
    source = f"{site.RATE} * exp(-(x^2 + y^2) / {2 * site.RADIUS**2}) * (1 + 2 * sin({2 * np.pi / site.YEAR} * t))"
    parameters = [
        *_constants({"nu": site.POISSON_RATIO}),
        {"name": "E", "type": "Group", "group_id_property": "MaterialIDs", "index_values": moduli},
        {"name": "source", "mesh": "reservoir", "type": "Function", "expression": source},
    ]
    conditions = [_held(name, axis) for name, (axis, _) in SIDES.items() if name != "top"]
    pressure = _variable("pressure", 1, [_held("top", 0)])
    pressure["source_terms"] = {"source_term": {"mesh": "reservoir", "type": "Volumetric", "parameter": "source"}}
    times = site.TIMES[: steps and steps + 1]
    project = _project(
        parts,
        process,
        media,
        parameters,
        variables=[_variable("displacement", 3, [*conditions, _held("bottom", 0), _held("bottom", 1)]), pressure],
        times=times,
        every=12,
        # The equations are linear, so one iteration is enough.
        criterion={"abstol": 1e100},
        eigen=_eigen(solver, preconditioner, tolerance) | {"scaling": "true"},
    )
    seconds = _run(folder, project)
    found = []
    for step in range(12, len(times), 12):
        result = meshio.read(folder / f"out_{step}.vtu")
        places = np.column_stack([plan, 0 * plan, 0 * plan + heights[-1]])
        nodes = np.linalg.norm(result.points - places[:, None], axis=2).argmin(axis=1)
        found.append(result.point_data["displacement"][nodes, 2])
    return seconds, np.array(found)


def _quadrilaterals(numbers):
    """(count, 4): those that lie across the last axis of a block of nodes."""
    corners = [numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _sides(points, faces, kind):
    return {
        name: (kind, faces[np.isclose(points[faces, axis], end(points[:, axis])).all(axis=1)])
        for name, (axis, end) in SIDES.items()
    }


def _write_meshes(folder, points, body, materials, parts):
    for name, (kind, cells) in {"body": body, **parts}.items():
        used, numbers = np.unique(cells, return_inverse=True)
        data = {"MaterialIDs": [materials.astype(np.int32)]} if name == "body" else None
        meshio.write(folder / "linear.vtu", meshio.Mesh(points[used], [(kind, numbers.reshape(cells.shape))], {}, data))
        _tool(folder, "createQuadraticMesh", "-i", "linear.vtu", "-o", f"{name}.vtu")
    _tool(folder, "identifySubdomains", "-f", "-s", "1e-6", "-m", "body.vtu", "--", *(f"{name}.vtu" for name in parts))


def _properties(**values):
    return {"property": [{"name": name, "type": "Constant", "value": value} for name, value in values.items()]}


def _constants(values):
    values = values | {"zero": 0, "rest": "0 0 0"}
    return [{"name": name, "type": "Constant", "values": value} for name, value in values.items()]


def _held(side, component):
    return {"mesh": side, "type": "Dirichlet", "component": component, "parameter": "zero"}


def _variable(name, components, conditions):
    """A displacement is quadratic, and a pressure linear."""
    settings = (
        {"order": 2, "initial_condition": "rest"} if components > 1 else {"order": 1, "initial_condition": "zero"}
    )
    return {
        "name": name,
        "components": components,
        **settings,
        "boundary_conditions": {"boundary_condition": conditions},
    }


def _eigen(solver, preconditioner, tolerance):
    if solver == "SparseLU":
        return {"solver_type": solver}
    return {
        "solver_type": solver,
        "precon_type": preconditioner,
        "max_iteration_step": 20_000,
        "error_tolerance": tolerance,
    }


def _project(parts, process, media, parameters, variables, times, every, criterion, eigen):
    stepping = {"type": "FixedTimeStepping", "t_initial": 0, "t_end": times[-1]}
    stepping["timesteps"] = {"pair": {"repeat": len(times) - 1, "delta_t": times[1]}}
    loop = {"nonlinear_solver": "newton", "convergence_criterion": {"type": "DeltaX", "norm_type": "NORM2"} | criterion}
    loop |= {"time_discretization": {"type": "BackwardEuler"}, "time_stepping": stepping}
    output = {"type": "VTK", "prefix": "out", "suffix": "_{:timestep}", "data_mode": "Binary"}
    output["timesteps"] = {"pair": {"repeat": len(times), "each_steps": every}}
    output["variables"] = {"variable": "displacement"}
    newton = {"name": "newton", "type": "Newton", "max_iter": 50, "linear_solver": "linear"}
    return {
        "meshes": {"mesh": [f"{name}.vtu" for name in ["body", *parts]]},
        "processes": {"process": {"name": "rock", "specific_body_force": "0 0 0"} | process},
        "media": media,
        "time_loop": {"processes": {'process ref="rock"': loop}, "output": output},
        "parameters": {"parameter": parameters},
        "process_variables": {"process_variable": variables},
        "nonlinear_solvers": {"nonlinear_solver": newton},
        "linear_solvers": {"linear_solver": {"name": "linear", "eigen": eigen}},
    }


def _xml(tag, content):
    """A list repeats its tag, which may carry attributes."""
    if isinstance(content, list):
        return "".join(_xml(tag, item) for item in content)
    inside = "".join(map(_xml, content, content.values())) if isinstance(content, dict) else escape(str(content))
    return f"<{tag}>{inside}</{tag.split()[0]}>\n"


def _run(folder, project):
    (folder / "project.prj").write_text(_xml("OpenGeoSysProject", project))
    began = time.perf_counter()
    _tool(folder, "ogs", "project.prj")
    return time.perf_counter() - began


def _tool(folder, *command):
    with (folder / f"{command[0]}.log").open("w") as log:
        subprocess.run(command, cwd=folder, stdout=log, stderr=log, check=True)
