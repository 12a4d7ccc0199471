"""Tables of a record's verdicts, and the list of the seeds that failed."""

from __future__ import annotations

from typing import Any

import pandas as pd
from verdicts import RIGHT, VERDICTS, cause_of, verdict

Record = dict[str, Any]


def report(records: list[Record]) -> str:
    """The whole report."""
    answers = pd.DataFrame([_answer_row(record, name) for record in records for name in record["answers"]])
    seeds = pd.DataFrame([_seed_row(record) for record in records])
    parts = [f"{len(records)} seeds, at {seeds['seconds'].mean():.0f} seconds of CPU time each."]
    parts += [_verdict_table(answers, key).to_string() for key in ("design", "answer", "budget", "data")]
    parts += [_seed_table(seeds, key).to_string() for key in ("design", "budget")]
    if (grouped := seeds["design"] == "random_effects").any():
        parts.append(_seed_table(seeds[grouped], "groups").to_string())
    parts += [lines for record in records if (lines := _failures(record))]
    texts = {warning["text"] for record in records for warning in _warnings(*record["answers"].values())}
    parts += [f"A warning that verdicts.CAUSES lacks: {text}" for text in sorted(texts) if cause_of(text) is None]
    return "\n\n".join(parts)


def _warnings(*answers: Record) -> list[Record]:
    return [warning for answer in answers for warning in answer.get("warnings", [])]


def _keys(record: Record) -> Record:
    budget = "small" if record["budget"] else "default"
    return {"design": record["design"], "budget": budget, "data": record["flaw"] or "from the model"}


def _answer_row(record: Record, name: str) -> Record:
    """A call warns needlessly if its answer is right, and the data come from the model."""
    answer = record["answers"][name]
    source = "main" if name == "estimate" else "call"
    warned = any(warning["from"] == source for warning in _warnings(answer))
    needless = warned and verdict(answer) == RIGHT and record["flaw"] is None
    return _keys(record) | {"answer": name, "verdict": verdict(answer), "needless": needless}


def _seed_row(record: Record) -> Record:
    """A fit is sound if the data come from its model, and its estimates and their errors are right."""
    answers = record["answers"]
    sound = record["flaw"] is None and verdict(answers["estimate"]) == verdict(answers["errors"]) == RIGHT
    return _keys(record) | {
        "groups": f"{record['units']:3}",
        "seeds": 1,
        "all right": all(verdict(answer) == RIGHT for answer in answers.values()),
        "sound fits": sound,
        "sound fits that warn": sound and bool(answers["estimate"]["warnings"]),
        "intervals": len(answers["errors"].get("covered", {})),
        "coverage": sum(answers["errors"].get("covered", {}).values()),
        "exact coverage": sum(answers["errors"].get("exact_covered", {}).values()),
        "seconds": record["seconds"],
    }


def _verdict_table(answers: pd.DataFrame, key: str) -> pd.DataFrame:
    table = pd.crosstab(answers[key], answers["verdict"]).reindex(columns=VERDICTS, fill_value=0)
    table["right, but warned"] = answers.groupby(key)["needless"].sum()
    table.loc["all"] = table.sum()
    return table.rename_axis(index=None, columns=key)


def _seed_table(seeds: pd.DataFrame, key: str) -> pd.DataFrame:
    table = seeds.groupby(key).sum(numeric_only=True)
    table.loc["all"] = table.sum()
    shares = table[["coverage", "exact coverage"]].div(table["intervals"], axis=0).round(3)
    seconds = (table["seconds"] / table["seeds"]).round(1)
    return table.astype(int).assign(**shares, seconds=seconds).rename_axis(index=None, columns=key)


def _failures(record: Record) -> str:
    lines = []
    for name, answer in record["answers"].items():
        if verdict(answer) != RIGHT:
            reason = answer.get("failure") or "; ".join(answer["faults"])
            causes = sorted({cause_of(warning["text"]) or "unknown" for warning in _warnings(answer)})
            named = f" [warned of: {', '.join(causes)}]" if causes else ""
            lines.append(f"  {name}, {verdict(answer)}: {reason}{named}")
    if not lines:
        return ""
    return "\n".join([f"Seed {record['seed']}, {record['design']}: {record['description']}", *lines])
