"""Format 7, key by key. A file names no class: this page alone says what each of its parts becomes.

To change a key, or the meaning of a value, raise `FORMAT_VERSION` and add a migration.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import nn

from sbi_scorematch._seeding import seeded
from sbi_scorematch.answers.adaptive import IntervalShape
from sbi_scorematch.answers.diagnostics import Diagnostics
from sbi_scorematch.answers.profile import Profile
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.report import Report
from sbi_scorematch.answers.ridge import Branch
from sbi_scorematch.features.gaps import GapFeatures
from sbi_scorematch.features.residuals import Residuals
from sbi_scorematch.features.rows import Features
from sbi_scorematch.features.series import SeriesFeatures
from sbi_scorematch.features.sets import SetFeatures
from sbi_scorematch.features.standardize import Standardizer, Whitener
from sbi_scorematch.fit.basis import Basis
from sbi_scorematch.fit.effects.context import Context, Regressors
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.fit.effects.outcomes import Outcome, Support
from sbi_scorematch.fit.effects.rows import Networks, RowLikelihood
from sbi_scorematch.fit.effects.score import MarginalScore
from sbi_scorematch.fit.equation import Equation, Line, Solution
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.roots import Roots
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.data import Data, Form
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects, Factor
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.likelihood.memory import Memory
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.model import Model
from sbi_scorematch.priors.constrained import Constrained
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.debias import MeanRegression
from sbi_scorematch.score_network.network import ScoreNetwork
from sbi_scorematch.score_network.trained import TrainedScore
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.store import Batch, Copying, Replay
from sbi_scorematch.simulation.table import Table, TrainingTable
from sbi_scorematch.storage.archive import FORMAT_VERSION, PathLike, append_archive, read_archives, write_archive
from sbi_scorematch.storage.cells import Cell, CellBasis, CellScore, RegressionScore
from sbi_scorematch.storage.covariates import covariates_from_state, covariates_to_state
from sbi_scorematch.storage.effects import SavedRows, record_with_effects
from sbi_scorematch.storage.migrations import completed, migrate
from sbi_scorematch.storage.networks import describe_body, rebuild_body
from sbi_scorematch.storage.quadratic import Quadratic

__all__ = ["Supplied", "append_chunk", "load", "save"]


class Supplied(NamedTuple):
    """What a file cannot hold: the device for its networks, and the user's code."""

    device: torch.device
    spec: NetworkConfig | nn.Module | None
    simulator: Callable[..., Any] | None = None


class _Part(NamedTuple):
    """How to turn a value into a node of the tree, and back."""

    write: Callable[[Any], Any]
    read: Callable[[Any, Supplied], Any]


def _record(build: Callable[..., Any], plain: str, **nested: _Part) -> _Part:
    """A dict, or null, with the keys `plain`, whose values are kept as they are, and the `nested` ones."""
    parts = dict.fromkeys(plain.split(), _Part(lambda value: value, lambda node, supplied: node)) | nested

    def write(value: Any) -> Any:
        get = operator.getitem if isinstance(value, Mapping) else getattr
        return None if value is None else {key: part.write(get(value, key)) for key, part in parts.items()}

    def read(node: Any, supplied: Supplied) -> Any:
        return None if node is None else build(**{key: part.read(node[key], supplied) for key, part in parts.items()})

    return _Part(write, read)


def _list(item: _Part) -> _Part:
    return _Part(
        lambda values: [item.write(value) for value in values],
        lambda nodes, supplied: [item.read(node, supplied) for node in nodes],
    )


def _tuple(item: _Part) -> _Part:
    many = _list(item)
    return _Part(many.write, lambda nodes, supplied: tuple(many.read(nodes, supplied)))


def _either(otherwise: _Part, **by_key: _Part) -> _Part:
    """One of several records, each told apart by a key that only it has."""

    def choose(has: Callable[[str], bool]) -> _Part:
        return next((part for key, part in by_key.items() if has(key)), otherwise)

    return _Part(
        lambda value: choose(lambda key: hasattr(value, key)).write(value),
        lambda node, supplied: choose((node or {}).__contains__).read(node, supplied),
    )


def _module(kind: Callable[..., nn.Module]) -> _Part:
    """One of our own networks, or null: the `sizes` that it is made from, and its `weights`."""

    def read(node: Any, supplied: Supplied) -> nn.Module:
        with seeded(0):  # New layers draw their first weights from the global generator.
            module = kind(**node["sizes"])
        module.load_state_dict(node["weights"])
        return module.requires_grad_(False).to(supplied.device)

    return _Part(
        lambda module: module and {"sizes": module.sizes, "weights": dict(module.state_dict())},
        lambda node, supplied: node and read(node, supplied),
    )


