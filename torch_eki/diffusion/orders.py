"""The solver with one fractional order a member.

The order enters the fast path only through the shift and the coefficients. Stiffness competes with time^-order, so
the shift is rate^order for one rate. The coefficients are then smooth in the order, and one Chebyshev series in it
serves every member, and gives the derivative too.
"""

import torch
from torch import Tensor, nn

from .l1 import L1Scheme, l1_weights
from .resolvent import CONVERGED, NODE_COUNTS, chebyshev_nodes, chebyshev_transform, fit_expansion, sizes, terms_needed

_ORDER_COUNTS = (32, 64, 128)
# An order whose solution is a smaller share of another's would ask the series for digits that rounding has taken.
_LEAST_SHARE = 1e-3


class AnyOrder(nn.Module):
    """Keeps what the solver's own order has made it forget of the source, and fits the series when first asked.

    None of it is in the state_dict, which so stays that of a solver with one order.

    Args:
        times: (times,) on the CPU.
        constant: (steps,) the source's mean over the square.
        profile: (steps,) the course in time of the rest of the source, if the solver is on its fast path.

    Attributes:
        series: (degrees, times, 1 + terms) Chebyshev coefficients in the order, of the solution's mean and then of
            the expansion's coefficients, all times the shift. None before the fit, and if no short series is accurate.
    """

    constant: Tensor
    profile: Tensor | None
    series: Tensor | None

    def __init__(self, time_step: float, times: Tensor, constant: Tensor, profile: Tensor | None) -> None:
        super().__init__()
        self.rate = 1.0
        # Not buffers, since the fit needs them in float64 on the CPU wherever the module has gone.
        self._unfitted = None if profile is None else (time_step, times, constant, profile)
        self.register_buffer("constant", constant, persistent=False)
        self.register_buffer("profile", profile, persistent=False)
        self.register_buffer("series", None, persistent=False)

    def fit(self) -> None:
        """Fit the series, unless that has been tried."""
        if self._unfitted is not None:
            # The series outlives this call, so it must not belong to the caller's inference mode or transform.
            with torch.inference_mode(False), torch._C._DisableFuncTorch():
                if fitted := _fit_series(*self._unfitted):
                    self.rate, self.series = fitted[0], fitted[1].to(self.constant)
            self._unfitted = None

    def forward(self, orders: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Map (members,) `orders` to (members,) shifts, (members, times) means and (members, times, terms) of h."""
        assert self.series is not None
        # By doubling, T_(n+k) = 2 T_n T_k - T_(n-k). The form cos(k acos x) has no derivative at order 1.
        basis = torch.stack([torch.ones_like(orders), 2 * orders - 1], 1)
        while basis.shape[1] < len(self.series):
            basis = torch.cat([basis, 2 * basis[:, -1:] * basis[:, 1:] - basis[:, :-1].flip(1)], 1)
        shifts = self.rate**orders
        values = torch.tensordot(basis[:, : len(self.series)] / shifts[:, None], self.series.to(orders), 1)
        return shifts, values[..., 0], values[..., 1:]


def _fit_series(time_step: float, times: Tensor, constant: Tensor, profile: Tensor) -> tuple[float, Tensor] | None:
    """Return the rate and the series of `AnyOrder`; None if no short one is accurate."""
    scheme = L1Scheme(1.0, time_step, times)
    hardest = fit_expansion(scheme, profile, time_step, 1.0)  # order 1 needs the most terms, so it sets the rate
    if hardest is None:
        return None
    rate, least = hardest[0], hardest[1].shape[1]
    node_counts, order_counts = [n for n in NODE_COUNTS if least <= CONVERGED * n], list(_ORDER_COUNTS)
    while node_counts and order_counts:
        nodes, orders = chebyshev_nodes(node_counts[0]), chebyshev_nodes(order_counts[0])
        # The mean is a mode with no stiffness, and a source of its own.
        spectrum = torch.cat([nodes.new_ones(1), nodes])
        loads = torch.cat([constant[:, None], profile[:, None].expand(-1, len(nodes))], 1)
        lead, memory = l1_weights(orders, time_step, scheme.steps)
        shifts = rate ** orders[:, None]
        divisors = lead[:, None] + shifts * (1 - spectrum) / spectrum
        values = scheme(divisors.reciprocal().mul, loads, len(orders), memory).mT * (shifts / spectrum)[..., None]
        mean, h = values[:, :1], values[:, 1:]
        coefficients = chebyshev_transform(len(nodes)) @ h
        terms = int(terms_needed(coefficients / sizes(h)).max())
        series = torch.tensordot(chebyshev_transform(len(orders)), torch.cat([mean, coefficients[:, :terms]], 1), 1)
        scales = torch.cat([sizes(mean.transpose(0, 1)), _least(sizes(h)).expand(-1, terms, -1)], 1)
        degrees = int(terms_needed((series / scales).flatten(1)[None]))
        if terms > CONVERGED * len(nodes):
            del node_counts[0]
        elif degrees > CONVERGED * len(orders):
            del order_counts[0]
        else:
            return rate, series[:degrees].mT.contiguous()
    return None


def _least(scales: Tensor) -> Tensor:
    """Reduce (orders, 1, times) `scales` to (1, 1, times), since the series has one error at all orders."""
    return scales.amin(0, keepdim=True).clamp_min(_LEAST_SHARE * scales.amax(0))
