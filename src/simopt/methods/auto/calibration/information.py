"""How much loss the model's errors may cost, and which design would lessen that most.

An error ``δg`` in the gradient ``Jᵀr`` moves the Gauss-Newton minimum so that the loss rises by ``δgᵀ H⁻¹ δg``, with
``H = JᵀJ``. The mean of that over the posterior is the regret. Choosing designs to lower it is Bayesian A-optimal
design (Chaloner and Verdinelli 1995). Without noise, it does the work of a geometry step.
"""

import numpy as np

from simopt.methods.auto.calibration.model import Model
from simopt.methods.auto.calibration.process import PRIOR_SLOPE_VARIANCE, PRIOR_VARIANCE, RATIOS, Process, Rows
from simopt.methods.auto.calibration.region import Region
from simopt.problem import Array

LEADING = 12
"""The residuals that add most to the gradient's error. The others are left out of the choice of a design."""
STIFFNESS = 1e6
"""The curvature across an active constraint, which no error can make a design cross, relative to all the rest."""
LEAST_DAMPING = 1e-8
"""Relative to the same, so that parameters which change nothing leave the curvature invertible."""


class Information:
    """The uncertainty of the minimum at ``design``, inside ``region``."""

    def __init__(self, model: Model, region: Region, design: Array) -> None:
        self._design, process = design, model.process
        self._residuals, self._jacobian = residuals, jacobian = model.residuals(design)
        known = process.basis.T @ self._prior(process, process.data.rows.designs, slice(None))
        known *= np.sqrt(process.precisions.T)[:, :, None]
        slopes = PRIOR_SLOPE_VARIANCE / process.kernel.lengths**2
        errors = PRIOR_VARIANCE * jacobian[:, :, None] * jacobian[:, None, :] - known.transpose(0, 2, 1) @ known
        errors = process.variances[:, None, None] * (errors + residuals[:, None, None] ** 2 * np.diag(slopes))
        # As in Levenberg and Marquardt's method, the damping keeps the error's effect inside the region.
        damping = np.sqrt(max(np.trace(errors.sum(axis=0)), 0) / len(design)) / region.radius
        hessian, normals = jacobian.T @ jacobian, region.normals(design, residuals @ jacobian)
        size = float(np.trace(hessian) + damping) or 1.0
        hessian += STIFFNESS * size * normals.T @ normals + (damping + LEAST_DAMPING * size) * np.eye(len(design))
        self._inverse = np.linalg.inv(hessian)
        parts = np.sum(errors * self._inverse, axis=(1, 2))
        self._leading = np.argsort(-parts)[:LEADING]
        self.regret = model.unit**2 * max(float(parts.sum()), 0.0)

    def _prior(self, process: Process, designs: Array, chosen: slice | np.ndarray) -> Array:
        """(residuals, k, d): the prior covariance of a residual at k designs with its part of the gradient."""
        kernel, slopes = process.kernel.at(self._design, designs)
        return kernel[:, None] * self._jacobian[chosen, None, :] + self._residuals[chosen, None, None] * slopes

    def gains(self, process: Process, candidates: Rows) -> Array:
        """By how much simulating each candidate would lower the regret, in the model's units."""
        chosen, data = self._leading, process.data
        precisions, ratios = process.precisions.T[chosen], process.ratios[chosen]
        known = precisions[:, :, None] * (process.basis.T @ self._prior(process, data.rows.designs, chosen))
        signal = process.kernel(candidates.designs, data.rows.designs)[0] @ process.basis
        reach = signal + ratios[:, None, None] * (data.noise.between(candidates, data.rows) @ process.basis)
        covariances = self._prior(process, candidates.designs, chosen) - reach @ known
        unknown = PRIOR_VARIANCE + np.outer(ratios, candidates.weights) - (reach**2 @ precisions[:, :, None])[:, :, 0]
        gains = np.sum((covariances @ self._inverse) * covariances, axis=2) / np.maximum(unknown, RATIOS[0])
        return process.variances[chosen] @ gains
