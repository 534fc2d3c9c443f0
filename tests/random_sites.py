"""Storage sites as users would write them, drawn from a seed; and their masses, worked out from their fields."""

import numpy as np

import firedrake_visco as fv

DAY = 86400.0
YEAR = 365.25 * DAY
MILLIDARCY = 9.869233e-16
CELSIUS = 273.15


def random_site(seed, solver=None):
    """An aquifer under a seal, in a ring, a slab or a box. A closed one has a relief well."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def happens(chance):
        return bool(random.uniform() < chance)

    shape = ("ring", "slab", "box")[seed % 3]
    thickness, width, depth = spread(10, 200), spread(2e3, 2e4), random.uniform(1000, 3000)
    is_closed = shape != "ring" and happens(0.4)
    has_seal = happens(0.6)
    layers = int(random.integers(3, 6 if shape == "box" else 12))
    vertical = fv.Axis([0, thickness, thickness + 40], [layers, 3]) if has_seal else fv.Axis([0, thickness], layers)
    dip = 0 if shape == "ring" or happens(0.5) else spread(0.003, 0.05)
    height = thickness + 40 * has_seal
    if shape == "ring":
        mesh = fv.grid(x=np.geomspace(0.1, width, 30), y=vertical, geometry="axisymmetric")
        places = [[0.1]]
    elif shape == "slab":
        top = [[0, height], [width, height + dip * width]] if dip else None
        mesh = fv.grid(x=fv.Axis([0, width], 30, 1.08), y=vertical, thickness=width / 4, top=top)
        places = [[width / 400], [0.99 * width]]
    else:
        plan = fv.Axis([0, width], 9, 1.5)
        top = [[0, 0, height], [width, 0, height + dip * width], [0, width, height]] if dip else None
        mesh = fv.grid(x=plan, y=plan, z=vertical, top=top)
        places = [[width / 200] * 2, [0.9 * width] * 2]

    permeability = spread(5, 2000) * MILLIDARCY
    sand = [permeability] * (mesh.dimension - 1) + [permeability * spread(0.01, 1)]
    entry = spread(1e3, 3e4)
    capillary = fv.Curve([0, 0.4, 0.7, 0.9], entry * np.array([1, 1.5, 4, 20])) if happens(0.6) else None
    if has_seal:
        mesh.add_region("seal", **{mesh.axes[-1]: (thickness, height)})
        sand = fv.Regions({"default": sand, "seal": [spread(1e-21, 1e-16)] * mesh.dimension})
        seal = fv.Curve([0, 0.9], spread(1e5, 5e6) * np.array([1, 5]))
        capillary = fv.Regions({"default": capillary or fv.Curve([0, 1], [0, 0]), "seal": seal})
    porosity = random.uniform(0.08, 0.35)
    pores = fv.PoreSpace(permeability=sand, porosity=porosity, biot_modulus=spread(3e9, 3e10))

    trapped = random.uniform(0.15, 0.4) if happens(0.4) else None
    of_gas = fv.Corey(random.uniform(1.5, 3), random.choice([0, 0.05]), random.uniform(0.3, 1), trapped=trapped)
    of_brine = fv.Corey(random.uniform(2, 5), random.uniform(0.1, 0.4))
    options = {}
    if happens(0.65):
        gas = fv.Fluid(kind="co2", relative_permeability=of_gas)
        brine = fv.Fluid(kind="brine", salinity=random.uniform(0, 0.2), relative_permeability=of_brine)
        options = {"temperature": CELSIUS + 15 + 0.028 * depth, "dissolution": happens(0.6)}
    else:
        gas = fv.Fluid(
            viscosity=5e-5,
            density=random.uniform(450, 750),
            compressibility=spread(2e-9, 2e-8),
            relative_permeability=of_gas,
        )
        brine = fv.Fluid(
            viscosity=spread(3e-4, 1e-3), density=1050, compressibility=4e-10, relative_permeability=of_brine
        )

    duration = spread(10 * DAY, 50 * YEAR)
    steps = int(random.integers(3, 25))
    times = np.append(0, np.cumsum(random.choice([1, 1.2, 1.6]) ** np.arange(steps)))
    times *= duration / times[-1]
    starts = np.sort(random.uniform(0, duration, random.integers(1, 5)))
    starts[0] *= random.choice([0, 0.3])
    rate = spread(0.3, 60)
    rates = rate * random.choice([0, 0.3, 1], len(starts))
    rates[0] = rate
    initial = 1e4 * depth
    # A rough bound on the rise. A user would not plan to pass the rock's strength without a limit.
    resistance = 1e-3 / (permeability * thickness) * (4 if shape == "slab" else 3)
    rise = rate / 600 * (resistance + is_closed * duration / (1e-10 * thickness * width**2 / 4))
    limit = (
        initial + 1.2e4 * (height + dip * width) + spread(1e6, 0.5 * initial)
        if rise > 0.5 * initial or happens(0.4)
        else None
    )

    def completion(plan):
        ends = [[*plan, dip * plan[0] + share * thickness] for share in (0.99, random.choice([0.01, 0.5]))]
        if shape != "ring" and happens(0.2):
            return {"at": ends[1]}
        return {"along": ends if happens(0.6) else ends[::-1]}

    wells = {"injector": fv.Well(**completion(places[0]), mass_rate=fv.Schedule(starts, rates), pressure_limit=limit)}
    if is_closed:
        wells["relief"] = fv.Well(**completion(places[1]), mass_rate=-rate, pressure_limit=0.9 * initial)
    boundaries = {} if is_closed else {"right": fv.PressureChange(0.0)}
    model = fv.TwoPhase(
        mesh,
        None,
        pores,
        gas,
        brine,
        wells=wells,
        boundaries=boundaries,
        gravity=9.81,
        initial_pressure=initial,
        capillary_pressure=capillary,
        **options,
    )
    return fv.Simulation(model, times, solver=solver)


def masses(simulation, snapshot, rest):
    """Of the two fluids in rigid rock, in kg, by the manual's equations in NumPy."""
    model = simulation.model
    flow = model.flow
    gas, brine = flow.fluids.values()
    pressure, saturation = (snapshot[name].dat.data_ro for name in ("pressure", "saturation"))
    dissolved = snapshot["dissolved"].dat.data_ro if flow.dissolution else 0
    of_gas = pressure + flow.in_cells(flow.capillary(snapshot["saturation"]) + flow.height)() - flow.heights
    if gas.kind:
        kelvins = flow.temperature.item()
        celsius = kelvins - CELSIUS
        gas_density = np.nan_to_num(gas.properties(of_gas, kelvins)["density"])
        molar_volume = np.polyval([-5.044e-7, 8.74e-4, -9.585e-2, 37.51], celsius) * 1e-6
        pure = brine.properties(pressure, kelvins)["density"]
        brine_density = 1 / ((1 - dissolved) / pure + dissolved * molar_volume / 0.0440098)
    else:
        reference = model.hydrostatics.pressure(model.wells["injector"].ends[:, -1].max())
        gas_density = gas.density * np.exp(gas.compressibility.item() * (of_gas - reference))
        brine_density = brine.density * np.exp(brine.compressibility.item() * (pressure - reference))
    pores = model.pores.porosity.item() + (pressure - rest["pressure"].dat.data_ro) / model.pores.biot_modulus.item()
    pores = pores * flow.faces.volumes * model.mesh.thickness
    solution = (1 - saturation) * brine_density
    return model.mesh.comm.allreduce(
        np.array([saturation * gas_density + dissolved * solution, (1 - dissolved) * solution]) @ pores
    )


