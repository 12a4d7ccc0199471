"""What a result remembers of the user's model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._checks import device_or_cpu
from sbi_scorematch.model.inputs import as_observations
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.priors.proposal import TruncatedNormal
from sbi_scorematch.model.pyro.site_layout import SiteLayout
from sbi_scorematch.model.simulators.simulator import Simulator

__all__ = ["Model"]

_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


@dataclass(frozen=True)
class Model:
    """The parameters' names and support, the form in which the user keeps them, and the user's functions.

    Attributes:
        names: The parameters' names.
        domain: The prior's support.
        dtype: The prior's precision.
        device: Where the prior lives.
        simulator: The simulator, if there is one.
        arrange: Lays out the data of a Pyro model's observed sites as an array.
        lost_simulator: Whether there was a simulator before saving, and is none since loading.
    """

    names: tuple[str, ...]
    domain: Domain
    dtype: torch.dtype
    device: torch.device
    simulator: Simulator | None = None
    arrange: SiteLayout | None = None
    lost_simulator: bool = False

    def observations(self, x_o: Any, event_shape: tuple[int, ...] | None, missing: str = "raise") -> Tensor:
        """Check a data set to estimate from, and return it as `(n, *event_shape)`."""
        arranged = x_o if self.arrange is None else self.arrange(x_o)
        return as_observations(arranged, event_shape, missing)

    def require_simulator(self, purpose: str) -> Simulator:
        """The simulator, or an error that says how to supply one."""
        if self.simulator is None:
            raise ValueError(f"{purpose} needs a simulator. Pass simulator= to StructuredScoreInference, or to load.")
        return self.simulator

    def state(self) -> dict[str, Any]:
        """Everything but the functions."""
        return {
            "names": self.names,
            "domain": self.domain,
            "arrange": self.arrange,
            "had_simulator": self.lost_simulator or self.simulator is not None,
            "dtype": str(self.dtype),
            "device": str(self.device),
            "exclude_invalid_x": self.simulator is not None and self.simulator.exclude_invalid_x,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], function: Callable[..., Any] | None) -> Model:
        """Rebuild from `state`, with the simulator `function` if the user supplies it again."""
        names, domain, dtype = state["names"], state["domain"], _DTYPES[state["dtype"]]
        device = device_or_cpu(state["device"])
        if function is None:
            return cls(names, domain, dtype, device, None, state["arrange"], state["had_simulator"])
        # The adapter needs only a few plausible parameters to learn how the function is called.
        stand_in = TruncatedNormal(domain.centre, torch.diag(domain.scale**2), domain, dtype, device)
        simulator = Simulator(function, Prior(stand_in, names), exclude_invalid_x=state["exclude_invalid_x"])
        return cls(names, domain, dtype, device, simulator, state["arrange"])
