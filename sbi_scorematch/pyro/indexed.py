"""Read the long form of random effects: a plate of groups, whose effects the rows of the data plate index.

The model is rewritten so that each effect is its prior's mean plus a deviation, which is a parameter of the row. The
fit then gives each deviation the formula `0 + (1 | group)`, and reports its spread under the site's own name.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.plates import is_in, plate_axis, shared_plates
from sbi_scorematch.pyro.program import agree
from sbi_scorematch.pyro.statements import unwrapped

__all__ = ["Indexed", "find_indexed"]

REACH = 2.0  # The deviations' prior has this many times the typical spread.


class _Effect(NamedTuple):
    """Its `site`; the `spread`'s site, and a `typical` value of that; and whether it is `centred`, not standard."""

    site: str
    spread: str
    typical: Tensor
    centred: bool


@dataclass(frozen=True)
class Indexed:
    """A model in the long form.

    Attributes:
        examiner: Of the rewritten model.
        parameters: Its sites to estimate. Each deviation has its effect's name, and stands where its spread did.
        spreads: The name of the spread's site, by the effect's.
        plate: The name of the groups' plate.
        groups: Each row's, `(n,)`.
    """

    examiner: Examiner
    parameters: list[str]
    spreads: dict[str, str]
    plate: str
    groups: Tensor


def find_indexed(examiner: Examiner, observed: list[str], parameters: Sequence[str] | str | None) -> Indexed | None:
    """The long form, if the model has it. An effect that is named among the `parameters` is a fixed one."""
    trace, named = examiner.traces[0], [parameters] if isinstance(parameters, str) else list(parameters or ())
    plated = any(trace[name].plates for name in observed)
    if not plated or len(around := shared_plates(trace, observed)) != 1:
        return None
    latent = [n for n, s in trace.items() if s.data is None and not (s.is_deterministic or is_in(s, around[0]))]
    shared, effects, maps = [name for name in latent if not trace[name].plates], list[_Effect](), {}
    for name in latent:
        frames = trace[name].plates
        if len(frames) != 1 or not frames[0].vectorized or name in named or not trace[name].value.is_floating_point():
            continue
        parents = [other for other in shared if name in examiner.children(other)]
        effect = _centred(examiner, name, parents) or _standard(examiner, name, shared)
        if (effect or parents) and (groups := _groups(examiner, name, around[0])) is not None:
            if effect is None:
                raise ValueError(
                    f"Site {name!r} holds random effects that depend on {quoted(parents)}. Only independent normal "
                    "ones are read, whose scale is a site of its own: `Normal(mean, spread)`, or `spread * z`. For "
                    "correlated effects, give a simulator `formulas=`. For fixed ones, list them in `parameters`."
                )
            effects, maps[name] = [*effects, effect], groups
    if not effects:
        return None
    plates, groups = {trace[name].plates[0].name for name in maps}, torch.stack(list(maps.values())).amax(0)
    if len(plates) > 1 or any(((own >= 0) & (own != groups)).any() for own in maps.values()):
        raise ValueError(
            f"The effects {quoted(maps)} belong to different groups, but only one grouping factor can have random "
            "effects. Give the others priors with no unknown spread."
        )
    sites = {effect.spread: effect.site for effect in effects}
    for effect in effects:
        if len(sites) < len(effects) or (effect.centred and examiner.children(effect.spread) != {effect.site}):
            raise ValueError(
                f"Site {effect.spread!r} is the spread of {effect.site!r} and acts elsewhere too. Split it."
            )
    rewritten = Examiner(replace(examiner.program, model=_Rewritten(examiner.program.model, tuple(effects))))
    own = [sites.get(name, name) for name in named or latent if name not in maps]
    own += [name for name in maps if name not in own]
    return Indexed(rewritten, own, {site: spread for spread, site in sites.items()}, plates.pop(), groups.clamp(min=0))


