"""The fractional-diffusion solver as one would first write it: factorise each member once, and step through time."""

import math

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.linalg import cho_factor, cho_solve


class PlainSolver:
    """Shares no code with torch_eki, but has its Gauss grid, so that it takes the same diffusivities."""

    def __init__(self, sensors, times, order=0.5, degree=6, time_step=0.01):
        def basis(x, derivative=0):
            scaled = np.diag(np.sqrt(2.0 * np.arange(degree + 1) + 1))
            return legendre.legval(2 * x - 1, legendre.legder(scaled, derivative, scl=2)).T

        def gauss(count):
            nodes, weights = legendre.leggauss(count)
            return (nodes + 1) / 2, weights / 2

        x, w = gauss(2 * degree + 8)
        self.gradients = np.vstack([np.kron(basis(x, 1), basis(x)), np.kron(basis(x), basis(x, 1))])
        self.weights = np.kron(w, w)
        x, w = gauss(64)
        self.load = np.kron(*(w * np.exp(-((x - center) ** 2) / 0.02) @ basis(x) for center in (0.25, 0.75)))
        self.readout = np.einsum("si,sj->ijs", basis(sensors[:, 0]), basis(sensors[:, 1])).reshape(len(self.load), -1)
        self.read_steps = np.rint(np.asarray(times) / time_step).astype(int)
        self.lead, self.time_step = time_step**-order / math.gamma(2 - order), time_step
        b = np.diff(np.arange(self.read_steps.max() + 2) ** (1 - order))
        self.memory = (-self.lead * np.diff(b))[::-1].copy()

    def loop(self, kappas):
        """With SciPy, one member after the other."""
        return np.stack([self._solve(kappa) for kappa in kappas])

    def batched(self, kappas):
        """With torch, all members at once."""
        gradients, weights, load, memory, readout = (
            kappas.new_tensor(a) for a in (self.gradients, self.weights, self.load, self.memory, self.readout)
        )
        steps, size = self.read_steps.max(), len(load)
        stiffness = gradients.T * (weights * kappas).repeat(1, 2)[:, None] @ gradients
        factor = torch.linalg.cholesky(stiffness + self.lead * torch.eye(size).to(load))
        u = kappas.new_zeros(steps + 1, len(kappas), size)
        for n in range(1, steps + 1):
            side = math.exp(-n * self.time_step) * load + torch.tensordot(memory[steps - n :], u[:n], 1)
            u[n] = torch.cholesky_solve(side[..., None], factor)[..., 0]
        return (u[self.read_steps] @ readout).transpose(0, 1)

    def _solve(self, kappa):
        steps, size = self.read_steps.max(), len(self.load)
        stiffness = self.gradients.T * np.tile(self.weights * kappa, 2) @ self.gradients
        factor = cho_factor(stiffness + self.lead * np.eye(size), check_finite=False)
        u = np.zeros((steps + 1, size))
        for n in range(1, steps + 1):
            side = math.exp(-n * self.time_step) * self.load + self.memory[steps - n :] @ u[:n]
            u[n] = cho_solve(factor, side, check_finite=False)
        return u[self.read_steps] @ self.readout
