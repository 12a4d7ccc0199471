"""Rewrite the tree of an old file as one of the current format. Only plain values and tensors are involved."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

__all__ = ["migrate"]

Tree = dict[str, Any]


def migrate(version: int, kind: str, tree: Tree) -> Tree:
    """Apply each migration from `version` on."""
    for migration in _MIGRATIONS[version - 1 :]:
        tree = migration(kind, tree)
    return tree


def _from_1(kind: str, tree: Tree) -> Tree:
    if kind == "Estimate":
        origin = tree["origin"] and _origin_from_1(tree["origin"])
        return {**tree, "origin": origin, "diagnostics": {**tree["diagnostics"], "score_doubt": None}}
    if kind == "ScoreEstimator":
        return {**tree, "trained": _trained_from_1(tree["reference"]), "table": tree["reference"]["table"]}
    old, stored = tree["trained"], sum(len(batch["table"]["theta"]) for batch in tree["batches"])
    return {**tree, "training": old and {**old, "trained": _trained_from_1(old["reference"]), "stored": stored}}


def _origin_from_1(origin: Tree) -> Tree:
    """The score of format 1 is the network itself, and its centring is a quadratic everywhere."""
    solution, old = origin["solution"], origin["solution"]["equation"]
    equation = {
        **old,
        "score": old["network"],
        "centring": {**old["centring"], "radius": math.inf},
        "shape_variance": torch.zeros_like(old["anchor"]),
    }
    data = {"x": solution["data"], "groups": None, "lags": 0}
    return {**origin, "solution": {**solution, "equation": equation, "data": data}, "histories": solution["histories"]}


def _trained_from_1(reference: Tree) -> Tree:
    held_out = {key: reference["table"][key][reference["unseen"]] for key in ("theta", "x")}
    return {**reference, **reference["span"], "held_out": held_out}


def _from_2(kind: str, tree: Tree) -> Tree:
    """Format 2 has independent rows that are all alike, unnamed columns, and one kind of features."""
    form = {"structure": None, "covariates": None, "event_shape": None}
    if kind == "Estimate":
        notes = {"fixed": {}, "variance": "", "invalid": {}}
        return {**tree, "origin": tree["origin"] and _origin_from_2(tree["origin"]), "notes": notes}
    if kind == "ScoreEstimator":
        return {**tree, "model": _reading_from_2(tree["model"]), "form": form}
    batches = [{**batch, "covariates": None, "design": None, "patterns": None} for batch in tree["batches"]]
    return {**_reading_from_2(tree), "batches": batches, "form": form, "budget": None}


def _origin_from_2(origin: Tree) -> Tree:
    absent = dict.fromkeys(("structure", "design", "sources", "num_rows"))
    data = {**origin["solution"]["data"], **absent, "nan_is_outcome": False}
    solution = {**origin["solution"], "data": data, "replicas": None}
    return {**origin, "solution": solution, "model": _reading_from_2(origin["model"])}


def _reading_from_2(holder: Tree) -> Tree:
    added = {"step_axes": (), "steps": (), "raw": (), "own": None, "raw_quantiles": None}
    return {**holder, "arrange": holder["arrange"] and {**holder["arrange"], **added}, "columns": None}


def _from_3(kind: str, tree: Tree) -> Tree:
    """The features of format 3 predict no column from the others."""
    return _with_equation(kind, tree, lambda old: {"score": _with_empty_recipes(old["score"])})


def _with_empty_recipes(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_empty_recipes(item) for item in node]
    if not isinstance(node, dict):
        return node
    if {"median", "atoms", "products"} <= node.keys():
        return {**node, "recipes": node["median"].new_zeros(len(node["median"]), 0)}
    return {key: _with_empty_recipes(value) for key, value in node.items()}


def _from_4(kind: str, tree: Tree) -> Tree:
    """In format 4, a few series or sets always have the model's own variance."""
    return _with_equation(kind, tree, lambda old: {"excess_variance": torch.zeros_like(old["anchor"])})


def _with_equation(kind: str, tree: Tree, changes: Callable[[Tree], Tree]) -> Tree:
    origin = tree["origin"] if kind == "Estimate" else None
    if origin is None:
        return tree
    old = origin["solution"]["equation"]
    return {**tree, "origin": {**origin, "solution": {**origin["solution"], "equation": {**old, **changes(old)}}}}


_MIGRATIONS = [_from_1, _from_2, _from_3, _from_4]