def _centred(examiner: Examiner, name: str, parents: list[str]) -> _Effect | None:
    """The effect, if it is normal and its scale is one of its `parents`."""
    laws = [unwrapped(run[name].distribution) for run in examiner.traces]
    for spread in _spans(examiner, name, parents) if type(laws[0]) is dist.Normal else ():
        values = [run[spread].value for run in examiner.traces]
        if all(agree(law.scale, value.expand(law.scale.shape), 0.0) for law, value in zip(laws, values, strict=True)):
            return _Effect(name, spread, torch.stack(values).median(0).values, True)
    return None


def _standard(examiner: Examiner, name: str, shared: list[str]) -> _Effect | None:
    """The effect, if it is standard normal and the model uses only its product with one of the `shared` sites."""
    laws = [unwrapped(run[name].distribution) for run in examiner.traces]
    if not all(type(law) is dist.Normal and not law.loc.any() and (law.scale == 1).all() for law in laws):
        return None
    values, before = examiner.values(0), examiner.own_signatures[0]
    for spread in _spans(examiner, name, shared):
        draws = torch.stack([run[spread].value for run in examiner.traces])
        after = examiner.signatures(
            {**values, spread: torch.ones_like(values[spread]), name: values[name] * values[spread]}
        )
        same = all(agree(before[site], after[site]) for site in values if site not in (name, spread))
        if same and (draws > 0).all() and examiner.children(spread):
            return _Effect(name, spread, draws.median(0).values, False)
    return None


def _spans(examiner: Examiner, name: str, sites: list[str]) -> list[str]:
    """Those of the `sites` that have one value for each of a group's effects."""
    trace = examiner.traces[0]
    return [site for site in sites if trace[site].value.shape == trace[name].distribution.event_shape]


def _groups(examiner: Examiner, name: str, rows: Any) -> Tensor | None:
    """The one element of the site that each row depends on, or -1; None if a row depends on several.

    Each bit of the elements' numbers is read from the rows that change when the elements with that bit do.
    """
    trace, values, before = examiner.traces[0], examiner.values(0), examiner.own_signatures[0]
    frame, other = trace[name].plates[0], examiner.values(1)[name]
    axis, numbers = plate_axis(name, trace[name], frame), torch.arange(frame.size, device=other.device)
    sites = {site: plate_axis(site, trace[site], rows) for site in trace if is_in(trace[site], rows)}

    def changed(chosen: Tensor) -> Tensor:
        after = examiner.signatures(
            {**values, name: values[name].index_copy(axis, chosen, other.index_select(axis, chosen))}
        )
        same = (
            before[site].isclose(after[site], 0, 0, True).movedim(at, 0).flatten(1).all(1) for site, at in sites.items()
        )
        return ~torch.stack(list(same)).all(0).cpu()

    groups, reached = torch.zeros(rows.size, dtype=torch.long, device="cpu"), changed(numbers)
    for bit in range(math.ceil(math.log2(frame.size))):
        ones, zeros = (changed(numbers[(numbers >> bit) % 2 == side]) for side in (1, 0))
        if (ones & zeros).any():
            return None
        groups += ones.long() << bit
    return groups.where(reached, -1) if reached.any() else None


@dataclass(frozen=True)
class _Rewritten:
    """The `model`, with one deviation in place of each of the `effects`."""

    model: Callable[..., Any]
    effects: tuple[_Effect, ...]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        laws = {one.site: dist.Normal(0 * one.typical, REACH * one.typical).to_event() for one in self.effects}
        with _Deviating(self.effects, {site: pyro.sample(site, law) for site, law in laws.items()}):
            return self.model(*args, **kwargs)


class _Deviating(Messenger):
    """Gives the effects and their spreads values, and hides them from the handlers outside."""

    def __init__(self, effects: tuple[_Effect, ...], deviations: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.effects, self.deviations = effects, deviations

    def _pyro_sample(self, msg: Any) -> None:
        for effect in self.effects:
            if msg["name"] == effect.spread:
                msg.update(value=torch.ones_like(effect.typical), done=True, stop=True)
            elif msg["name"] == effect.site:
                msg.update(value=msg["fn"].mean + self.deviations[effect.site], done=True, stop=True)
