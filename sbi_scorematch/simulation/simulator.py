"""Reproducible, checked and parallel simulation from any user's function."""

from __future__ import annotations

import copy
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import draw_seed, host, warn
from sbi_scorematch._signatures import (
    Covariates,
    covariate_form,
    fixed_seed,
    keyword_defaults,
    take_rows,
)
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.validity import report_invalid, valid_rows
from sbi_scorematch.inputs.values import positive_integer
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.calling import UserFunction
from sbi_scorematch.simulation.chunks import Chunk, plan_chunks, processes_repeat, simulate_chunks
from sbi_scorematch.simulation.probe import Findings, Probe
from sbi_scorematch.simulation.trials import MAX_PROBE_SIMULATIONS

__all__ = ["MAX_PROBE_SIMULATIONS", "Simulator"]

SUPPLIED_CHUNK = 256  # In rows. Only vectorised torch code takes supplied noise, and a smaller call costs it as much.
SERIES_CHUNK = 1024  # A series' simulator loops over time, so each call has a large fixed cost.
ROUNDED = 0.02  # Of the range of the data: the most that rounding may move a value.
FAR_FROM_ZERO = 1e4
COMPARED_ROWS = 12  # Enough that two processes seldom agree on a discrete output by chance.


class Simulator:
    """A user's simulator, as a function from host parameters to one observation a row.

    Args:
        function: Maps a tensor or array of parameters, `(B, d)` or `(d,)`, to observations.
        prior: Gives the parameters' names, and the device and dtype in which `function` gets them.
        num_workers: The number of joblib workers, or -1 for all. Results do not depend on it. Threads of one
            process take turns, because they share the global generators.
        exclude_invalid_x: Whether to drop simulations with NaN or inf rather than refuse them.

    Attributes:
        num_calls: The number of rows ever requested from `function`, probes included.
        columns: The names and text labels of the output so far.
        takes_covariates: Whether `function` has an argument named `covariates`. If not, any are ignored.
        needs_covariates: Whether that argument has no default.
        nan_is_outcome: Whether NaN is a valid value, so that only inf is invalid.
        least_chunk: Batches are not cut into fewer rows than this, memory permitting.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        prior: Prior,
        *,
        num_workers: int = 1,
        exclude_invalid_x: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"The simulator must be a function of theta, but got {type(function).__name__}.")
        self.function = function
        self.prior = prior
        self.num_workers = num_workers
        self.exclude_invalid_x = exclude_invalid_x
        self.num_calls = 0
        self.nan_is_outcome = False
        self.least_chunk = 1
        defaults = keyword_defaults(function)
        self.takes_covariates = "covariates" in defaults
        self.needs_covariates = defaults.get("covariates") is inspect.Parameter.empty
        self.columns = Columns()
        self._probed_form: Hashable = None
        self._findings: Findings | None = None
        self._processes_repeat: bool | None = None
        self._warned: set[str] = set()

    def prepare_for(self, data: Data) -> None:
        """Make observations like those of `data` from now on."""
        self.nan_is_outcome = data.nan_is_outcome
        self.least_chunk = SERIES_CHUNK if data.structure == "series" else 1

    @property
    def num_workers(self) -> int:
        """The number of joblib workers, or -1 for all."""
        return self._num_workers

    @num_workers.setter
    def num_workers(self, value: int) -> None:
        use_all = isinstance(value, numbers.Integral) and value == -1
        self._num_workers = -1 if use_all else positive_integer("num_workers", value)

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one observation, or None before the probe."""
        return None if self._findings is None else self._findings.convention.event_shape

    @property
    def noise_columns(self) -> int:
        """The random numbers in a row, if `run` can be given them; otherwise, and before the probe, zero."""
        return 0 if self._findings is None else self._findings.noise_columns

    @property
    def reproducible(self) -> bool:
        """Whether the probe found that a seed fixes the noise."""
        return self._findings is not None and self._findings.reproducible

    def require_precision(self, x: Tensor) -> None:
        """Refuse an output in float32 if that would erase the differences within a column of the data `x`."""
        if self._findings is None or self._findings.convention.output_dtype != np.float32:
            return
        values = x.numpy().reshape(len(x), -1)
        high = np.fmax.reduce(values)
        low = np.fmin.reduce(values)
        size = np.abs(high)
        moved = np.fmax.reduce(np.abs(values - values.astype(np.float32)))
        # A column may also be constant but for its own rounding, as a total or the end of a saturating curve is.
        if ((size > FAR_FROM_ZERO) & (high - low > 1e-12 * size) & (moved > ROUNDED * (high - low))).any():
            raise ValueError(
                "The simulator returns float32, which cannot tell the data's values apart: they are far from zero and "
                "close together. Give the prior and the simulator float64, or subtract a constant from both sides."
            )

    def reset_warnings(self) -> None:
        """Let each warning be given once more."""
        self._warned.clear()

    def probe(self, rng: np.random.Generator, covariates: Covariates = None) -> None:
        """Find out how to call the function, once, in at most `MAX_PROBE_SIMULATIONS` simulations.

        `rng` is not advanced, so later simulations are the same whether or not a probe came first.
        `covariates` are any number of the user's rows. Covariates of another form get a new probe.
        """
        self._probed(rng, self._wanted(covariates))

    def run(
        self,
        theta: Tensor,
        rng: np.random.Generator,
        on_batch: Callable[[Tensor, Tensor, Tensor, slice, int], None] | None = None,
        *,
        allow_empty: bool = False,
        uniforms: Tensor | None = None,
        covariates: Covariates = None,
    ) -> tuple[Tensor, Tensor]:
        """Simulate one observation for each row of `theta`.

        Args:
            theta: Host parameters `(N, d)`.
            rng: The source of the noise.
            on_batch: Called in order with the valid rows of each finished chunk: `theta`, `x` and their numbers; and
                with all its rows and its seed.
            allow_empty: Whether, when invalid rows are excluded, all of them may be.
            uniforms: `(N, noise_columns)` on the host, from which the rows' noise is made instead.
            covariates: A DataFrame or an array, with one row for each row of `theta`.

        Returns:
            The parameters `(M, d)` and CPU observations `(M, *event_shape)` of the valid rows, in order.
        """
        theta = host(theta)
        covariates = self._wanted(covariates)
        if covariates is not None and len(covariates) != len(theta):
            raise ValueError(f"There are {len(covariates)} rows of covariates for {len(theta)} parameters.")
        findings = self._probed(rng, covariates)
        least = self.least_chunk if uniforms is None else max(self.least_chunk, SUPPLIED_CHUNK)
        plan = plan_chunks(len(theta), findings.convention, least)
        seed = draw_seed(rng)
        seeds = [seed + (index << 32) for index in range(len(plan))]
        if not plan:
            return theta, theta.new_empty((0, *(self.event_shape or ())))

        def requests() -> Iterator[Chunk]:
            for index, rows in enumerate(plan):
                self._count(rows.stop - rows.start)
                noise = None if uniforms is None else uniforms[rows].numpy()
                yield Chunk(theta[rows].numpy(), seeds[index], noise, take_rows(covariates, rows))

        parts = []
        masks = []
        function = UserFunction(self.function)
        few = slice(COMPARED_ROWS)
        num_workers = self._usable_workers(findings, Chunk(theta[few].numpy(), seed, None, take_rows(covariates, few)))
        with closing(simulate_chunks(function, findings.convention, requests(), num_workers)) as outputs:
            for rows, own_seed, output in zip(plan, seeds, outputs, strict=True):
                values, self.columns = findings.convention.read(output, rows.stop - rows.start, self.columns)
                theta_chunk = theta[rows]
                x = torch.from_numpy(values)
                valid = valid_rows(x, self.nan_is_outcome)
                if not valid.all():
                    theta_chunk = theta_chunk[valid]
                    x = x[valid]
                parts.append(x)
                masks.append(valid)
                if on_batch is not None and len(x):
                    on_batch(theta_chunk, x, rows.start + valid.nonzero()[:, 0], rows, own_seed)
        valid = torch.cat(masks)
        if allow_empty and self.exclude_invalid_x and not valid.any():
            theta = theta[valid]
        elif not valid.all():
            quiet = "invalid" in self._warned
            report_invalid(theta, valid, self.prior.names, self.exclude_invalid_x, self.nan_is_outcome, quiet)
            self._warned.add("invalid")
            theta = theta[valid]
        return theta, torch.cat(parts)

    def sample(self, theta: Tensor, covariates: Covariates, seed: int, uniforms: Tensor | None = None) -> Tensor:
        """The output `(B, *event_shape)` of one chunk with this `seed`, invalid rows included. It needs a probe."""
        assert self._findings is not None
        convention = self._findings.convention
        noise = None if uniforms is None else uniforms.numpy()
        self._count(len(theta))
        (output,) = simulate_chunks(
            UserFunction(self.function), convention, [Chunk(theta.numpy(), seed, noise, covariates)], 1
        )
        x, self.columns = convention.read(output, len(theta), self.columns)
        return torch.from_numpy(x)

    def _wanted(self, covariates: Covariates) -> Covariates:
        if covariates is None and self.needs_covariates:
            raise ValueError("The simulator has an argument `covariates`. Pass covariates=, one row an observation.")
        if covariates is not None and self.takes_covariates and not len(covariates) and self._findings is None:
            raise ValueError("covariates is empty.")
        return covariates if self.takes_covariates else None

    def _probed(self, rng: np.random.Generator, covariates: Covariates) -> Findings:
        form = covariate_form(covariates)
        if self._findings is None or form != self._probed_form:
            own_rng = np.random.default_rng(draw_seed(copy.deepcopy(rng)))
            self._findings = Probe(self.function, self.prior, own_rng, self._count, covariates, self.columns).run()
            self._probed_form = form
            self.columns = self._findings.columns
        if self._findings.reason_to_loop is not None:
            self._warn_once(
                f"The simulator {self._findings.reason_to_loop}, so it is called with one parameter at a "
                "time, which is slow. To vectorise it, index parameters as `theta[:, j]` and draw noise for "
                "every row, as `torch.randn_like(theta)` does."
            )
        if not self._findings.reproducible:
            self._warn_once(
                "The simulator's noise cannot be seeded from outside, so a fit with the same `seed=` will not "
                "repeat. Give the simulator an argument `rng` (a NumPy generator), or `seed` (an integer) with no "
                "default, and draw all its noise from that."
            )
        elif not self._findings.convention.seed_arguments and (name := fixed_seed(self.function)):
            self._warn_once(
                f"The simulator's argument `{name}` keeps its default. If it seeds any of the noise, that part "
                "repeats: remove the default. If not, rename it."
            )
        return self._findings

    def _usable_workers(self, findings: Findings, chunk: Chunk) -> int:
        if self.num_workers == 1 or findings.reproducible:
            return self.num_workers
        if self._processes_repeat is None:
            self._count(2 * len(chunk.theta))
            self._processes_repeat = processes_repeat(UserFunction(self.function), findings.convention, chunk)
        if not self._processes_repeat:
            return self.num_workers
        self._warn_once(
            "The simulator keeps a random state that cannot be seeded from outside, so every worker would "
            "repeat the same noise. It runs in this process instead. To use workers, give it an argument `seed` "
            "with no default, and seed that state from it, as `srand(seed)` does."
        )
        return 1

    def _count(self, num_rows: int) -> None:
        self.num_calls += num_rows

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)