_DOMAIN = _record(Domain, "lower upper centre scale")
_LAYOUT = _record(SiteLayout, "sites step_axes steps raw own")
_COLUMNS = _record(Columns, "names labels awaited")
_FORM = _record(Form, "structure covariates event_shape")
_TABLE = _record(Table, "theta x")
_HISTORY = _record(History, "training_loss validation_loss seconds epoch_steps curve cut_short")
_CONSTRAINED = _tuple(_record(Constrained, "kind shape first free_names names"))
_MODEL_STATE = _record(
    dict,
    "names had_simulator dtype device exclude_invalid_x",
    domain=_DOMAIN,
    arrange=_LAYOUT,
    columns=_COLUMNS,
    constrained=_CONSTRAINED,
)
_MODEL = _Part(
    lambda model: _MODEL_STATE.write(model.state()),
    lambda node, supplied: dataclasses.replace(
        Model.from_state(_MODEL_STATE.read(node, supplied), supplied.simulator), network_device=supplied.device
    ),
)
_CPU_NETWORK = _record(
    ScoreNetwork,
    "",
    body=_Part(describe_body, lambda node, supplied: rebuild_body(node, supplied.spec)),
    whitener=_record(Whitener, "centre factor inverse"),
    standardizer=_record(Standardizer, "event_shape knots levels median scale offset mixing"),
    regression=_record(MeanRegression, "directions shifts coefficients"),
)
_NETWORK = _Part(
    _CPU_NETWORK.write, lambda node, supplied: node and _CPU_NETWORK.read(node, supplied).to(supplied.device).eval()
)
_CURVES = _record(Features, "median scale recipes centre spread steps atoms products")
_ROW_FEATURES = _either(_CURVES, fill=_record(GapFeatures, "fill columns", features=_CURVES))
_FEATURES = _either(
    _ROW_FEATURES,
    shifts=_record(
        SeriesFeatures,
        "rough shifts median scale level_weights error_scale variance_weights scale_weights mixing products",
    ),
    trial=_record(SetFeatures, "effects mixing count", trial=_ROW_FEATURES, curves=_tuple(_CURVES)),
)
_MAP = _record(ParameterMap, "designs links offsets")
_CELL_BASIS = _record(CellBasis, "location log_scale", features=_FEATURES, residual_features=_FEATURES)
_CELLS = _record(CellScore, "membership context", cells=_tuple(_record(Cell, "weights", basis=_CELL_BASIS)))
_REGRESSION = _record(RegressionScore, "levels factors patterns", score=_CELLS, mapping=_MAP)
_DESIGN = _record(
    Design,
    "parameter_names fixed names terms passed read used patterns examples gaps kept_numbers",
    support=_DOMAIN,
    rows=_MAP,
    effects=_record(
        Effects,
        "columns owners varies_by blocks terms aliases bounds",
        factors=_list(_record(Factor, "columns levels groups")),
    ),
    covariates=_Part(
        lambda table: None if table is None else covariates_to_state(table),
        lambda node, _: node and covariates_from_state(node),
    ),
)
_STEPS = _record(Layout, "shape structure")
_LIKELIHOOD = _record(
    LearnedLikelihood,
    "centre spread condition_scales condition_curves",
    layout=_STEPS,
    outcomes=_record(OutcomeTransform, "median scale steps atoms nan_is_outcome"),
    domain=_DOMAIN,
    layers=_tuple(_Part(lambda layer: layer, lambda node, supplied: node.to(supplied.device))),
    memory=_module(Memory),
)
_BASIS = _record(
    Basis,
    "context crossed theta scales mixing conditions shapes",
    features=_FEATURES,
    residuals=_record(Residuals, "location log_scale", features=_FEATURES),
    network=_NETWORK,
    likelihood=_LIKELIHOOD,
)
_FROZEN = _record(FrozenScore, "offset weights levels factors patterns", basis=_BASIS, mapping=_MAP)
_SUPPORT = _record(Support, "classes closed whole limits unit")
_ROWS = _either(
    _record(
        RowLikelihood,
        "score_scale",
        context=_record(
            Context,
            "scales",
            layout=_STEPS,
            regressors=_record(Regressors, "links bounds padding centre spread"),
            supports=_tuple(_SUPPORT),
        ),
        outcomes=_tuple(_record(Outcome, "logarithmic location log_scale logits", support=_SUPPORT)),
        networks=_module(Networks),
    ),
    typical=_record(SavedRows, "links typical", likelihood=_LIKELIHOOD, box=_DOMAIN),
)
_INDEX = _Part(
    lambda index: None if index is None else torch.from_numpy(index.to_numpy(np.int64, copy=True)),
    lambda node, supplied: None if node is None else pd.Index(node.numpy()),
)
_DATA = _record(
    Data, "x groups lags structure sources num_rows nan_is_outcome withheld steps", design=_DESIGN, labels=_INDEX
)
# Its data are the solution's.
_MARGINAL = _record(functools.partial(Marginal, None), "floor nodes", rows=_ROWS)  # type: ignore[arg-type]
_EQUATION = _record(
    Equation,
    "shape_variance excess_variance multiplier projector anchor origin information num_units",
    score=_either(
        _NETWORK,
        basis=_FROZEN,
        levels=_REGRESSION,
        marginal=_record(MarginalScore, "theta level slope", marginal=_MARGINAL),
    ),
    centring=_either(
        _record(Line, "centre slope noise leverage"),
        radius=_record(Quadratic, "centre factor coefficients uncertainty noise radius"),
    ),
    domain=_DOMAIN,
)
_SOLUTION = _record(
    Solution,
    "scores jacobian replicas",
    equation=_EQUATION,
    data=_DATA,
    roots=_record(Roots, "theta residual settled pinned iterations iterates"),
)
_RECORD = _record(
    lambda **fields: Record(**fields).with_data(fields["solution"].data),
    "covariance freedom effects other_roots num_simulations num_bootstrap seed",
    solution=_SOLUTION,
    model=_MODEL,
    histories=_list(_HISTORY),
)
_REPORT = _record(
    Report,
    "parameter_names theta covariances num_observations num_simulations fixed variance invalid",
    shape=_record(IntervalShape, "freedom inflation growth lower upper spreads variance_errors correlations"),
    diagnostics=_record(
        Diagnostics,
        "mean_residual curvature_residual simulation_share recommended_simulations converged iterations root_residual "
        "warnings score_doubt fit_p_value on_bound causes",
    ),
)
_ARRAY = _Part(torch.from_numpy, lambda node, supplied: node.numpy())
_PROFILE = _record(
    Profile,
    "name values log_likelihood scale freedom",
    _branches=_tuple(_record(Branch, "limits", values=_ARRAY, log_likelihoods=_ARRAY)),
)
_EFFECTS_OF_FORMAT_6 = _record(
    dict,
    "seed natural bias slope covariance row_information",
    data=_DATA,
    likelihood=_LIKELIHOOD,
    model=_MODEL,
    histories=_list(_HISTORY),
)
_TRAINED = _record(TrainedScore, "low high radius rows", network=_NETWORK, history=_HISTORY)
_TRAINING_TABLE = _record(TrainingTable, "theta x gradient failed", support=_DOMAIN)
_BATCH = _record(
    Batch,
    "round from_prior covariates design patterns truncated",
    table=_either(_TABLE, gradient=_TRAINING_TABLE),
    replay=_record(Replay, "theta patterns seed uniforms valid"),
    copying=_record(Copying, "effects first estimates places"),
)
_CHUNK = _record(dict, "", batch=_BATCH, columns=_COLUMNS)
_KINDS = {
    "Estimate": _record(dict, "draws score_intervals", report=_REPORT, record=_RECORD, profiles=_list(_PROFILE)),
    "ScoreEstimator": _record(dict, "num_simulations", trained=_TRAINED, table=_TABLE, model=_MODEL, form=_FORM),
    "StructuredScoreInference": _record(
        dict,
        "names prior summary budget",
        network=_record(NetworkConfig, "hidden_features num_layers activation"),
        batches=_list(_BATCH),
        training=_record(dict, "round stored num_simulations", trained=_TRAINED),
        arrange=_LAYOUT,
        columns=_COLUMNS,
        form=_FORM,
        constrained=_CONSTRAINED,
    ),
}


