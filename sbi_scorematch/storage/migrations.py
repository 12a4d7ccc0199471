"""Rewrite the tree of an old file as one of the current format. Only plain values and tensors are involved."""

from __future__ import annotations

import math
from typing import Any

import torch

__all__ = ["migrate"]

Tree = dict[str, Any]


def migrate(version: int, kind: str, tree: Tree) -> Tree:
    """Bring the tree of a released format up to date."""
    if version == 1:
        tree = _from_1(kind, tree)
    if version <= 5:
        tree = _from_5(kind, tree)
    return _renamed(tree) if version <= 6 else tree


def _renamed(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    names = {"surface": "likelihood", "ruler": "outcomes"}
    return {names.get(key, key): _renamed(value) for key, value in node.items()}


def _from_1(kind: str, tree: Tree) -> Tree:
    """Format 1 has independent rows that are all alike, and unnamed columns."""
    form = {"structure": None, "covariates": None, "event_shape": None}
    if kind == "Estimate":
        return {
            **tree,
            "origin": tree["origin"] and _origin_from_1(tree["origin"]),
            "diagnostics": {**tree["diagnostics"], "score_doubt": None},
            "notes": {"fixed": {}, "variance": "", "invalid": {}},
        }
    if kind == "ScoreEstimator":
        trained, table = _trained_from_1(tree["reference"]), tree["reference"]["table"]
        return {**tree, "trained": trained, "table": table, "model": _reading_from_1(tree["model"]), "form": form}
    old, stored = tree["trained"], sum(len(batch["table"]["theta"]) for batch in tree["batches"])
    return {
        **_reading_from_1(tree),
        "training": old and {**old, "trained": _trained_from_1(old["reference"]), "stored": stored},
        "batches": [{**batch, "covariates": None, "design": None, "patterns": None} for batch in tree["batches"]],
        "form": form,
        "budget": None,
    }


def _origin_from_1(origin: Tree) -> Tree:
    """The score of format 1 is the network itself, and its centring is a quadratic everywhere."""
    solution, old = origin["solution"], origin["solution"]["equation"]
    equation = {
        **old,
        "score": old["network"],
        "centring": {**old["centring"], "radius": math.inf},
        "shape_variance": torch.zeros_like(old["anchor"]),
        "excess_variance": torch.zeros_like(old["anchor"]),
    }
    absent = dict.fromkeys(("groups", "structure", "design", "sources", "num_rows"))
    data = {**absent, "x": solution["data"], "lags": 0, "nan_is_outcome": False}
    return {
        **origin,
        "solution": {**solution, "equation": equation, "data": data, "replicas": None},
        "histories": solution["histories"],
        "model": _reading_from_1(origin["model"]),
    }


def _trained_from_1(reference: Tree) -> Tree:
    held_out = {key: reference["table"][key][reference["unseen"]] for key in ("theta", "x")}
    return {**reference, **reference["span"], "held_out": held_out}


def _reading_from_1(holder: Tree) -> Tree:
    added = {"step_axes": (), "steps": (), "raw": (), "own": None}
    return {**holder, "arrange": holder["arrange"] and {**holder["arrange"], **added}, "columns": None}


def _one_pattern(score: Tree) -> Tree:
    """A frozen score of format 5 is for plain rows, and has no surface."""
    theta = score["basis"]["theta"][None]
    ones, none, first = torch.ones_like(theta), theta[:, :0], theta[0, :1].long() * 0
    basis = {"residuals": None, "context": none, "crossed": 0, "conditions": none, "surface": None, "shapes": first[:0]}
    mapping = {"designs": ones.split(1, 1), "links": ("identity",) * theta.shape[1], "offsets": 0 * ones}
    added = {"levels": 0 * ones, "factors": ones, "mapping": mapping, "patterns": first}
    return {**score, **added, "basis": {**score["basis"], **basis, "theta": theta, "scales": ones}}


def _from_5(kind: str, tree: Tree) -> Tree:
    """Format 5 has no seeds of simulations and no offsets, and does not say which covariates a fit used."""
    if kind == "StructuredScoreInference":
        return {**tree, "batches": [{**batch, "replay": None} for batch in tree["batches"]], "constrained": []}
    if holder := tree["origin"] if kind == "Estimate" else tree:
        holder["model"]["constrained"] = []
    if kind != "Estimate":
        return tree
    # Its default intervals were the sandwich's, and they stay so.
    tree["covariances"]["adaptive"], tree["notes"]["shape"] = tree["covariances"]["sandwich"], None
    tree["diagnostics"] |= {"fit_p_value": None, "on_bound": ()}
    solution = tree["origin"] and tree["origin"]["solution"]
    if solution:
        tree["origin"]["other_roots"] = []
    if solution and "basis" in (score := solution["equation"]["score"]):
        solution["equation"]["score"] = _one_pattern(score)
    if solution and (design := solution["data"]["design"]):
        for mapping in filter(None, (design["rows"], solution["equation"]["score"].get("mapping"))):
            mapping["offsets"] = mapping["designs"][0].new_zeros(len(mapping["designs"][0]), len(mapping["links"]))
        columns: Any = []
        design["effects"] = None
        if table := design["covariates"]:
            table["rows"], array = len(design["rows"]["offsets"]), table["array"]
            columns = [column["name"] for column in table["columns"]] if array is None else range(array[0].numel())
        design["used"], design["read"] = list(columns), list(columns) if design["passed"] else []
    return tree
