"""Decide which sites of a Pyro model are parameters, noise and observations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.families import MAX_PLAIN_LENGTH, families
from sbi_scorematch.pyro.plates import data_plate, row_axes
from sbi_scorematch.pyro.program import Program, Trace, agree
from sbi_scorematch.pyro.statements import CENSORING, factor_error, parts

__all__ = ["Structure", "check_influence", "element_names", "find_structure", "observed_sites"]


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
        return tuple(element for name, shape in self.parameters.items() for element in element_names(name, shape))

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """Cut `theta` `(..., d)` into the values `(..., *shape)` of the parameter sites."""
        parts = theta.split([math.prod(shape) for shape in self.parameters.values()], -1)
        return {
            name: part.reshape(theta.shape[:-1] + shape)
            for (name, shape), part in zip(self.parameters.items(), parts, strict=True)
        }


def element_names(site: str, shape: tuple[int, ...]) -> list[str]:
    """Name the flattened elements of a site."""
    return [f"{site}[{','.join(map(str, index))}]" if shape else site for index in np.ndindex(*shape)]


def observed_sites(examiner: Examiner, observed: Sequence[str] | str | None) -> list[str]:
    """Return the sites that form the observation. The user may name a numbered family by its stem."""
    trace = _common_trace(examiner)
    if observed is None:
        return _default_observed(examiner)
    numbered = {stem: members for stem, members in families(trace).items() if stem not in trace}
    names = [observed] if isinstance(observed, str) else observed
    return _known("observed", [site for name in names for site in numbered.get(name, [name])], trace)


def find_structure(
    examiner: Examiner,
    parameters: Sequence[str] | str | None,
    observed: list[str],
    plate_name: str | None,
    kind: str | None,
) -> tuple[Structure, Examiner]:
    """Assign roles to the sites, or refuse the model. `kind` is None, "series" or "set".

    Returns:
        The roles, and an examiner of the program with its conditioned constants held fixed.
    """
    trace = examiner.traces[0]
    parameters = _known("parameters", parameters, trace)
    _refuse_weights(examiner, observed)
    plate = data_plate(examiner, observed, parameters, plate_name, kind)
    axes = row_axes(trace, observed, plate, kind)
    _refuse_moving_data(examiner)
    constants = {name: s.data for name, s in trace.items() if s.data is not None and name not in axes}
    if constants:
        fixed = {name: torch.as_tensor(data, device=examiner.program.device) for name, data in constants.items()}
        examiner = Examiner(replace(examiner.program, fixed=fixed))
    latent = [n for n, site in trace.items() if not (n in axes or n in constants or site.is_deterministic)]
    hidden = _hidden_states(latent, observed) if kind == "series" and plate is None else set()
    parameters = parameters or [name for name in latent if name not in hidden]
    _check_parameters(parameters, latent, examiner.program)
    if plate is None and (kind == "series" or all(trace[name].data is None for name in observed)):
        axes |= {name: None for name in latent if name not in parameters}  # one run is one observation
    _refuse_weights(examiner, axes)
    row_shapes = {
        name: tuple(size for axis, size in enumerate(trace[name].value.shape) if axis != axes[name])
        for name in observed
    }
    shapes = {name: tuple(trace[name].value.shape) for name in parameters}
    name, size = (None, 1) if plate is None else (plate.name, plate.size)
    return Structure(shapes, row_shapes, axes, name, size), examiner


def _hidden_states(latent: list[str], observed: list[str]) -> set[str]:
    """Find the families that have a site for about every step, unlike coefficients such as `b_0, b_1`."""
    steps = max(map(len, families(observed).values()), default=math.inf)
    return {name for members in families(latent).values() if len(members) > steps / 2 for name in members}


def _refuse_weights(examiner: Examiner, names: Iterable[str]) -> None:
    """Refuse what changes the density of the rows but not their draws. The weight of a prior does not matter."""
    advice = {
        "masked": f"Dropping the masked rows biases the estimate if the mask depends on their outcome. {CENSORING} "
        'Values that are missing at random become NaN, with no mask and `fit(missing="ignore")`. Padding may go.',
        "scaled": "Remove `poutine.scale`. If it counts how often each row occurs, pass the counts as `fit(weights=)`.",
    }
    for name in names:
        if weighting := next(filter(None, (trace[name].weighting for trace in examiner.traces)), None):
            raise ValueError(f"Site {name!r} is {weighting}, which simulation would ignore. {advice[weighting]}")


def _refuse_moving_data(examiner: Examiner) -> None:
    first, *others = (examiner.draw(examiner.values(index)) for index in range(3))
    for name, site in first.items():
        if isinstance(site.data, Tensor) and not all(agree(site.data, run[name].data, 0.0) for run in others):
            raise ValueError(
                f"The `obs=` value of site {name!r} depends on another site's draw, so it is not data. Move that "
                "dependence into the distribution: `Normal(mu, s), obs=y`, not `Normal(0, s), obs=y - mu`."
            )


def _common_trace(examiner: Examiner) -> Trace:
    first, *others = ({(name, site.value.shape) for name, site in t.items()} for t in examiner.traces)
    varying = sorted({name for other in others for name, _ in first ^ other})
    if varying:
        raise ValueError(
            f"The presence or shape of {quoted(varying)} changes from run to run. Draw the same sites in "
            "every run, and choose between them with `torch.where`."
        )
    for name in examiner.traces[0]:
        deltas = [[p for p in parts(t[name].distribution) if isinstance(p, dist.Delta)] for t in examiner.traces]
        if not all(
            agree(a.log_density, b.log_density, 0.0) for run in deltas for a, b in zip(run, deltas[0], strict=False)
        ):
            raise factor_error(name, "`Delta` with a `log_density`")
    once = examiner.own_signatures[0]
    again = examiner.signatures(examiner.values(0))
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
    steps = [m for m in families(n for n in trace if n in plated or not plated).values() if len(m) > MAX_PLAIN_LENGTH]
    if steps:
        last = next(members for name in reversed(trace) for members in steps if name in members)
        if len(steps) > 1:
            warn(f"No site has data, so {last[0]!r} to {last[-1]!r} are the observation. Confirm it with `observed=`.")
        return last
    if not plated or any(not trace[n].is_deterministic and not examiner.children(n) for n in plated[:-1]):
        raise ValueError(
            f"No site of the model has data. Pass the data in `model_args`, or name the observed sites among "
            f"{quoted(trace) or 'its `pyro.sample` statements'} with `observed=`."
        )
    if trace[plated[-1]].is_deterministic:
        warn(f"No site has data, so {plated[-1]!r} is taken as the observation. Confirm it with `observed=`.")
    return plated[-1:]


def _check_parameters(parameters: list[str], latent: list[str], program: Program) -> None:
    wrong = [name for name in parameters if name not in latent]
    if wrong:
        raise ValueError(
            f"{quoted(wrong)} cannot be a parameter: it is observed, deterministic or inside the data plate. "
            f"The candidates are {quoted(latent) or 'none'}."
        )
    # Those of `LocScaleReparam` choose between forms of one model.
    params = [name for name in program.params if name.replace("_centered", "_decentered") not in latent]
    held = f"`pyro.param` sites ({quoted(params)}) are held at their current values"
    if not parameters:
        raise ValueError(
            "The model has no parameters: draw them with `pyro.sample` outside the data plate."
            + (f" Its {held}." if params else "")
        )
    if params:
        warn(f"The model's {held}. To estimate one, draw it with `pyro.sample`.")


def check_influence(examiner: Examiner, structure: Structure) -> None:
    """Check that the observations depend on the parameters, and on no other site that they all share."""
    parameters = structure.parameters
    rows = structure.row_axes
    constants = examiner.program.fixed
    for name in [name for name in examiner.values(0) if name not in rows and name not in constants]:
        children = examiner.children(name)
        if evidence := sorted(children.intersection(constants)):
            raise ValueError(
                f"Site {quoted(evidence)} has data that depend on {name!r}, but is not one of the observed "
                "sites in the data plate. Leaving it out would change the estimate: make its data rows of that plate, "
                f"with a covariate that tells them apart. {CENSORING}"
            )
        if name not in parameters and children.intersection(rows):
            raise ValueError(
                f"Site {name!r} is shared by all observations but is not a parameter, so the rows are "
                "dependent. Add it to `parameters`. Fix it with `pyro.condition` only if its value is known, and move "
                "it into the plate only if each row has its own."
            )
        if name in parameters and not children.intersection(rows):
            warn(
                f"Given the other parameters, the observations do not seem to depend on {name!r}, so it has "
                "no maximum-likelihood estimate. If it describes random effects, make their spread a site too, as in "
                "`Normal(mean, spread)`. Else leave it out of `parameters`, and give the rest a `prior=`."
            )
