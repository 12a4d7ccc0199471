"""What a result remembers of the user's model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._checks import device_or_cpu
from sbi_scorematch._seeding import CPU
from sbi_scorematch.inputs.arrays import as_pandas
from sbi_scorematch.inputs.columns import Columns, lay_out
from sbi_scorematch.inputs.fields import read_fields
from sbi_scorematch.inputs.misreading import check_index
from sbi_scorematch.inputs.values import as_observations, refuse_transposed
from sbi_scorematch.priors.constrained import Constrained, on_free_parameters
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.proposal import TruncatedNormal
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.simulation.simulator import Simulator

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
        lost_exclusion: Whether that one's invalid simulations were dropped.
        columns: The names and labels of appended or loaded simulations. See `known_columns`.
        constrained: The simulator's blocks of parameters for which free ones stand in.
        show_progress_bars: Whether later questions show their progress. A file does not hold this.
        network_device: Where they train networks. Nor does it hold this.
    """

    names: tuple[str, ...]
    domain: Domain
    dtype: torch.dtype
    device: torch.device
    simulator: Simulator | None = None
    arrange: SiteLayout | None = None
    lost_simulator: bool = False
    lost_exclusion: bool = False
    columns: Columns | None = None
    constrained: tuple[Constrained, ...] = ()
    show_progress_bars: bool = True
    network_device: torch.device = CPU

    def __post_init__(self) -> None:
        if self.simulator is not None and self.columns is not None and self.simulator.columns == Columns():
            self.simulator.columns = self.columns

    @property
    def known_columns(self) -> Columns | None:
        """`columns` with all that the simulator has shown since, or None if there are neither names nor labels."""
        columns = self.columns if self.simulator is None else self.simulator.columns
        return None if columns == Columns() else columns

    @property
    def excludes_invalid(self) -> bool:
        """Whether the model is conditional on a simulation's being valid."""
        return self.lost_exclusion if self.simulator is None else self.simulator.exclude_invalid_x

    @property
    def stand_in(self) -> Prior:
        """For the prior. Only a few plausible parameters are needed to learn how a function is called."""
        box = self.domain
        return Prior(TruncatedNormal(box.centre, torch.diag(box.scale**2), box, self.dtype, self.device), self.names)

    def observations(
        self, x_o: Any, event_shape: tuple[int, ...] | None, missing: str = "raise", *, await_labels: bool = False
    ) -> Tensor:
        """Check a data set to estimate from, and return it as `(n, *event_shape)`.

        Args:
            x_o: The data.
            event_shape: The shape of one simulation. None gives a first look, which matches no names or labels.
            missing: As for `as_observations`.
            await_labels: Whether to accept labels that the simulator may yet return. Once it has run, a call
                without this refuses those that it never did.
        """
        if event_shape is None and self.arrange is None:
            fields = read_fields(x_o, "x_o", pad=missing == "ignore")
            blanked = [np.zeros(array.shape) if array.dtype == object else array for array in fields.arrays]
            return as_observations(lay_out(replace(fields, arrays=blanked)), None, missing)
        x = self.as_numbers(x_o, missing, await_labels=await_labels)
        if missing == "ignore" and event_shape is not None and self.arrange is None:
            refuse_transposed(x_o, tuple(x.shape), event_shape)
        return as_observations(x, event_shape, missing)

    def as_numbers(self, x_o: Any, missing: str = "raise", *, await_labels: bool = False) -> Any:
        """Put data in the simulations' order of columns, with codes for labels. A tensor is taken to be so already."""
        if self.arrange is not None:
            return self.arrange(as_pandas(x_o))
        if isinstance(x_o, Tensor):
            return x_o
        if isinstance(x_o, pd.DataFrame | pd.Series):
            check_index(x_o, "x_o")
        columns = self.known_columns or Columns()
        fields = read_fields(x_o, "x_o", pad=missing == "ignore", record=columns.names or False)
        if await_labels and self.simulator is not None:
            columns = self.simulator.columns = columns.awaiting(fields)
        return columns.encode(fields, allow_awaited=await_labels)

    def with_simulations(self, x: Any) -> tuple[Model, Any]:
        """Learn the names and labels of the simulations `x`, and return the model that knows them and x as numbers."""
        if isinstance(x, Tensor):
            return self, x
        known = self.known_columns or Columns()
        fields = read_fields(x, "x")
        columns = known.including(fields)
        numbers = columns.encode(fields)
        if self.simulator is not None:
            self.simulator.columns = columns
        return replace(self, columns=None if columns == Columns() else columns), numbers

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
            "exclude_invalid_x": self.excludes_invalid,
            "columns": self.known_columns,
            "constrained": self.constrained,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], function: Callable[..., Any] | None) -> Model:
        """Rebuild from `state`, with the simulator `function` if the user supplies it again."""
        names = state["names"]
        domain = state["domain"]
        dtype = _DTYPES[state["dtype"]]
        device = device_or_cpu(state["device"])
        kept = {key: state[key] for key in ("arrange", "columns", "constrained")}
        model = cls(names, domain, dtype, device, **kept)
        if function is None:
            return replace(model, lost_simulator=state["had_simulator"], lost_exclusion=state["exclude_invalid_x"])
        function = on_free_parameters(function, state["constrained"])
        return replace(
            model, simulator=Simulator(function, model.stand_in, exclude_invalid_x=state["exclude_invalid_x"])
        )
