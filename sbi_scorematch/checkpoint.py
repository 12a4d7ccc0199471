"""The saved state of an inference object, and the file that a fit keeps up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from filelock import FileLock, Timeout
from torch import nn

from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.data import Form
from sbi_scorematch.priors.constrained import Constrained, freed
from sbi_scorematch.priors.flat_prior import FlatPrior
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.trained import TrainedScore
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.store import Store
from sbi_scorematch.storage import networks, schema
from sbi_scorematch.storage.archive import PathLike, check_folder
from sbi_scorematch.storage.priors import given_from_state, given_to_state, prior_from_state, prior_to_state

__all__ = ["Checkpoint", "Training", "journal", "locked"]

KIND = "StructuredScoreInference"


class Training(NamedTuple):
    """Any last `trained` network, its `round`, the rows that were `stored` by then, and the simulations it cost."""

    trained: TrainedScore | None
    round: int
    stored: int
    num_simulations: int


@dataclass(frozen=True)
class Checkpoint:
    """All that an inference object holds, but for the user's functions. `prior` is of the free parameters."""

    prior: Prior
    given_prior: Any
    spec: NetworkConfig | nn.Module
    store: Store
    training: Training | None
    summary: dict[str, list[Any]]
    arrange: SiteLayout | None
    columns: Columns | None
    form: Form
    budget: int | None
    constrained: tuple[Constrained, ...]

    def save(self, path: PathLike) -> None:
        """Write the file."""
        plain = isinstance(self.spec, NetworkConfig) and self.spec.embedding_net is None
        prior = prior_to_state(self.prior)
        if prior and self.constrained and self.given_prior is not None:
            prior["given"] = given_to_state(self.given_prior)
        fields = {
            "names": self.prior.names,
            "prior": prior,
            "network": self.spec if plain else None,
            "batches": self.store.batches,
            "training": self.training,
            "summary": self.summary,
            "arrange": self.arrange,
            "columns": self.columns,
            "form": self.form,
            "budget": self.budget,
            "constrained": self.constrained,
        }
        schema.save(path, KIND, fields)

    def ahead_in(self, path: PathLike, device: torch.device, resume: bool) -> Checkpoint | None:
        """The state in the checkpoint `path`, if that has gone on from this one. A fit may then overwrite the file."""
        if not (target := check_folder(path)).exists() or target.stat().st_size == 0:
            return None
        fields = schema.load(path, KIND, schema.Supplied(device, self.spec))
        store = Store(fields["batches"])
        names = fields["names"]
        box = self.prior.domain
        if tuple(names) != self.prior.names:
            raise ValueError(f"{path} holds simulations of other parameters, {', '.join(names)}. Choose another path.")
        if self.store.starts_with(store, self.prior.dim):
            return None
        if not resume:
            raise ValueError(
                f"{path} already holds {len(store):,} simulations. Pass resume=True to go on from them, or choose "
                "another path, or delete the file."
            )
        if not store.starts_with(self.store, self.prior.dim):
            raise ValueError(
                f"{path} and this object each hold simulations that the other lacks. To go on from the file, use a new "
                "StructuredScoreInference; to go on from this object, choose another path."
            )
        if not all(box.contains(batch.table.theta).all() for batch in store.batches if batch.design is None):
            raise ValueError(
                f"{path} holds simulations outside this prior. Pass the earlier one, or choose another path."
            )
        training = fields["training"] and Training(**fields["training"])
        form = replace(fields["form"], structure=self.form.structure)
        saved = {key: fields[key] for key in ("summary", "columns", "budget")}
        return replace(self, store=store.recovered(self.prior), training=training, form=form, **saved)

    @classmethod
    def load(
        cls, path: PathLike, device: torch.device, prior: Any, spec: NetworkConfig | nn.Module | None
    ) -> Checkpoint:
        """Read the file; `prior` and `spec` supply what it could not hold."""
        fields = schema.load(path, KIND, schema.Supplied(device, spec))
        if prior is None and fields["prior"] is None:
            raise ValueError(f"The prior could not be stored in {path} without its code. Pass load the same prior=.")
        if spec is None and fields["network"] is None:
            raise ValueError(networks.MISSING_MODULE)
        training = fields["training"] and Training(**fields["training"])
        if training is not None and training.trained is not None:
            networks.require_code(training.trained.network)
        if prior is not None:
            free = Prior(freed(prior, None)[0].blocks, fields["names"])
        else:
            free = prior_from_state(fields["prior"])
            is_free = not fields["constrained"] or fields["arrange"] is not None  # A Pyro model's is never constrained.
            prior = FlatPrior(free) if is_free else given_from_state(fields["prior"].get("given"), free.dtype)
        return cls(
            free,
            prior,
            fields["network"] if spec is None else spec,
            Store(fields["batches"]).recovered(free),
            training,
            *(fields[key] for key in ("summary", "arrange", "columns", "form", "budget", "constrained")),
        )


@contextmanager
def locked(path: PathLike | None) -> Iterator[None]:
    """Keep other jobs from any checkpoint `path`. The system lifts the lock of a job that is killed."""
    with ExitStack() as held:
        if path is not None:
            target = check_folder(path)
            try:
                # The checkpoint itself is replaced when it is saved, and would lose its lock.
                held.enter_context(FileLock(target.with_name(f".{target.name}.lock"), timeout=0))
            except Timeout:
                raise ValueError(
                    f"Another fit is using the checkpoint {path}. Wait until it ends, or give each job its own path."
                ) from None
        yield


@contextmanager
def journal(path: PathLike | None, state: Callable[[], Checkpoint], simulate: BudgetedSimulator) -> Iterator[None]:
    """Keep any `path` up to date during a fit: the whole `state` at both ends, and each finished chunk in between."""
    if path is None:
        yield
        return
    target = check_folder(path)  # A simulator may change the working directory.
    state().save(target)
    simulate.on_chunk = lambda batch: schema.append_chunk(target, batch, state().columns)
    try:
        yield
    finally:
        state().save(target)
