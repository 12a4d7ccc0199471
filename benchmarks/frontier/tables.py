"""The frontier's tables in docs/benchmarks.md, in Markdown."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np
import torch
from plan import CURVES, HARD, LABELS, METHODS, MNLE, NLE, PANEL, SMALL_BUDGET
from points import points
from record import Rows

from sbi_scorematch.tasks import get_task

USEFUL_DISTANCE = 0.5


def small_budget(rows: Rows) -> str:
    """Every model's distance on the small budget, and the comparison of the medians."""
    found, columns, lines = points(rows), ("ours", *NLE, *MNLE), {}
    sizes = {job.model: row["n"] for job, row in rows.items()}
    for model in CURVES + PANEL:
        cells = {m: found[key].distance for m in columns if (key := (model, m, SMALL_BUDGET)) in found}
        if "ours" in cells and len(cells) > 1:
            best = min(distance for method, distance in cells.items() if method != "ours")
            lines[model] = {**cells, "best": best, "limit": math.sqrt(sizes[model] / SMALL_BUDGET)}
    if not lines:
        return "Not run."
    order = ("limit", "ours", "best")
    medians = {column: median(line[column] for line in lines.values()) for column in order}
    header, body = ["Model", "Limit", "Ours", "Best NLE"], [[f"`{m}`", *map(v.get, order)] for m, v in lines.items()]
    losses = [f"`{model}`" for model, line in lines.items() if line["ours"] > line["best"]]
    seconds = [
        f"{LABELS[method]} {_cell(median(times))}"
        for method in ("ours", *NLE)
        if (times := [p.seconds for key, p in found.items() if key[1:] == (method, SMALL_BUDGET) and p.seconds >= 0])
    ]
    return (
        f"{_table(header, [*body, ['median', *map(medians.get, order)]])}\n\nModels where an NLE is closer: "
        f"{', '.join(losses) or 'none'}. Median seconds: {', '.join(seconds)}."
    )


def hard(rows: Rows) -> str:
    """The hard models and the regression, each beside its peers."""
    found, models = points(rows), (*HARD, "regression")
    body = [
        [f"`{key[0]}`", key[2], LABELS[method], point.distance, point.seconds]
        for model in models
        for method in METHODS
        for key, point in found.items()
        if key[:2] == (model, method)
    ]
    return _table(["Model", "Simulations", "Method", "Distance", "Seconds"], body)


def matches(rows: Rows) -> str:
    """For each useful distance that an NLE reaches, our smallest budget that reaches it on the same data sets."""
    body = []
    for (model, method, budget), rival in points(rows).items():
        if model not in CURVES or method not in NLE or rival.distance > USEFUL_DISTANCE:
            continue
        ours = {key[2]: p for key, p in points(rows, rival.data_sets).items() if key[:2] == (model, "ours")}
        enough = min((size for size, point in ours.items() if point.distance <= rival.distance), default=None)
        line = [f"`{model}`", LABELS[method], budget, rival.distance]
        if enough is None:
            body.append([*line, "not reached", None, None])
        else:
            body.append([*line, enough, budget / enough, rival.seconds / ours[enough].seconds])
    header = ["Model", "NLE", "Its simulations", "Its distance", "Our simulations", "Times fewer", "Times as fast"]
    return _table(header, body) if body else f"No NLE on record is within {USEFUL_DISTANCE}."


def ricker(rows: Rows) -> str:
    """Errors from the truth on the Ricker model."""
    return _from_truth(rows, "ricker")


def queue(rows: Rows) -> str:
    """Errors from the truth on the queue."""
    return _from_truth(rows, "queue")


def troubles(rows: Rows) -> str:
    """The fits that raised an error or did not converge, and the data sets that were left out."""
    counts: Counter[tuple[str, str]] = Counter()
    where: dict[tuple[str, str], set[str]] = {}
    for job, row in rows.items():
        kind = "raised an error" if "failed" in row else None
        kind = kind or ("on a bound" if row.get("interior") is False else None)
        kind = kind or ("did not converge" if row.get("converged") is False else None)
        if kind:
            counts[job.method, kind] += 1
            where.setdefault((job.method, kind), set()).add(f"`{job.model}`")
    totals = Counter(job.method for job in rows)
    body = [[LABELS[m], kind, n, totals[m], ", ".join(sorted(where[m, kind]))] for (m, kind), n in counts.items()]
    return _table(["Method", "Trouble", "Fits", "Out of", "Models"], sorted(body)) if body else "None."


def _from_truth(rows: Rows, model: str) -> str:
    task, body, errors, found = get_task(model), [], {}, points(rows)
    for method, budget in sorted({job[1:3] for job in rows if job.model == model}, key=_in_order):
        fits = {job: row for job, row in rows.items() if job[:3] == (model, method, budget) and "failed" not in row}
        if not fits:
            continue
        estimates = torch.stack([task.reported(torch.tensor(row["theta"])) for row in fits.values()])
        errors[method] = (estimates - task.reported(task.truth)).square().mean(0).sqrt().numpy()
        costs = [median(row[key] for row in fits.values()) for key in ("simulations", "seconds")]
        body.append([LABELS[method], len(fits), round(costs[0]), costs[1], *(f"{e:.3g}" for e in errors[method])])
        if "exact" in errors:
            point = found.get((model, method, budget))
            body[-1] += [f"{np.mean(errors[method] / errors['exact']):.2f}", point and point.distance]
    header = ["Method", "Data sets", "Simulations", "Seconds", *(f"Error in `{name}`" for name in task.report_names)]
    header += ["Error over the MLE's", "Distance"] if "exact" in errors else []
    losses = [
        f"{LABELS[method]} in {', '.join(f'`{name}`' for name in np.array(task.report_names)[smaller])}"
        for method, error in errors.items()
        if method != "exact" and (smaller := error < errors.get("ours", 0)).any()
    ]
    return f"{_table(header, body)}\n\nBaselines with a smaller error than ours: {'; '.join(losses) or 'none'}."


def _in_order(key: tuple[str, int]) -> tuple[int, int]:
    return METHODS.index(key[0]), key[1]


def _table(header: Sequence[str], body: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in [header, ["---"] * len(header), *body])


def _cell(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return value or ""
    if not math.isfinite(value):
        return "no fit" if math.isinf(value) else ""
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:#.2g}"
