"""The ground's motion over a reservoir in an elastic half-space, as a sum of nuclei of strain (Geertsma, 1973)."""

import numpy as np


def ground_motion(reservoir, changes, points, young_modulus, poisson_ratio, biot_coefficient, cuts=1):
    """(..., points, 3) at (points, 2 or 3) on the ground, for (..., cells) changes of pressure.

    A volume V at the distance R moves the ground by c (1 - ν) Δp V R / (π |R|³), where c is the uniaxial
    compressibility times the Biot coefficient. Each cell is `cuts` × `cuts` nuclei.
    """
    compressibility = (1 + poisson_ratio) * (1 - 2 * poisson_ratio) / (young_modulus * (1 - poisson_ratio))
    strengths = biot_coefficient * compressibility * (1 - poisson_ratio) / np.pi * changes * reservoir.volumes
    i, j = (np.indices((cuts, cuts)).reshape(2, -1) + 0.5) / cuts
    shapes = np.column_stack([(1 - i) * (1 - j), i * (1 - j), (1 - i) * j, i * j])
    nuclei = shapes @ (reservoir.corners[:, :4] + reservoir.corners[:, 4:]) / 2
    motion = []
    for x, y in np.asarray(points)[:, :2]:
        offsets = [x, y, 0] - nuclei
        motion.append(strengths @ (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).mean(axis=1))
    return np.stack(motion, axis=-2)