def errors_of(simulation):
    """Each balance's worst error as a share of the injection, the excess over a limit in Pa, and the result."""
    snapshots = []
    result = simulation.run(visit=snapshots.append)
    gained = np.array([masses(simulation, snapshot, snapshots[0]) for snapshot in snapshots])
    present = gained[0, 1]
    gained = (gained - gained[0])[1:]
    inventory = {name: column[1:] for name, column in result.storage["inventory"].items()}
    injector = result.wells["injector"]
    total = injector["injected_mass"][-1]
    logged = {name: sum(log[f"{name}_mass"] for log in result.wells.values()) for name in ("injected", "resident")}
    errors = {
        "inventory": sum(inventory[name] for name in ("free", "trapped", "dissolved", "left")) - inventory["injected"],
        "rock": gained[:, 0] + inventory["left"] - injector["injected_mass"],
    }
    if "relief" in result.wells:
        errors["wells"] = gained[:, 0] - logged["injected"]
        # The brine in place may be a million times the injection, so 1e-10 of it is allowed too.
        errors["brine"] = (gained[:, 1] - logged["resident"]) * total / (total + 1e-2 * present)
    well = next(part for part in simulation.model.parts if hasattr(part, "wells")).wells["injector"]
    excess = 0.0
    if well.pressure_limit is None:
        spans = np.diff(np.append(well.schedule.times, np.inf).clip(max=simulation.times[-1]))
        errors["schedule"] = total - spans @ well.schedule.values
    else:
        excess = np.max(
            (injector["bottom_hole_pressure"] - well.pressure_limit.item()) * (injector["injected_rate"] > 0)
        )
    return {name: np.abs(error).max() / total for name, error in errors.items()}, excess, result
