"""Run a Pyro model forward with chosen values at some sites, and record what each site did."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from sbi_scorematch._seeding import default_device
from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.pyro.arguments import Arguments
from sbi_scorematch.pyro.covariates import Covariate, insert_covariates
from sbi_scorematch.pyro.statements import factor_error, is_discrete, unmasked, unwrapped, weighting

__all__ = ["COVARIATES", "Program", "Site", "Trace", "agree", "site_data"]

# Among the values of a run, the key of the covariates' table.
COVARIATES = "sbi_scorematch_covariates"


@dataclass(frozen=True)
class Site:
    """One `pyro.sample` or `pyro.deterministic` statement in one run.

    Attributes:
        distribution: Its distribution, expanded to its plates and without its mask.
        value: What it returned to the model.
        data: What the model passed as `obs=`, if anything.
        plates: The frames of the plates around it.
        is_deterministic: Whether the value is a function of earlier sites.
        is_conditioned: Whether the data come from `pyro.condition`, and so are hidden from the model's code.
        weighting: "masked" or "scaled" if its density is.
    """

    distribution: Any
    value: Tensor
    data: Any
    plates: tuple[Any, ...]
    is_deterministic: bool
    is_conditioned: bool
    weighting: str | None

    def signature(self) -> Tensor:
        """Return numbers `(*value.shape, k)` that change when the site's distribution does."""
        if self.is_deterministic:
            return self.value[..., None]
        try:
            log_prob = self.distribution.log_prob(self.value)
            parts = [log_prob.reshape(log_prob.shape + (1,) * len(self.distribution.event_shape))]
            if is_discrete(self.distribution):
                # Its log probability is a difference of terms that grow with the count, and rounds as they do.
                parts[0] = parts[0] - 1 - self.value.to(log_prob.dtype).abs()
        except NotImplementedError:
            parts = [self.distribution()]
        with suppress(NotImplementedError, AttributeError):  # a flat density hides a shift
            parts.append(self.distribution.mean)
        return torch.stack([part.to(parts[0].dtype).expand(self.value.shape) for part in parts], -1)


Trace = dict[str, Site]


def site_data(trace: Trace, names: Iterable[str] | None = None) -> dict[str, Tensor]:
    """Copy the `obs=` values of the sites that have one, among `names` or among all."""
    found = {name: trace[name].data for name in names or trace}
    return {n: as_real_tensor(data, f"The data of site {n!r}") for n, data in found.items() if data is not None}


def agree(first: Tensor, second: Tensor, tolerance: float = 1e-4) -> bool:
    """Tell whether two signatures with as many elements are equal but for rounding."""
    if first.numel() != second.numel():
        return False
    first = first.cpu().double().reshape(-1)
    second = second.cpu().double().reshape(-1)
    if torch.equal(first, second):
        return True
    typical = float(first.abs().nan_to_num(0.0, 0.0).median())
    return torch.allclose(first, second, tolerance, tolerance * typical / 10, equal_nan=True)


@dataclass(frozen=True)
class Program:
    """A model with its arguments. Running it neither conditions on data nor touches the parameter store.

    Attributes:
        model: The user's function.
        arguments: What it is called with.
        device: Where it creates tensors.
        fixed: Sites that always take the given value.
        params: The values of its `pyro.param` statements, filled in when each is first met.
        only_row: The name of a plate and the one index to which it is cut.
        covariates: The arguments that a run fills from the table `(n, q)` under `COVARIATES`, if it is given one.
        copied: The arguments of which each run gets its own copy.
        fed_back: The sites whose data lie in those copies. Each draw is written over its data, so that a model
            that reads an earlier step from its data reads what was simulated.
    """

    model: Callable[..., Any]
    arguments: Arguments
    device: torch.device
    fixed: dict[str, Tensor] = field(default_factory=dict)
    params: dict[str, Tensor] = field(default_factory=dict)
    only_row: tuple[str, int] | None = None
    covariates: tuple[Covariate, ...] = ()
    copied: tuple[str, ...] = ()
    fed_back: frozenset[str] = frozenset()

    def with_arguments(self, changes: Mapping[str, Any] | None) -> Program:
        """Return the program with some of its arguments replaced."""
        return replace(self, arguments=self.arguments.put(changes)) if changes else self

    def run(
        self,
        values: Mapping[str, Tensor],
        *,
        until: str | None = None,
        within: AbstractContextManager[Any] | None = None,
    ) -> Trace:
        """Run once, drawing every site that is not in `values` from torch's global generator.

        Args:
            values: The values of some sites.
            until: A site after which to stop.
            within: A plate to put around the model.
        """
        recorder = _Recorder(self, {**self.fixed, **values}, until)
        # A `PyroModule` bypasses handlers to trade values with the store, so it is given an empty one.
        with self.context(), pyro.get_param_store().scope(), suppress(_Finished), recorder, within or nullcontext():
            arguments = self._arguments_for(values.get(COVARIATES))
            self.model(*arguments.args.values(), **arguments.kwargs)
        return recorder.trace

    def _arguments_for(self, table: Tensor | None) -> Arguments:
        changes = {} if table is None else insert_covariates(self.covariates, self.arguments.arrays, table)
        for name in self.copied:
            array = changes.get(name, self.arguments.arrays[name])
            # Unlike `clone`, the batcher makes `empty` give each row of a batch its own memory.
            changes[name] = torch.empty(array.shape, dtype=array.dtype, device=array.device).copy_(array)
        return self.arguments.put(changes) if changes else self.arguments

    @contextmanager
    def context(self) -> Iterator[None]:
        """Use the model's device, and turn off torch's validation, which `vmap` cannot follow."""
        validating = torch.distributions.Distribution._validate_args
        torch.distributions.Distribution.set_default_validate_args(False)
        try:
            with default_device(self.device), _copying_quietly() if self.arguments.converted else nullcontext():
                yield
        finally:
            torch.distributions.Distribution.set_default_validate_args(validating)


