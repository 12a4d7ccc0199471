"""Turn the package's records and networks into archive trees, and back."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from sbi_scorematch.estimation.equation import Equation
from sbi_scorematch.estimation.quadratic import Quadratic
from sbi_scorematch.estimation.reference import Reference, Span
from sbi_scorematch.estimation.roots import Roots
from sbi_scorematch.estimation.solution import Solution
from sbi_scorematch.results.archive import PathLike, read_archive, write_archive
from sbi_scorematch.results.diagnostics import Diagnostics
from sbi_scorematch.score.bodies import MLP, Body, CustomBody
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.debias import MeanRegression
from sbi_scorematch.score.network import ScoreNetwork
from sbi_scorematch.score.standardize import Standardizer, Whitener
from sbi_scorematch.score.training import History
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.site_layout import SiteLayout
from sbi_scorematch.simulation.store import Batch
from sbi_scorematch.simulation.table import Table, TrainingTable

__all__ = ["MISSING_MODULE", "has_users_code", "load", "require_code", "save"]

# The only classes that a file can ask for. Their names and fields are part of the format.
RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        Batch,
        Diagnostics,
        Domain,
        Equation,
        History,
        Quadratic,
        Reference,
        Roots,
        SiteLayout,
        Solution,
        Span,
        Standardizer,
        Table,
        TrainingTable,
        Whitener,
    )
}
MISSING_MODULE = (
    "The score was trained with your own module, whose weights are in the file but whose code is not. Pass "
    "load the same score_estimator that you gave StructuredScoreInference."
)


class _AbsentBody(Body):
    """Keeps the weights of a user's module that was not supplied, so that saving again loses nothing."""

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.description, self.embedding = description, nn.Identity()

    def forward(self, u: Tensor, embedded: Tensor) -> NoReturn:
        raise ValueError(MISSING_MODULE)

    def with_tangents(self, u: Tensor, embedded: Tensor, tangents: Tensor) -> NoReturn:
        raise ValueError(MISSING_MODULE)


def has_users_code(network: ScoreNetwork) -> bool:
    """Whether a file alone cannot rebuild `network`."""
    return not isinstance(network.body, MLP) or network.body.has_embedding


def require_code(network: ScoreNetwork) -> None:
    """Refuse a loaded network whose user's module was not supplied."""
    if isinstance(network.body, _AbsentBody):
        raise ValueError(MISSING_MODULE)


def save(path: PathLike, kind: str, fields: Mapping[str, Any]) -> None:
    """Save `fields`: plain values, tensors, records and score networks."""
    write_archive(path, kind, _encode(dict(fields)))


def load(path: PathLike, kind: str, device: torch.device, spec: NetworkConfig | nn.Module | None) -> dict[str, Any]:
    """Load what `save` wrote, with networks on `device`; `spec` supplies the code of a user's module."""
    try:
        return _decode(read_archive(path, kind), device, spec)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error


def _encode(value: Any) -> Any:
    if isinstance(value, ScoreNetwork):
        parts = {"whitener": value.whitener, "standardizer": value.standardizer}
        regression = dict(value.regression.named_buffers())
        return {
            "record": "ScoreNetwork",
            "body": _describe(value.body),
            "regression": regression,
            **_encode(parts),
        }
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, **_encode(fields)}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    return [_encode(item) for item in value] if isinstance(value, list) else value


def _decode(node: Any, device: torch.device, spec: NetworkConfig | nn.Module | None) -> Any:
    if isinstance(node, list):
        return [_decode(item, device, spec) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {key: _decode(item, device, spec) for key, item in node.items() if key != "record"}
    if node.get("record") == "ScoreNetwork":
        body, regression = _rebuild(node["body"], spec), MeanRegression(**node["regression"])
        return ScoreNetwork(body, fields["whitener"], fields["standardizer"], regression).to(device).eval()
    return RECORDS[node["record"]](**fields) if "record" in node else fields


def _describe(body: Body) -> dict[str, Any]:
    if isinstance(body, _AbsentBody):
        return body.description
    description: dict[str, Any] = {"weights": dict(body.state_dict()), "sizes": None}
    if isinstance(body, MLP):
        description |= {"sizes": body.sizes, "activation": body.activation, "embedded": body.has_embedding}
    return description


def _rebuild(description: dict[str, Any], spec: NetworkConfig | nn.Module | None) -> Body:
    body: Body
    if description["sizes"] is None:
        if not isinstance(spec, nn.Module):
            return _AbsentBody(description)
        body = CustomBody(spec)
    else:
        embedding = spec.embedding_net if isinstance(spec, NetworkConfig) and description["embedded"] else None
        if description["embedded"] and embedding is None:
            return _AbsentBody(description)
        body = MLP(
            description["sizes"],
            description["activation"],
            np.random.default_rng(0),
            copy.deepcopy(embedding),
        )
    try:
        body.float().load_state_dict(description["weights"])
    except RuntimeError as error:
        raise ValueError(f"The saved weights do not fit this score_estimator: {error}") from error
    return body