def save(path: PathLike, kind: str, fields: Mapping[str, Any]) -> None:
    """Write the `fields` of a `kind` of file."""
    write_archive(path, kind, _KINDS[kind].write(fields))


def append_chunk(path: PathLike, batch: Batch, columns: Columns | None) -> None:
    """Add finished simulations, and the labels known by then, to the file of an inference object."""
    append_archive(path, "Chunk", _CHUNK.write({"batch": batch, "columns": columns}))


def load(path: PathLike, kind: str, supplied: Supplied) -> dict[str, Any]:
    """Read the fields of a file of this or any released format."""
    (version, _, tree), *appended = read_archives(path, kind)
    try:
        tree = migrate(version, kind, tree)
        fields = _KINDS[kind].read(tree, supplied)
        if kind == "Estimate" and version < FORMAT_VERSION:
            if effects := _EFFECTS_OF_FORMAT_6.read(tree["effects"], supplied):
                fields["record"] = record_with_effects(effects, fields["report"])
            fields = completed(fields)
        chunks = [_CHUNK.read(migrate(*archive), supplied) for archive in appended]
        # The chunks of one request make one batch again. Only the first of them has a replay.
        requests = np.cumsum([chunk["batch"].replay is not None for chunk in chunks])
        pairs = zip(requests, (chunk["batch"] for chunk in chunks), strict=True)
        for _, same in itertools.groupby(pairs, lambda pair: (pair[0], *_request(pair[1]))):
            fields["batches"].append(Batch.join([batch for _, batch in same]))
            fields["columns"] = chunks[-1]["columns"]
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error
    return fields


def _request(batch: Batch) -> tuple[Any, ...]:
    """What the chunks of one request share."""
    return batch.round, batch.from_prior, batch.copying and batch.copying.first