@contextmanager
def _copying_quietly() -> Iterator[None]:
    """Let a model call `torch.tensor` on a tensor that we passed in place of its array."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="To copy construct from a tensor")
        yield


class _Finished(Exception):
    """The last site of interest has been recorded."""


class _Recorder(Messenger):
    def __init__(self, program: Program, values: Mapping[str, Tensor], until: str | None) -> None:
        super().__init__()
        self.program = program
        self.values = values
        self.until = until
        self.trace: Trace = {}
        self.store = copy.copy(pyro.get_param_store())
        self.new_params: dict[str, Tensor] = {}

    def _pyro_param(self, msg: Any) -> None:
        name = msg["name"]
        params = self.program.params
        if name not in params:
            is_stored = name in self.store and getattr(msg["fn"], "__self__", None) is pyro.get_param_store()
            value = self.new_params[name] = self.store[name] if is_stored else msg["fn"](*msg["args"], **msg["kwargs"])
            # `pyro.module` may put what it gets back into the user's module, so that gets its own parameter.
            params[name] = value if any(value is arg for arg in msg["args"]) else value.detach().clone()
        msg.update(value=self.new_params.get(name, params[name]), done=True, stop=True)

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        distribution = unmasked(msg["fn"])
        msg["stop"] = True  # handlers that the caller has open must not see these runs
        if site_is_subsample(msg):
            self._size_plate(msg)
            return
        if name in self.trace:
            raise ValueError(f"The model has two sites named {name!r}. Give each its own name.")
        if isinstance(unwrapped(distribution), dist.Unit):
            raise factor_error(name, "`pyro.factor`")
        data = msg["value"]
        weights = weighting(msg)
        is_deterministic = isinstance(unwrapped(distribution), dist.Delta)
        # `pyro.deterministic` and `poutine.reparam` leave a computed value under `Delta(...).mask(False)`.
        if is_deterministic and data is not None and getattr(unwrapped(msg["fn"]), "_mask", None) is False:
            value = data
            data = None
            weights = None
        else:
            value = self.values[name] if name in self.values else _draw(msg)
        if name in self.program.fed_back and isinstance(data, Tensor):
            data.copy_(value.reshape(data.shape))
        msg.update(value=value, done=True)
        is_conditioned = any(
            isinstance(handler, ConditionMessenger) and name in handler.data for handler in _PYRO_STACK
        )
        plates = msg["cond_indep_stack"]
        self.trace[name] = Site(distribution, value, data, plates, is_deterministic, is_conditioned, weights)
        if name == self.until:
            raise _Finished

    def _size_plate(self, msg: Any) -> None:
        size = msg["fn"].size
        used = (msg["fn"].subsample_size or size) if msg["value"] is None else len(msg["value"])
        if used < size:
            raise ValueError(
                f"Plate {msg['name']!r} subsamples {used} of {size} rows. Remove the subsampling: the "
                "estimate uses every observation."
            )
        if self.program.only_row is not None and msg["name"] == self.program.only_row[0]:
            msg["value"] = torch.tensor([self.program.only_row[1]], device=self.program.device)


def _draw(msg: Any) -> Tensor:
    try:
        return msg["fn"](*msg["args"], **msg["kwargs"])
    except NotImplementedError as error:
        raise ValueError(
            f"Site {msg['name']!r} cannot be sampled. Give a parameter a proper prior, and a class of your own a "
            "`sample` method that draws from the law of its `log_prob`."
        ) from error
