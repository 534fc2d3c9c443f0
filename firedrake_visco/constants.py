"""What a head, a conductivity or a storage refers to, where a case names no fluid or no gravity."""

GRAVITY = 9.81  # m/s²
WATER_DENSITY = 1000.0  # kg/m³
WATER_VISCOSITY = 1e-3  # Pa s
WATER_WEIGHT = WATER_DENSITY * GRAVITY  # N/m³
