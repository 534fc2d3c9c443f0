"""The part of the Hessian that Gauss-Newton leaves out, learned from how the Jacobian changes.

The loss's Hessian is JᵀJ + S, with S = Σ rᵢ ∇²rᵢ. Residuals that are noise cancel in that sum. Those of a model that
is slightly wrong follow one another, so over thousands of values S outweighs JᵀJ wherever the data are weak, and
Gauss-Newton zigzags there. The update is that of Dennis, Gay and Welsch's NL2SOL.
"""

import numpy as np


class Secant:
    """An estimate of S, for a search along all the axes.

    Attributes:
        matrix: S, as a share of the square of the Jacobian's norm, so that it outlasts a change of the noise.
        is_trusted: Whether it foretold the last trial's loss better than Gauss-Newton alone.
    """

    def __init__(self, size: int) -> None:
        self.matrix = np.zeros((size, size))
        self.is_trusted = False

    def learn(self, step: np.ndarray, bend: np.ndarray, gradient_change: np.ndarray) -> None:
        """Make S `step` equal `bend`, with the least change. `gradient_change` is the whole Hessian times `step`."""
        if (slope := gradient_change @ step) <= 0:
            return
        # S shrinks with the residuals, which the update alone would be slow to follow.
        if (believed := abs(step @ self.matrix @ step)) > (seen := abs(step @ bend)):
            self.matrix *= seen / believed
        miss = bend - self.matrix @ step
        along = gradient_change / slope
        self.matrix += np.outer(miss, along) + np.outer(along, miss) - (miss @ step) * np.outer(along, along)
