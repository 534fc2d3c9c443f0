"""Synthetic cases in which each key has a meaning.

`<a|b>` marks a choice: the case has a, and b must change its result. Each example names the case of test_every_key.py
that it builds on, if any.
"""

from benchmarks.hunt import gmsh_text

FILES = {
    "gauge.csv": "time,uz\n0.2,-0.003\n0.4,-0.0038\n0.7,-0.0049\n1,-0.0066\n",
    "gauges.csv": "time,uz,shortening\n0.2,-0.003,0.001\n0.4,-0.0039,0.0014\n0.7,-0.0048,0.002\n1,-0.0066,0.0023\n",
    "loads.csv": "time,low,high\n0,0.01,0.02\n2,0.02,0.05\n",
    "later.csv": "time,low,high\n0,0.01,0.02\n3,0.02,0.05\n",
    "stations.csv": "station,time,load\nA,0,0.01\nA,2,0.02\nB,0,0.02\nB,2,0.05\n",
    "log.csv": "top,bottom,lithology\n0,0.2,sand\n0.2,4,clay\n",
    "deeper.csv": "top,bottom,lithology\n0,0.2,sand\n0.2,5,clay\n",
    "points.csv": "z\n0.5\n0.9\n",
    "lower.csv": "z\n0.3\n0.9\n",
    "square.msh": gmsh_text([2, 2], lambda points: points, seed=0),
    "wide.msh": gmsh_text([2, 2], lambda points: points * [2, 1], seed=0),
    "curves.inc": "TABDIMS\n2 /\nSGOF\n0 0 1 0\n1 1 0 1e-6 /\n0 0 1 0\n1 0.5 0 0 /\n"
    "SWOF\n0 0 1 0\n1 0.3 0 0 /\n0 0 1 0\n1 1 0 0 /\n",
    "other.inc": "SGOF\n0 0 1 0\n1 0.2 0 0 /\n",
    "top.xyz": "-9000 -9000 500\n9000 -9000 600\n0 9000 550\n",
    "field.csv": "x,y,2020-01-01,2021-01-01\n0,0,200,150\n500,0,200,100\n",
    "soft.csv": "x,y,low,high\n0,0,1e-10,3e-10\n500,0,2e-10,4e-10\n",
    "deep.xyz": "-9000 -9000 700\n9000 -9000 600\n0 9000 750\n",
}
PLANE = """
time = { end = 1, steps = 2 }
material = { law = "maxwell", young_modulus = 2, poisson_ratio = 0.25, viscosity = 1 }
boundary.bottom.displacement = [0, 0]
"""
AROUND = """
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
materials.upper = { law = "elastic", young_modulus = "2 GPa", poisson_ratio = 0.25 }
sensors.points = [[100, 100, 0]]
"""
EXAMPLES = {
    "column": (
        "solid",
        """
        mesh.z = { edges = [0, <1|1.1>], cells = <4|8>, growth = <1|1.1> }
        time = { end = <1|1.1>, steps = <4|5>, growth = <1|1.2> }
        model.body_force = [<-0.001|-0.002>]
        material = { young_modulus = <2|3>, poisson_ratio = <0.25|0.3>, viscosity = <1|2> }
        materials.upper = { law = <"maxwell"|"kelvin-voigt">, lame = <1|2>, shear_modulus = <1|2>, viscosity = 1 }
        boundary.top.traction = { value = [<0.01|0.02>], gradient = [<0.01|0.02>], level = <2|3> }
        boundary.top.history = { times = [0, 1], values = [0.5, <1|2>] }
        pressure.upper = { change = <0.01|0.02>, history = { times = [0, <1|2>], values = [0, 1] } }
        sensors = { points = [[<0.6|0.7>]], quantities = [<|"uz", >"shortening"], to = [[<0.1|0.2>]] }
        """,
    ),
    "files": (
        "solid",
        """
        mesh.z = { file = <"log.csv"|"deeper.csv">, ground = <1|1.05>, options.units = <"m"|"ft"> }
        material = { integrator = <"second-order"|"backward-euler"> }
        sensors = { file = <"points.csv"|"lower.csv">, options.units.z = <"m"|"ft"> }
        time.times = [<0.5|0.6>, 1]
        [boundary.top.normal_pressure]
        file = <"loads.csv"|"later.csv">
        column = <"low"|"high">
        relative = <false|true>
        options.units.time = <"s"|"min">
        """,
    ),
    "a station": ("solid", 'boundary.top.normal_pressure = { file = "stations.csv", station = <"A"|"B"> }'),
    "dates": (
        "solid",
        """
        time = { start = <2020-01-01|2020-01-02>, stretches = [{ end = 2020-01-05, step = <"2 day"|"1 day"> }] }
        material.viscosity = 1e5
        boundary.top.history = { times = [0, 1e6], values = [0.5, 1] }
        boundary.bottom = { roller = false, displacement.z = <0.01|0.02> }
        """,
    ),
    "chosen steps": ("solid", "time.tolerance = <0.1|1e-5>"),
    "initial stress": (
        "solid",
        """
        initial_stress = { top = <0.1|0.2>, ratio = <1|0.8>, density = <0.001|0.002> }
        boundary.top.absolute = <false|true>
        """,
    ),
    "excavation": (
        "solid",
        "initial_stress.top = 0.1\nboundary.top.excavation = { times = [0, 1], values = [0, <1|0.5>] }",
    ),
    "inertia": ("inertia", 'model.physics = <"dynamic"|"solid">\nmaterial.density = <1|2>'),
    "damping": ("inertia", "model = { spectral_radius = <1|0.5>, damping = { mass = <1|2>, stiffness = <1|2> } }"),
    "branches": (
        "solid",
        """
        [material]
        law = "generalized-maxwell"
        bulk_modulus = <2|3>
        shear_modulus = 1
        branches = [{ shear_modulus = <1|2>, viscosity = <1|2> }]
        wlf_c1 = <9|12>
        wlf_c2 = "<100|150> K"
        temperature = "305 K"
        reference_temperature = "300 K"
        [materials.upper]
        law = "standard-linear-solid"
        skeletal_storage = <5000|6000>
        poisson_ratio = 0.25
        branch_modulus = <1|2>
        viscosity = 1
        """,
    ),
    "mechanisms": (
        "solid",
        """
        initial_stress.top = 0.02
        [material]
        law = "in-series"
        young_modulus = 2
        poisson_ratio = 0.25
        temperature = <300|310>
        reference_temperature = <294|290>
        [[material.mechanisms]]
        kind = "creep"
        viscosity = <10|20>
        exponent = <3|4>
        reference_stress = <0.005|0.006>
        activation_energy = <5e4|6e4>
        [[material.mechanisms]]
        kind = "kelvin-creep"
        kelvin_modulus = <1|2>
        kelvin_viscosity = <1|2>
        [[material.mechanisms]]
        kind = "hardening"
        transient_strain = <0.001|0.002>
        transient_exponent = <2|3>
        transient_time = <1|2>
        creep_index = <1e-3|2e-3>
        reference_stress = 0.005
        [[material.mechanisms]]
        kind = "volume-creep"
        bulk_viscosity = <1|2>
        creep_modulus = <1|2>
        [[material.mechanisms]]
        kind = "preconsolidation"
        virgin_modulus = <1|0.5>
        preconsolidation = <0.001|0.002>
        """,
    ),
    "isotach": (
        "solid",
        """
        initial_stress.top = 2
        [material]
        law = "isotach"
        young_modulus = 2
        poisson_ratio = 0.25
        compression_index = <0.2|0.3>
        creep_index = 1e-3
        age = <10|20>
        """,
    ),
    "cone": (
        "solid",
        """
        [material]
        law = "drucker-prager"
        young_modulus = 2
        poisson_ratio = 0.25
        cohesion = <0.001|0.0015>
        friction = <0.1|0.15>
        dilation = <0.02|0.05>
        """,
    ),
    "clay": (
        "solid",
        """
        initial_stress.top = 0.02
        [material]
        law = "cam-clay"
        shear_modulus = 1
        critical_slope = <1|1.2>
        compression_index = 0.06
        swelling_index = <0.01|0.02>
        overconsolidation = <1.05|1.1>
        """,
    ),
    "another mechanism": (
        "solid",
        """
        [material]
        law = "in-series"
        young_modulus = 2
        poisson_ratio = 0.25
        mechanisms = [{ <kind = "creep", viscosity|kind = "volume-creep", bulk_viscosity> = 1 }]
        """,
    ),
    "a law's file": ("solid", 'material = { law = "trained", file = <"soft.law"|"stiff.law"> }'),
    "network": (
        "fit",
        """
        inversion = { max_iterations = 2, uncertainty = false }
        unknowns.materials.upper.network = {}
        [materials.upper]
        law = "neural"
        young_modulus = 2
        poisson_ratio = 0.25
        viscosity = 1
        network = { hidden = [<2|3>], activation = <"tanh"|"elu">, seed = <0|1>, isotropic = <true|false> }
        """,
    ),
    "plane": (
        None,
        PLANE
        + """
        mesh = { <|geometry = "axisymmetric", >size = [<1|2>, 1], cells = [<2|3>, 2], simplices = <false|true> }
        model = { <|degree = 2> }
        boundary.top.displacement = { x = <0.01|0.02>, y = <0.01|0.02> }
        boundary.right.roller = <false|true>
        sensors.on = <"top"|"right">
        """,
    ),
    "gmsh": (
        None,
        PLANE
        + """
        mesh.file = <"square.msh"|"wide.msh">
        model.dilatation = <"mean"|"pointwise">
        boundary.top.traction = [0.01, 0]
        sensors.on = "top"
        """,
    ),
    "a section with wells": (
        None,
        """
        mesh = { x = { edges = [0, <1|1.2>], cells = 4 }, y = { edges = [0, <1|1.2>], cells = 2 }, thickness = <1|2> }
        model = { physics = "single-phase", gravity = <1|2> }
        time = { end = 1, steps = 4 }
        material = { law = "anisotropic", stiffness = [[<3|4>, 1, 0], [1, 3, 0], [0, 0, 1]] }
        sensors.on = "top"
        boundary.bottom.displacement = [0, 0]
        boundary.top.pressure = <0.01|0.02>
        [fluid]
        viscosity = <1|2>
        density = <0.01|0.02>
        compressibility = <0.1|0.2>
        formation_volume_factor = <1|1.2>
        [flow]
        permeability = <1|2>
        porosity = <0.2|0.3>
        biot_coefficient = <1|0.8>
        biot_modulus = <5|6>
        stabilization = <true|false>
        initial_pressure = <0|0.01>
        integrator = <"backward-euler"|"second-order">
        [wells.well]
        along = [[0.1, 0.9], [0.1, <0.1|0.6>]]
        bottom_hole_pressure = <0.1|0.2>
        radius = <0.01|0.02>
        skin = <0|1>
        injects = <true|false>
        """,
    ),
    "heads": (
        "rigid rock",
        """
        flow = { conductivity = <1|2>, specific_storage = <1|2>, initial_head = <0|1> }
        wells.well = { at = [<0.1|0.4>], rate = <0.01|0.02> }
        pressure.upper.head = <2|3>
        """,
    ),
    "heat": (
        "solid",
        """
        boundary.top.temperature = <"30 degC"|"40 degC">
        [heat]
        conductivity = <2e6|3e6>
        capacity = <2e6|3e6>
        initial = <"20 degC"|"21 degC">
        expansion = <1e-4|2e-4>
        source = <0|1e6>
        """,
    ),
    "warm water": (
        "rigid rock",
        """
        heat = { conductivity = 2e4, capacity = 2e6, initial = 300 }
        flow.porosity = 0.2
        fluid = { heat_capacity = <4000|3000>, expansion = <0|1e-3> }
        wells.well.temperature = <"60 degC"|"70 degC">
        """,
    ),
    "a held head": ("rigid rock", "boundary.top.head = <1|2>"),
    "a change of pressure": ("rigid rock", "boundary.top.pressure_change = <1|2>"),
    "an inflow": ("rigid rock", "boundary.top.inflow = <0.01|0.02>"),
    "a leak": ("rigid rock", "boundary.top.resistance = <1|2>"),
    "a pressure on the ground": ("solid", "boundary.top.normal_pressure = <0.01|0.02>"),
    "two fluids": (
        "two fluids",
        """
        flow.initial_saturation = <0.3|0.4>
        flow.capillary_pressure = { saturation = [0, <0.5|0.6>, 1], values = [0, <0.1|0.2>, 1] }
        fluid.injected.relative_permeability = { exponent = <2|3>, residual = <0|0.1>, end_point = <1|0.8> }
        fluid.resident.relative_permeability = { saturation = [0, <0.5|0.6>, 1], values = [0, <0.3|0.4>, 1] }
        """,
    ),
    "real fluids": (
        None,
        """
        model = { physics = "two-phase", gravity = 9.81 }
        mesh = { size = [400, 20], cells = [4, 4], top.points = [[0, 0], [400, <8|16>]] }
        time = { end = "20 day", steps = 2 }
        boundary.right.pressure_change = 0
        sensors.points = [[50, -3]]
        wells.well = { at = [50, -12], mass_rate = <0.01|0.02> }
        wells.other = { at = [150, -12], standard_rate = <0.5|1e-4>, pressure_limit = <15.5e6|15.4e6> }
        [flow]
        permeability = "100 mD"
        porosity = 0.2
        initial_pressure = 15e6
        initial_saturation = 0.5
        temperature = <330|340>
        dissolution = <true|false>
        contact = <-5|-10>
        [fluid]
        injected = { kind = "co2", relative_permeability.trapped = <0.2|0.3> }
        resident = { kind = "brine", salinity = <0.05|0.1> }
        """,
    ),
    "a gas by its standard volume": (
        "two fluids",
        """
        flow = { initial_pressure = 15e6, temperature = 330 }
        fluid.injected = { density = 600, standard_density = <2|1> }
        fluid.resident.<kind = "brine"|density = 1000>
        wells.other = { at = [0.9], standard_rate = 1 }
        """,
    ),
    "a grid's top from a file": (
        None,
        """
        mesh.size = [800, 800, 2000]
        mesh.cells = [2, 2, 1]
        mesh.top = { file = <"top.xyz"|"deep.xyz">, positive = <"down"|"up">, options.units.z = <"m"|"ft"> }
        model = { physics = "single-phase", gravity = 9.81 }
        time = { end = 1, steps = 1 }
        flow = { conductivity = 1, specific_storage = 1, initial_head = 0 }
        wells.well = { at = [100, 100, -1000], rate = 0.01 }
        sensors.points = [[100, 100, -1000]]
        """,
    ),
    "a saturation table": (
        "two fluids",
        """
        flow.initial_saturation = 0.3
        [flow.saturation_table]
        file = <"curves.inc"|"other.inc">
        keyword = <"SGOF"|"SWOF">
        units = <"metric"|"field">
        region = <1|2>
        """,
    ),
    "a reservoir": (
        None,
        AROUND
        + """
        pressure.reservoir = { file = <"A.UNRST"|"B.UNRST">, factor = <1|0.5> }
        [mesh]
        around = <"BLOCKS.DATA"|"deep/BLOCKS.DATA">
        cell_size = <800|400>
        reservoir_layers = <1|2>
        ground = <0|50>
        layers.upper = { file = <"top.xyz"|"deep.xyz">, options.units.z = <"m"|"ft"> }
        """,
    ),
    "a map": (
        None,
        """
        material = { law = "elastic", uniaxial_compressibility = <"1e-10 / Pa"|"2e-10 / Pa">, poisson_ratio = 0.25 }
        pressure.reservoir = { file = "field.csv", options.units.pressure = <"bar"|"psi"> }
        sensors.points = [[100, 100, 0]]
        [materials.reservoir]
        law = "elastic"
        uniaxial_compressibility = { file = "soft.csv", column = <"low"|"high">, unit = <"1/Pa"|"1/kPa"> }
        poisson_ratio = 0.25
        [mesh]
        around = "field.csv"
        cell_size = 800
        depth = <1000|1200>
        thickness = <20|30>
        options.columns = <{ x = 1, y = 2 }|{ x = 2, y = 1 }>
        """,
    ),
    "a horizon near the datum": (
        None,
        AROUND
        + """
        time = { end = 1, steps = 1 }
        pressure.reservoir.change = -1e6
        [mesh]
        around = "BLOCKS.DATA"
        cell_size = 800
        ground = 800
        layers.upper = { file = "top.xyz", positive = <"down"|"up"> }
        """,
    ),
    "a grid in feet": (
        None,
        AROUND
        + """
        time = { end = 1, steps = 1 }
        pressure.reservoir.change = -1e6
        mesh = { around = "cell.grdecl", units = <"metric"|"field">, cell_size = 800, layers.upper.depth = <100|200> }
        """,
    ),
    "data": (
        "fit",
        """
        validation.after = <0.8|0.5>
        [observations]
        file = <"gauges.csv"|"other_gauges.csv">
        use = ["shortening"<|, "uz">]
        at = [<1|0.9>]
        to = [<0.5|0.6>]
        noise = <1e-5|2e-5>
        station = <"A"|"B">
        between = [<0|0.3>, 1]
        offset = <false|true>
        options.units.shortening = <"m"|"yard">
        """,
    ),
    "the search": (
        "fit",
        """
        [inversion]
        optimizer = <"gauss-newton"|"l-bfgs-b">
        max_iterations = <30|1>
        uncertainty = <true|false>
        robust = <false|true>
        relative_noise = <0.01|0.02>
        """,
    ),
    "unknowns": (
        "fit",
        """
        material.viscosity.layers = [1, 1, 1, 1]
        [unknowns.material.viscosity]
        bounds = [<0.001|0.99>, <1000|1.01>]
        only = [1, 2, 3<|, 4>]
        """,
    ),
    "priors": (
        "fit",
        """
        material.viscosity.cells = 1
        unknowns.material.viscosity = { prior = <"smooth", length = 0.5|"near">, spread = <0.5|0.1> }
        """,
    ),
    "a prior's length": (
        "fit",
        'material.viscosity.cells = 1\nunknowns.material.viscosity = { prior = "smooth", length = <0.5|0.1> }',
    ),
    "errors": (
        "fit",
        """
        [observations.errors]
        white = <1e-4|2e-4>
        flicker = <1e-4|2e-4>
        autoregressive = <1e-4|2e-4>
        correlation_time = <0.5|1>
        random_walk = <1e-4|2e-4>
        drift = <1e-4|2e-4>
        per = <1|2>
        steps = [<|0.5>]
        regional_rate = <false|true>
        """,
    ),
    "a proportional error": (
        "fit",
        """
        validation.after = 0.8
        observations.errors = { white = 1e-4, proportional = <0.1|0.2>, proportional_time = <0.5|1> }
        """,
    ),
}
FILES["other_gauges.csv"] = FILES["gauges.csv"].replace("0.0014", "0.0015")
FILES["cell.grdecl"] = (
    "SPECGRID\n1 1 1 1 F /\nCOORD\n0 0 0 0 0 2000 400 0 0 400 0 2000 0 400 0 0 400 2000 400 400 0 400 400 2000 /\n"
    "ZCORN\n4*1000 4*1020 /\n"
)
