"""Decide which sites of a Pyro model are parameters, noise and observations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.model.pyro.program import Program, Trace, agree
from sbi_scorematch.model.simulators.private_generators import find_private_generators
from sbi_scorematch.model.simulators.seeding import fingerprints, global_generators, seeded

__all__ = ["Examiner", "Structure", "find_structure", "quoted"]

_NUM_TRACES = 4


def quoted(names: Iterable[str]) -> str:
    """List site names for a message."""
    return ", ".join(map(repr, names))


class Examiner:
    """Runs a program under fixed seeds, so that two runs differ only by the values put in.

    Attributes:
        program: The program.
        traces: A few independent runs.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.private = find_private_generators(program.model)
        self.traces = [self.draw({}, seed) for seed in range(_NUM_TRACES)]
        self._children: dict[str, set[str]] = {}

    @cached_property
    def own_signatures(self) -> list[dict[str, Tensor]]:
        """The signatures of each of `traces`."""
        return [self.signatures(self.values(index)) for index in range(_NUM_TRACES)]

    def draw(self, values: Mapping[str, Tensor], seed: int) -> Trace:
        """Run once with the given values."""
        with seeded(seed, self.program.device, self.private), torch.no_grad():
            return self.program.run(values)

    def signatures(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the signature of every site when the random sites take `values`."""
        with seeded(0, self.program.device, self.private), torch.no_grad(), self.program.context():
            return {name: site.signature() for name, site in self.program.run(values).items()}

    def values(self, index: int) -> dict[str, Tensor]:
        """Return the values of the random sites in one of `traces`."""
        return {name: site.value for name, site in self.traces[index].items() if not site.is_deterministic}

    def children(self, name: str) -> set[str]:
        """Find the sites whose distribution changes with the value of the site `name`."""
        if name not in self._children:
            found = self._children[name] = set()
            for index, before in enumerate(self.own_signatures):
                after = self.signatures({**self.values(index), name: self.traces[index - 1][name].value})
                found |= {key for key in before if key != name and not agree(before[key], after[key], 0.0)}
        return self._children[name]

    def unnamed_noise(self) -> set[str]:
        """Name the libraries from which a run draws even when every site is given its value."""
        names = [*global_generators(), *["private"] * len(self.private)]
        generators = [*global_generators().values(), *self.private]
        with seeded(0, self.program.device, self.private), torch.no_grad(), self.program.context():
            before = fingerprints(generators)
            for site in self.program.run(self.values(0)).values():
                site.signature()
            after = fingerprints(generators)
        return {name for name, old, new in zip(names, before, after, strict=True) if old != new}


@dataclass(frozen=True)
class Structure:
    """The roles of a model's sites.

    Attributes:
        parameters: The shape of each parameter site, in the order of theta.
        observed: The shape of one row of each observed site, in the order of x.
        row_axes: For each site that is drawn anew for every observation, the axis of its value that runs over
            observations, or None if the model has no data plate.
        plate: The name of the data plate, if there is one.
        num_rows: Its size.
    """

    parameters: dict[str, tuple[int, ...]]
    observed: dict[str, tuple[int, ...]]
    row_axes: dict[str, int | None]
    plate: str | None
    num_rows: int

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The name of each element of theta, such as `mu[0]`."""
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.parameters.items()
            for index in np.ndindex(shape)
        )

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """Cut `theta` `(..., d)` into the values `(..., *shape)` of the parameter sites."""
        parts = theta.split([math.prod(shape) for shape in self.parameters.values()], -1)
        return {
            name: part.reshape(theta.shape[:-1] + shape)
            for (name, shape), part in zip(self.parameters.items(), parts, strict=True)
        }


