"""Choose the plate of a Pyro model that runs over observations, and find its axis in each site."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sbi_scorematch._common import warn
from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.program import Site, Trace
from sbi_scorematch.pyro.statements import CENSORING

__all__ = ["data_plate", "is_in", "plate_axis", "row_axes", "shared_plates"]


def is_in(site: Site, plate: Any) -> bool:
    """Tell whether a plate is around a site."""
    return any(frame.name == plate.name for frame in site.plates)


def shared_plates(trace: Trace, observed: list[str]) -> list[Any]:
    """Return the frames of the plates that are around all observed sites."""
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
    if not plated:
        return [f for f in frames.values() if all(f.size in trace[name].value.shape for name in observed)]
    shared = [f for f in frames.values() if all(is_in(trace[name], f) for name in plated)]
    if frames and not shared:
        raise ValueError(
            f"The observed sites {quoted(observed)} share no plate. Put them in one plate over the observations. "
            f"Stack separate samples in one site, with a covariate that tells them apart. {CENSORING}"
        )
    return shared


def data_plate(
    examiner: Examiner, observed: list[str], parameters: list[str], name: str | None, kind: str | None
) -> Any:
    """Return the frame of the plate called `name`, or else of the likeliest one, or None if there is none."""
    trace = examiner.traces[0]
    shared = shared_plates(trace, observed)
    if name is not None:
        if not (named := [frame for frame in shared if frame.name == name]):
            around = quoted(frame.name for frame in shared) or "none"
            raise ValueError(f"`plate` is {name!r}, but the plates around the observed sites are: {around}.")
        return named[0]
    free = [frame for frame in shared if not any(is_in(trace[site], frame) for site in parameters)]
    if len(free) < 2:
        return _largest(free if kind == "series" else free or shared)
    latent = [n for n, s in trace.items() if s.data is None and not s.is_deterministic and n not in observed]
    outer = parameters or [site for site in latent if not trace[site].plates]
    plated = [site for site in latent if site not in outer and trace[site].plates]
    holding = [frame for frame in free if outer and all(is_in(trace[site], frame) for site in plated)]
    if kind == "set" and holding:
        return min(holding, key=lambda frame: frame.dim)
    largest = _largest(free)
    grouping = _largest(holding)
    if grouping is None or grouping is largest:
        return largest
    # Effects whose distribution has unknown parameters are random. Others may as well be meant as parameters.
    effects = {site for site in trace if site not in observed and is_in(trace[site], grouping)}
    if parameters or any(examiner.children(site) & effects for site in outer):
        return grouping
    warn(
        f"The rows are taken to be those of plate {largest.name!r}, so sites outside it are parameters. If "
        f"{quoted(plated)} are random effects, pass `plate={grouping.name!r}`; else confirm `plate={largest.name!r}`."
    )
    return largest


def _largest(frames: list[Any]) -> Any:
    return max(frames, key=lambda frame: (frame.size, -frame.dim), default=None)


def plate_axis(name: str, site: Site, plate: Any) -> int:
    """Find the axis of a site's value that runs over a plate."""
    shape = tuple(site.value.shape)
    axis = len(shape) - len(site.distribution.event_shape) + plate.dim
    if not site.is_deterministic or (0 <= axis < len(shape) and shape[axis] == plate.size):
        return axis
    if plate.size not in shape:
        raise ValueError(
            f"Site {name!r} has shape {shape}, with no axis for the {plate.size} rows of plate "
            f"{plate.name!r}. It must hold one value for each observation."
        )
    return shape.index(plate.size)


def row_axes(trace: Trace, observed: list[str], plate: Any, kind: str | None) -> dict[str, int | None]:
    """Return the axis over rows of the observed sites and of the random ones in the data plate."""
    axes: dict[str, int | None] = {}
    for name, site in trace.items():
        if plate is None:
            if name in observed:
                axes[name] = None
        elif name in observed or (is_in(site, plate) and not (site.is_deterministic and site.data is None)):
            axes[name] = plate_axis(name, site, plate)
        if name in observed and site.data is not None:
            shape = tuple(site.value.shape)
            given = tuple(np.shape(site.data))
            is_whole = plate is not None or kind == "series"
            if math.prod(shape) != math.prod(given if is_whole else given[1:]) or not (is_whole or given):
                raise ValueError(
                    f"Site {name!r} draws shape {shape} for data of shape {given}, so its rows cannot be "
                    "told apart. Put it in `pyro.plate('n', len(data))`, with `.to_event` for a row's axes. "
                    "If the data are one series, pass `structure='series'`."
                )
    return axes
