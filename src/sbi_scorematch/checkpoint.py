"""The saved state of an inference object."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.distributions import Distribution

from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.results import storage
from sbi_scorematch.results.archive import PathLike
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.simulation.flat_prior import FlatPrior
from sbi_scorematch.simulation.prior import Prior
from sbi_scorematch.simulation.prior_state import prior_from_state, prior_to_state
from sbi_scorematch.simulation.site_layout import SiteLayout
from sbi_scorematch.simulation.store import Store

__all__ = ["Checkpoint", "Trained"]

KIND = "StructuredScoreInference"


class Trained(NamedTuple):
    """The last training, its round, and the number of simulations behind it."""

    reference: Reference
    round: int
    num_simulations: int


@dataclass(frozen=True)
class Checkpoint:
    """All that an inference object holds, but for the user's functions."""

    prior: Prior
    spec: NetworkConfig | nn.Module
    store: Store
    trained: Trained | None
    summary: dict[str, list[Any]]
    arrange: SiteLayout | None

    def distribution(self) -> Distribution:
        """The prior as a torch distribution."""
        return FlatPrior(self.prior)

    def save(self, path: PathLike) -> None:
        """Write the file."""
        plain = isinstance(self.spec, NetworkConfig) and self.spec.embedding_net is None
        fields = {
            "names": self.prior.names,
            "prior": prior_to_state(self.prior),
            "network": vars(self.spec) if plain else None,
            "batches": self.store.batches,
            "trained": self.trained and self.trained._asdict(),
            "summary": self.summary,
            "arrange": self.arrange,
        }
        storage.save(path, KIND, fields)

    @classmethod
    def load(
        cls, path: PathLike, device: torch.device, prior: Any, spec: NetworkConfig | nn.Module | None
    ) -> Checkpoint:
        """Read the file; `prior` and `spec` supply what it could not hold."""
        fields = storage.load(path, KIND, device, spec)
        if prior is None and fields["prior"] is None:
            raise ValueError(f"The prior could not be stored in {path} without its code. Pass load the same prior=.")
        if spec is None and fields["network"] is None:
            raise ValueError(storage.MISSING_MODULE)
        trained = fields["trained"] and Trained(**fields["trained"])
        if trained is not None:
            storage.require_code(trained.reference.network)
        return cls(
            prior_from_state(fields["prior"]) if prior is None else Prior(prior, fields["names"]),
            NetworkConfig(**fields["network"]) if spec is None else spec,
            Store(fields["batches"]),
            trained,
            fields["summary"],
            fields["arrange"],
        )
