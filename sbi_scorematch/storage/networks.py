"""Describe the body of a score network by plain values, and rebuild it. A user's code is never part of that."""

from __future__ import annotations

import copy
from typing import Any, NoReturn

import numpy as np
from torch import Tensor, nn

from sbi_scorematch.score_network.bodies import MLP, Body, CustomBody
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.network import ScoreNetwork

__all__ = [
    "MISSING_MODULE",
    "describe_body",
    "has_users_code",
    "lacks_code",
    "rebuild_body",
    "require_code",
]

MISSING_MODULE = (
    "The score was trained with your own module, whose weights are in the file but whose code is not. Pass "
    "load the same score_estimator that you gave StructuredScoreInference."
)


class _AbsentBody(Body):
    """Keeps the weights of a user's module that was not supplied, so that saving again loses nothing."""

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.description = description
        self.embedding = nn.Identity()

    def forward(self, u: Tensor, embedded: Tensor) -> NoReturn:
        raise ValueError(MISSING_MODULE)

    def with_tangents(self, u: Tensor, embedded: Tensor, tangents: Tensor) -> NoReturn:
        raise ValueError(MISSING_MODULE)


def has_users_code(network: ScoreNetwork) -> bool:
    """Whether a file alone cannot rebuild `network`."""
    return not isinstance(network.body, MLP) or network.body.has_embedding


def lacks_code(network: ScoreNetwork | None) -> bool:
    """Whether it is a loaded network whose user's module was not supplied."""
    return network is not None and isinstance(network.body, _AbsentBody)


def require_code(network: ScoreNetwork) -> None:
    """Refuse a loaded network whose user's module was not supplied."""
    if lacks_code(network):
        raise ValueError(MISSING_MODULE)


def describe_body(body: Body) -> dict[str, Any]:
    """Its `weights` and, for the built-in network, its `sizes`, `activation` and whether it is `embedded`."""
    if isinstance(body, _AbsentBody):
        return body.description
    description: dict[str, Any] = {"weights": dict(body.state_dict()), "sizes": None}
    if isinstance(body, MLP):
        description |= {"sizes": body.sizes, "activation": body.activation, "embedded": body.has_embedding}
    return description


def rebuild_body(description: dict[str, Any], spec: NetworkConfig | nn.Module | None) -> Body:
    """Invert `describe_body`; `spec` supplies the code of a user's module."""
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