def find_structure(
    examiner: Examiner, parameters: Sequence[str] | str | None, observed: Sequence[str] | str | None
) -> tuple[Structure, Examiner]:
    """Assign roles to the sites, or refuse the model.

    Returns:
        The roles, and an examiner of the program with its conditioned constants held fixed.
    """
    trace = _common_trace(examiner)
    parameters, observed = _known("parameters", parameters, trace), _known("observed", observed, trace)
    observed = observed or _default_observed(examiner)
    plate = _data_plate(trace, observed, parameters)
    row_axes = _row_axes(trace, observed, plate)
    constants = {name: s.data for name, s in trace.items() if s.data is not None and name not in row_axes}
    if constants:
        fixed = {name: torch.as_tensor(data, device=examiner.program.device) for name, data in constants.items()}
        examiner = Examiner(replace(examiner.program, fixed=fixed))
    latent = [n for n, site in trace.items() if not (n in row_axes or n in constants or site.is_deterministic)]
    parameters = parameters or latent
    _check_parameters(parameters, latent, examiner.program)
    if plate is None and all(trace[name].data is None for name in observed):
        row_axes |= {name: None for name in latent if name not in parameters}  # one run is one observation
    _check_influence(examiner, [name for name in latent if name not in row_axes], parameters, row_axes, constants)
    row_shapes = {
        name: tuple(size for axis, size in enumerate(trace[name].value.shape) if axis != row_axes[name])
        for name in observed
    }
    shapes = {name: tuple(trace[name].value.shape) for name in parameters}
    name, size = (None, 1) if plate is None else (plate.name, plate.size)
    return Structure(shapes, row_shapes, row_axes, name, size), examiner


def _common_trace(examiner: Examiner) -> Trace:
    first, *others = ({(name, site.value.shape) for name, site in t.items()} for t in examiner.traces)
    varying = sorted({name for other in others for name, _ in first ^ other})
    if varying:
        raise ValueError(
            f"The presence or shape of {quoted(varying)} changes from run to run. Draw the same sites in "
            "every run, and choose between them with `torch.where`."
        )
    once, again = examiner.own_signatures[0], examiner.signatures(examiner.values(0))
    unstable = [name for name in once if not agree(once[name], again[name], 0.0)]
    if unstable:
        raise ValueError(
            f"Site {unstable[0]!r} uses random numbers that no seed controls, so the model cannot be "
            "checked. Draw them with `pyro.sample`."
        )
    return examiner.traces[0]


def _known(argument: str, names: Sequence[str] | str | None, trace: Trace) -> list[str]:
    if names is None:
        return []
    names = [names] if isinstance(names, str) else list(names)
    unknown = [name for name in names if name not in trace]
    if unknown:
        raise ValueError(f"`{argument}` names the unknown site {quoted(unknown)}. The sites are {quoted(trace)}.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{argument}` must name at least one site, each once, but is {names}.")
    return names


def _default_observed(examiner: Examiner) -> list[str]:
    """Take the sites with data or, in a model run without data, the one in which all plated sites end."""
    trace = examiner.traces[0]
    with_data = [name for name, site in trace.items() if site.data is not None]
    plated = [name for name, site in trace.items() if site.plates]
    if with_data:
        return [name for name in with_data if name in plated] or with_data
    if not plated or any(not trace[n].is_deterministic and not examiner.children(n) for n in plated[:-1]):
        raise ValueError(
            f"No site of the model has data. Pass the data in `model_args`, or name the observed sites among "
            f"{quoted(trace) or 'its `pyro.sample` statements'} with `observed=`."
        )
    if trace[plated[-1]].is_deterministic:
        warn(f"No site has data, so {plated[-1]!r} is taken as the observation. Confirm it with `observed=`.")
    return plated[-1:]


