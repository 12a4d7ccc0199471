"""Rewrite the tree of an old file as one of the current format."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from sbi_scorematch.fit.frozen import ConstantScore
from sbi_scorematch.priors.constrained import with_reported
from sbi_scorematch.storage.networks import lacks_code

__all__ = ["completed", "migrate"]

Tree = dict[str, Any]


def migrate(version: int, kind: str, tree: Tree) -> Tree:
    """Bring the tree of a released format up to date."""
    if version == 1:
        tree = _from_1(kind, tree)
    if version <= 5:
        tree = _from_5(kind, tree)
    return _from_6(kind, _renamed(tree)) if version <= 6 else tree


def completed(fields: dict[str, Any]) -> dict[str, Any]:
    """Compute what an estimate of an old format lacks: its units' scores, and constrained parameters in full."""
    record = fields["record"]
    report = fields["report"]
    draws = fields["draws"]
    if record is None:
        return fields
    solution = record.solution
    blocks = record.model.constrained
    if isinstance(solution.equation.score, ConstantScore) and not lacks_code(solution.equation.network):
        record = replace(record, solution=replace(solution, scores=solution.encoded()))
    draws = None if draws is None else with_reported(draws, report.parameter_names, blocks)
    return {**fields, "record": record, "report": report.with_constraints(blocks), "draws": draws}


def _renamed(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    names = {"surface": "likelihood", "ruler": "outcomes"}
    renamed = {names.get(key, key): _renamed(value) for key, value in node.items()}
    return {**renamed, "memory": None} if "ruler" in node else renamed  # No learned likelihood had one.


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
        trained = _trained_from_1(tree["reference"])
        table = tree["reference"]["table"]
        return {**tree, "trained": trained, "table": table, "model": _reading_from_1(tree["model"]), "form": form}
    old = tree["trained"]
    stored = sum(len(batch["table"]["theta"]) for batch in tree["batches"])
    return {
        **_reading_from_1(tree),
        "training": old and {**old, "trained": _trained_from_1(old["reference"]), "stored": stored},
        "batches": [{**batch, "covariates": None, "design": None, "patterns": None} for batch in tree["batches"]],
        "form": form,
        "budget": None,
    }


def _origin_from_1(origin: Tree) -> Tree:
    """The score of format 1 is the network itself, and its centring is a quadratic everywhere."""
    solution = origin["solution"]
    old = origin["solution"]["equation"]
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
    return {**reference, **reference["span"]}


def _reading_from_1(holder: Tree) -> Tree:
    added = {"step_axes": (), "steps": (), "raw": (), "own": None}
    return {**holder, "arrange": holder["arrange"] and {**holder["arrange"], **added}, "columns": None}


def _one_pattern(score: Tree) -> Tree:
    """A frozen score of format 5 is for plain rows, and has no learned likelihood."""
    theta = score["basis"]["theta"][None]
    ones = torch.ones_like(theta)
    none = theta[:, :0]
    first = theta[0, :1].long() * 0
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
    tree["covariances"]["adaptive"] = tree["covariances"]["sandwich"]
    tree["notes"]["shape"] = None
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
            table["rows"] = len(design["rows"]["offsets"])
            array = table["array"]
            columns = [column["name"] for column in table["columns"]] if array is None else range(array[0].numel())
        design["used"] = list(columns)
        design["read"] = list(columns) if design["passed"] else []
    return tree


def _from_6(kind: str, tree: Tree) -> Tree:
    """Format 6 does not mark the copies of a data set. An estimate has an origin of two kinds in place of a record."""
    for batch in [tree["batch"]] if kind == "Chunk" else tree.get("batches", ()):
        batch.update(copying=None, truncated=False)
    if kind != "Estimate":
        return tree
    origin = tree["origin"]
    notes = tree["notes"]
    shape = notes["shape"]
    for key in ("spreads", "variance_errors", "correlations") if shape else ():
        shape[key] = shape[key].tolist() if key in shape else []
    diagnostics = {**tree["diagnostics"], "causes": tree["diagnostics"]["warnings"]}
    found: Tree = {
        **tree,
        "report": {**tree, **notes, "diagnostics": diagnostics},
        "profiles": [],
        "record": None,
        "effects": None,
    }
    if origin is None:
        return found
    if "marginal" in origin:
        return {**found, "effects": {**origin, **origin["marginal"], "data": _data_from_6(origin["marginal"]["data"])}}
    solution = origin["solution"]
    equation = {**solution["equation"], "num_units": solution["equation"]["num_observations"]}
    record = {
        **origin,
        "solution": {**solution, "equation": equation, "data": _data_from_6(solution["data"]), "scores": None},
        "covariance": tree["covariances"]["adaptive"],
        "freedom": torch.full_like(tree["theta"], 1e9),
        "effects": (),
        "num_simulations": tree["num_simulations"],
    }
    return {**found, "record": record}


def _data_from_6(data: Tree) -> Tree:
    """Its effects have one factor, which is one column."""
    if effects := data["design"] and data["design"]["effects"]:
        levels = [(level,) for level in effects["levels"]]
        effects["factors"] = [{"columns": (effects["factor"],), "levels": levels, "groups": effects["groups"]}]
        effects["varies_by"] = 0 * effects["owners"]
        effects["bounds"] = {}
    design = data["design"] and {**data["design"], "kept_numbers": None}
    return {**data, "design": design, "withheld": False, "steps": None, "labels": None}
