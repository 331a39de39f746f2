"""Time-fractional diffusion on the unit square, for a whole ensemble at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import as_float64, as_points, check_flag, check_integer, check_number, check_precision, check_rows
from ..storage.fingerprint import Fingerprint, fingerprint, matches
from .galerkin import Stiffness, gauss_rule, line_basis, square_basis, square_grid
from .inverse import inverse, is_scratch
from .l1 import L1Scheme, l1_weights
from .orders import AnyOrder
from .resolvent import apply_expansion, fit_expansion

_MAX_STEPS = 100_000
_MAX_DEGREE = 64
# Numbers held at once for a chunk of members: enough to stay in each CPU thread's cache, or to keep a GPU busy.
_CHUNK_VALUES = {"cpu": 2**17, "other": 2**26}


class FractionalDiffusion(nn.Module):
    """Solves D_t^order u - div(kappa grad u) = source, with no-flux walls and u = 0 at t = 0.

    The discretisation is Legendre-Galerkin in space and the L1 scheme in time. The result has the dtype and
    device of `kappa`, and autograd passes through it.

    Args:
        sensors: (sensors, 2) points of the unit square.
        times: (times,) at which the sensors are read. Between steps u is interpolated linearly.
        order: Of the Caputo derivative, in (0, 1]. A call can give each member another.
        degree: Of the polynomials in each direction.
        time_step: The length of a step.
        source: Maps (n, 2) points and a 0-d time to (n,) values. It is sampled here, once. The default is
            exp(-t) times a Gaussian of width 0.1 at (0.25, 0.75).
        amplitude: A factor on the source.
        fast: Use the fast path where the source is a product of a function of space and one of time.
            False always steps through time.

    Attributes:
        fast: Whether the fast path is in use.
    """

    shift: Tensor
    loads: Tensor
    coefficients: Tensor
    average: Tensor
    readout: Tensor
    any_order: AnyOrder | None

    def __init__(
        self,
        sensors: Any,
        times: Any,
        order: float = 0.5,
        degree: int = 6,
        *,
        time_step: float = 0.01,
        source: Callable[[Tensor, Tensor], Any] | None = None,
        amplitude: float = 1.0,
        fast: bool = True,
    ) -> None:
        super().__init__()
        sensors = as_points("sensors", sensors)
        check_number("order", order, 0, 1, "(]")
        check_integer("degree", degree, 1)
        check_number("degree", degree, 1, _MAX_DEGREE, "[]")
        check_number("time_step", time_step)
        check_number("amplitude", amplitude, -math.inf)
        check_flag("fast", fast)
        self.order, self.degree, self.time_step = float(order), int(degree), float(time_step)
        times = _checked_times(times, self.time_step)
        settings = torch.cat([times.new_tensor([self.order, math.log(self.time_step)]), times])
        self.fingerprint = Fingerprint("order, time_step and times", settings)
        self.stiffness = Stiffness(self.degree)
        self.scheme = L1Scheme(self.order, self.time_step, times)

        clock = self.time_step * torch.arange(1, self.scheme.steps + 1, dtype=torch.float64, device="cpu")
        loads = amplitude * _project_source(source, clock, self.degree)
        # The constant mode feels no diffusion, so it is the same for every member.
        constant, loads = loads[:, 0].clone(), loads[:, 1:]
        average = self.scheme.response(loads.new_zeros(1), constant)[0]
        separated = _separate(loads) if fast else None
        expansion = separated and fit_expansion(self.scheme, separated[0], self.time_step, self.order)
        self.fast = expansion is not None
        shift, coefficients = expansion or (self.scheme.lead, loads.new_zeros(0, 0))
        self.register_buffer("shift", loads.new_tensor(shift))
        self.register_buffer("loads", separated[1] if separated and self.fast else loads.contiguous())
        self.register_buffer("coefficients", coefficients)
        self.register_buffer("average", average.clone())
        self.register_buffer("readout", square_basis(sensors, self.degree)[:, 1:].T.contiguous())
        self.any_order = AnyOrder(self.time_step, times, constant, separated[0] if separated and self.fast else None)
        # glibc returns freed memory to the system until it has seen a larger block freed. Show it one, untouched,
        # or every call spends a third of its time in page faults for the same few megabytes.
        torch.empty(2**24, dtype=torch.uint8, device="cpu")

    @property
    def points(self) -> Tensor:
        """(points, 2) where the solver needs the diffusivity."""
        return self.stiffness.points

    def forward(self, kappa: Tensor, order: Tensor | float | None = None) -> Tensor:
        """Map (members, points) diffusivities to (members, times, sensors).

        A member with a negative or non-finite diffusivity, or an order outside (0, 1], gives NaN in its own row only.

        Args:
            order: (members,) or one for all, in place of the solver's own. Autograd passes through it too.
        """
        return self._solve(kappa, order, self.readout)

    def on_grid(self, kappa: Tensor, resolution: int = 41, order: Tensor | float | None = None) -> Tensor:
        """Map (members, points) diffusivities, and any (members,) orders, to (members, times, x, y) on a grid."""
        check_integer("resolution", resolution, 2)
        grid = square_grid(torch.linspace(0, 1, resolution, dtype=torch.float64, device="cpu"))
        readout = square_basis(grid, self.degree)[:, 1:].T
        return self._solve(kappa, order, readout).unflatten(2, (resolution, resolution))

    def extra_repr(self) -> str:
        return f"order={self.order}, degree={self.degree}, time_step={self.time_step}, fast={self.fast}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "any_order"):  # earlier releases did not keep the source
            self.any_order = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A state brings its source for one order only. If that is not ours, no other order can be solved.
        for name in ("loads", "average", "coefficients"):
            own, stored = getattr(self, name), state_dict.get(prefix + name)
            unknown = stored is None or own.is_meta or stored.is_meta
            if not (unknown or matches(fingerprint(stored), fingerprint(own), single=True)):
                self.any_order = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _solve(self, kappa: Tensor, order: Tensor | float | None, readout: Tensor) -> Tensor:
        """Solve for (members, points) `kappa`, and evaluate with a (modes - 1, places) `readout`."""
        check_rows("kappa", kappa, len(self.points), "for each of solver.points")
        check_precision("kappa", kappa)
        # Both comparisons are false for NaN.
        valid = (kappa.amin(1) >= 0) & (kappa.amax(1) < 1e-6 * torch.finfo(kappa.dtype).max)
        orders, fast, terms = None, self.fast, self.coefficients.shape[1]
        if order is not None:
            orders, series = _checked_orders(order, kappa), self._fitted().series
            allowed = (orders > 0) & (orders <= 1)
            valid, orders = valid & allowed, torch.where(allowed, orders, self.order)
            fast, terms = (False, 0) if series is None else (True, series.shape[2])
        size, readout = self.stiffness.size, readout.to(kappa)
        # Stepping makes many more calls a chunk, and gains from larger ones.
        held = size * (max(size, terms) if fast else max(size, self.scheme.steps) // 4)
        in_place = kappa.device.type == "cpu" and is_scratch(kappa) and (orders is None or is_scratch(orders))
        room = _CHUNK_VALUES["cpu" if kappa.device.type == "cpu" else "other"]
        chunk = max(8, room * (torch.get_num_threads() if in_place else 1) // held)
        count, values, failures = max(1, math.ceil(len(kappa) / chunk)), [], []
        # A bad member is solved with kappa = 1, so that no NaN reaches a GPU's linalg or a gradient.
        parts = (kappa if in_place else torch.where(valid[:, None], kappa, 1)).tensor_split(count)
        for part, own in zip(parts, [None] * count if orders is None else orders.tensor_split(count), strict=True):
            modes, average, failed = self._expand(part, own) if fast else self._step(part, own)
            values.append((modes @ readout).add_(average[..., None]))
            failures.append(failed)
        return torch.cat(values).masked_fill_((~valid | torch.cat(failures))[:, None, None], math.nan)

    def _expand(self, kappa: Tensor, orders: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Solve on the fast path, for (members, points) `kappa` and any (members,) `orders`.

        Returns:
            (members, times, modes - 1) solutions, their (times,) or (members, times) means, and (members,) failures.
        """
        if orders is None:
            shift, average, coefficients = self.shift.to(kappa), self.average.to(kappa), self.coefficients.to(kappa)
        else:
            shift, average, coefficients = self._fitted()(orders)
        modes, failed = apply_expansion(self._shifted(kappa, shift), self.loads.to(kappa), coefficients)
        return modes, average, failed

    def _step(self, kappa: Tensor, orders: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Like `_expand`, by stepping through time."""
        loads, memory = self.loads.to(kappa), None
        if orders is None:
            lead, average = self.shift.to(kappa), self.average.to(kappa)
        else:
            source = self._fitted()
            loads = loads if source.profile is None else torch.outer(source.profile.to(kappa), loads)
            lead, memory = l1_weights(orders, self.time_step, self.scheme.steps)
            constant = source.constant.to(kappa)[:, None]
            average = self.scheme(lead[:, None].reciprocal().mul, constant, len(kappa), memory)[..., 0]
        resolvents, failed = inverse(self._shifted(kappa, lead))
        inverses = resolvents * (0.25 / lead[..., None, None])
        modes = self.scheme(lambda side: torch.bmm(side[:, None], inverses)[:, 0], loads, len(kappa), memory)
        return modes, average, failed

    def _shifted(self, kappa: Tensor, shift: Tensor) -> Tensor:
        """Return the matrices (K + s I) / 4 s for (members, points) `kappa` and a 0-d or (members,) `shift` s."""
        matrices = self.stiffness(kappa, 0.25 / shift[..., None, None])
        matrices.diagonal(dim1=1, dim2=2).add_(0.25)
        return matrices

    def _fitted(self) -> AnyOrder:
        if self.any_order is None:
            raise ValueError(
                "order= needs the solver's source, got a solver that was saved by an earlier release or has loaded "
                "the state of one with another source. Build it anew, with the arguments of the one that was saved."
            )
        self.any_order.fit()
        return self.any_order


def _checked_orders(given: Tensor | float, kappa: Tensor) -> Tensor:
    """Return (members,) orders, with the dtype and device of (members, points) `kappa`."""
    if not isinstance(given, Tensor):
        if not hasattr(given, "__len__"):
            check_number("order", given, 0, 1, "(]")
        given = as_float64("order", given)
    if given.is_complex() or given.shape not in ((), (len(kappa),)):
        raise ValueError(
            f"order must be one real number or have shape ({len(kappa)},), one for each row of kappa, "
            f"got shape {tuple(given.shape)} of {given.dtype}."
        )
    return given.to(kappa).expand(len(kappa))


def _checked_times(given: Any, time_step: float) -> Tensor:
    times = torch.atleast_1d(as_float64("times", given, "cpu"))
    if times.ndim != 1 or len(times) == 0 or not (times.isfinite() & (times >= 0)).all():
        raise ValueError(f"times must be a list of finite numbers of at least 0, got {given}.")
    if times.max() > _MAX_STEPS * time_step:
        raise ValueError(
            f"Expected at most {_MAX_STEPS} time steps, got {float(times.max()) / time_step:.0f}. Raise time_step."
        )
    return times


def _project_source(source: Callable[[Tensor, Tensor], Any] | None, clock: Tensor, degree: int) -> Tensor:
    """Return the source's (steps, modes) Legendre coefficients at the (steps,) times of `clock`."""
    nodes, weights = gauss_rule(max(64, 2 * degree + 8))
    points, weighted = square_grid(nodes), weights[:, None] * line_basis(nodes, degree)

    def project(given: Any) -> Tensor:
        values = as_float64("The source's value", given, "cpu")
        if values.shape not in ((), (len(points),)) or not values.isfinite().all():
            raise ValueError(
                f"source(points, t) must give {len(points)} finite values for (n, 2) points, "
                f"got shape {tuple(values.shape)} with {int((~values.isfinite()).sum())} not finite."
            )
        return (weighted.T @ values.expand(len(points)).reshape(len(nodes), -1) @ weighted).flatten()

    if source is None:
        squared_distance = (points - points.new_tensor([0.25, 0.75])).square().sum(1)
        return torch.outer((-clock).exp(), project((-squared_distance / (2 * 0.1**2)).exp()))
    if not callable(source):
        raise TypeError(f"source must be a function of (points, t), got {type(source).__name__}.")
    return torch.stack([project(source(points, t)) for t in clock])


def _separate(loads: Tensor) -> tuple[Tensor, Tensor] | None:
    """Write (steps, modes) `loads` as a (steps,) profile times a (modes,) shape, if they are of that form."""
    shape = loads[loads.norm(dim=1).argmax()].clone()
    profile = loads @ shape / shape.square().sum().clamp_min(1e-300)
    return (profile, shape) if (loads - torch.outer(profile, shape)).abs().max() <= 1e-13 * shape.norm() else None
