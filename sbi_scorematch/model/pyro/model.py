"""Read an ordinary Pyro model as a prior and a simulator of single observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.model.arrays import as_real_tensor
from sbi_scorematch.model.priors.flat_prior import FlatPrior
from sbi_scorematch.model.pyro.batching import choose_batcher
from sbi_scorematch.model.pyro.prior import find_prior
from sbi_scorematch.model.pyro.program import Program, Trace
from sbi_scorematch.model.pyro.rows import single_row_examiner
from sbi_scorematch.model.pyro.site_layout import SiteLayout
from sbi_scorematch.model.pyro.structure import Examiner, Structure, find_structure
from sbi_scorematch.model.simulators.seeding import CPU

__all__ = ["PyroModel", "PyroSimulator"]

# A plate that could not be cut is simulated in pieces of about this many values, to bound memory.
_MAX_VALUES = 2**23


class PyroModel:
    """A Pyro model, written as for NUTS, whose data plate holds independent, identically distributed rows.

    Args:
        model: The model. The parameter store and the global generators are left as they are.
        model_args: Its positional arguments, usually with the data.
        model_kwargs: Its keyword arguments.
        parameters: The sites to estimate, in order. The default is every latent site outside the data plate.
        observed: The sites that form x, in order. The default is every site with `obs=`.
        prior: Replaces the parameters' priors: one for all of theta, or a dict of some by site name.

    Attributes:
        prior: A torch distribution with event shape `(d,)`, in the model's own units.
        simulator: Maps parameters `(B, d)` to observations `(B, p)`.
        parameter_names: The d names, with vector sites as `mu[0]`, `mu[1]` and so on.
        site_shapes: The shape of each parameter site, in the order of theta.
        observations: Arranges the observed sites' data as the simulator's output.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
        parameters: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        prior: Any = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"The Pyro model must be a function, but got {type(model).__name__}.")
        if not isinstance(model_args, tuple | list):
            raise TypeError(f"`model_args` must be a tuple, such as `(data,)`, not {type(model_args).__name__}.")
        args, kwargs = tuple(model_args), dict(model_kwargs or {})
        program = Program(model, args, kwargs, _device_of([*args, *kwargs.values()]))
        self._structure, examiner = find_structure(Examiner(program), parameters, observed)
        examiner = single_row_examiner(examiner, self._structure)
        self.parameter_names = self._structure.parameter_names
        self.site_shapes = dict(self._structure.parameters)
        self.prior = FlatPrior(find_prior(examiner, self._structure, prior))
        self.simulator = PyroSimulator(examiner, self._structure)
        axes, shapes = self._structure.row_axes, self._structure.observed
        self.observations = SiteLayout(tuple((name, tuple(shape), axes[name] or 0) for name, shape in shapes.items()))


class PyroSimulator:
    """Draws one observation for each parameter, from torch's global generator.

    Attributes:
        vectorised: Whether a batch takes one run of the model.
    """

    def __init__(self, examiner: Examiner, structure: Structure) -> None:
        trace = examiner.traces[0]
        self._structure, self._dim = structure, len(structure.parameter_names)
        self._dtypes = {name: trace[name].value.dtype for name in structure.parameters}
        self._shapes = {name: trace[name].value.shape for name in structure.observed}
        self._piece = max(1, _MAX_VALUES // sum(site.value.numel() for site in trace.values()))
        self._batcher = choose_batcher(examiner, list(structure.row_axes), list(structure.parameters))
        self.vectorised = self._batcher.method != "loop"
        if not self.vectorised:
            warn(
                "The Pyro model cannot be shown to give the same results in a batch, so it is looped over "
                "the parameters, which is slow. Avoid `if` on sampled values, `.item()` and NumPy."
            )

    def __call__(self, theta: Any) -> Tensor:
        """Map `theta` `(B, d)` to `(B, p)`, or `(d,)` to `(p,)`, on the model's device."""
        theta = theta if isinstance(theta, Tensor) else as_real_tensor(theta, "theta")
        if theta.ndim not in (1, 2) or theta.shape[-1] != self._dim or len(theta) == 0:
            raise ValueError(f"theta has shape {tuple(theta.shape)}, but must have shape (B, {self._dim}).")
        with torch.no_grad():
            x = torch.cat([self._simulate(piece) for piece in theta.reshape(-1, self._dim).split(self._piece)])
        x = x if x.is_floating_point() else x.to(next(iter(self._dtypes.values())))
        return x if theta.ndim == 2 else x[0]

    def _simulate(self, theta: Tensor) -> Tensor:
        device, size = self._batcher.program.device, len(theta)
        values = {
            name: value.to(self._dtypes[name], copy=True).to(device)
            for name, value in self._structure.split(theta).items()
        }
        columns = []
        for name, output in self._batcher.map(self._observed, values, size).items():
            axis = self._structure.row_axes[name]
            output = output.reshape(size, *self._shapes[name])
            columns.append((output if axis is None else output.select(axis + 1, 0)).reshape(size, -1))
        return torch.cat(columns, 1)

    def _observed(self, trace: Trace) -> dict[str, Tensor]:
        return {name: trace[name].value for name in self._shapes}


def _device_of(arguments: Sequence[Any]) -> torch.device:
    """Find where the model computes: with its tensor arguments, or else on the default device."""
    devices = [argument.device for argument in arguments if isinstance(argument, Tensor)]
    return next((device for device in [*devices, torch.get_default_device()] if device.type != "meta"), CPU)