def _data_plate(trace: Trace, observed: list[str], parameters: list[str]) -> Any:
    """Find the largest plate around all observed sites and no named parameter."""
    # A deterministic site may be recorded after its plate has closed.
    plated = [name for name in observed if trace[name].plates or not trace[name].is_deterministic]
    for name in plated:
        for frame in trace[name].plates:
            if not frame.vectorized:
                raise ValueError(
                    f"Site {name!r} is in the sequential plate {frame.name!r}. Write it as one site under "
                    "`with pyro.plate(...)`."
                )
    frames = {frame.name: frame for name in plated or trace for frame in trace[name].plates if frame.vectorized}
    if plated:
        shared = [f for f in frames.values() if all(_is_in(trace, name, f) for name in plated)]
        if frames and not shared:
            raise ValueError(
                f"The observed sites {quoted(observed)} share no plate. Put them in one plate over the "
                "observations, or choose among them with `observed=`."
            )
    else:
        shared = [f for f in frames.values() if all(f.size in trace[name].value.shape for name in observed)]
    free = [frame for frame in shared if not any(_is_in(trace, name, frame) for name in parameters)]
    return max(free or shared, key=lambda frame: (frame.size, -frame.dim), default=None)


def _is_in(trace: Trace, name: str, plate: Any) -> bool:
    return any(frame.name == plate.name for frame in trace[name].plates)


def _row_axes(trace: Trace, observed: list[str], plate: Any) -> dict[str, int | None]:
    axes: dict[str, int | None] = {}
    for name, site in trace.items():
        shape = tuple(site.value.shape)
        if plate is None:
            if name in observed:
                axes[name] = None
        elif name in observed or (_is_in(trace, name, plate) and not (site.is_deterministic and site.data is None)):
            axis = len(shape) - len(site.distribution.event_shape) + plate.dim
            if site.is_deterministic and not (0 <= axis < len(shape) and shape[axis] == plate.size):
                if plate.size not in shape:
                    raise ValueError(
                        f"Site {name!r} has shape {shape}, with no axis for the {plate.size} rows of plate "
                        f"{plate.name!r}. It must hold one value for each observation."
                    )
                axis = shape.index(plate.size)
            axes[name] = axis
        if name in observed and site.data is not None:
            given = tuple(np.shape(site.data))
            if math.prod(shape) != math.prod(given if plate else given[1:]) or not (plate or given):
                raise ValueError(
                    f"Site {name!r} draws shape {shape} for data of shape {given}, so its rows cannot be "
                    "told apart. Put it in `pyro.plate('n', len(data))`, with `.to_event` for a row's axes."
                )
    return axes


def _check_parameters(parameters: list[str], latent: list[str], program: Program) -> None:
    wrong = [name for name in parameters if name not in latent]
    if wrong:
        raise ValueError(
            f"{quoted(wrong)} cannot be a parameter: it is observed, deterministic or inside the data plate. "
            f"The candidates are {quoted(latent) or 'none'}."
        )
    held = f"`pyro.param` sites ({quoted(program.params)}) are held at their current values"
    if not parameters:
        raise ValueError(
            "The model has no parameters: draw them with `pyro.sample` outside the data plate."
            + (f" Its {held}." if program.params else "")
        )
    if program.params:
        warn(f"The model's {held}. To estimate one, draw it with `pyro.sample`.")


def _check_influence(
    examiner: Examiner,
    shared: list[str],
    parameters: list[str],
    rows: Iterable[str],
    constants: Iterable[str],
) -> None:
    """Check that the observations depend on the parameters, and on no other site that they all share."""
    for name in shared:
        children = examiner.children(name)
        if evidence := sorted(children.intersection(constants)):
            raise ValueError(
                f"Site {quoted(evidence)} has data that depend on {name!r}, but is not one of the observed "
                "sites in the data plate. Only independent, identically distributed rows can be fitted."
            )
        if name not in parameters and children.intersection(rows):
            raise ValueError(
                f"Site {name!r} is shared by all observations but is not a parameter, so the rows are "
                "dependent. Add it to `parameters`, move it into the plate, or fix it with `pyro.condition`."
            )
        if name in parameters and not children.intersection(rows):
            warn(
                f"Given the other parameters, the observations do not seem to depend on {name!r}, so it has "
                "no maximum-likelihood estimate. Leave it out of `parameters`, and give the rest a `prior=`."
            )
