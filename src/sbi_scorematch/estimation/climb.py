"""Check a round's root against fresh simulations, and climb from it if it is false.

Where the information is far below the proposal's average, debiasing errs by as much as the score itself, and
makes roots of its own. A score centred by simulating at the point has none of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sbi_scorematch._common import covariance_of, quadratic_form
from sbi_scorematch.estimation.equation import regularised
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.roots import scoring_step
from sbi_scorematch.simulation.store import BudgetedSimulator

__all__ = ["Climber", "Summit"]

MAX_STEPS, RIVAL_STEPS = 8, 3
STRIDE = 1.0  # The longest step, in proposal deviations.
NEAR_ENOUGH = 0.1  # In deviations of one observation's estimate. The next proposal or design is wider.
REFERENCE_ROWS = 200  # What the held-out rows' information is worth beside that of fresh ones.
MIN_ROWS = 100


class Summit(NamedTuple):
    """The best root `(d,)`, one observation's information there `(d, d)`, and other roots that fit as well."""

    theta: Tensor
    information: Tensor
    rivals: list[Tensor]


class _Foothold(NamedTuple):
    """A point, with what simulating there showed.

    Attributes:
        theta: `(d,)`.
        simulated: The encoded simulations.
        information: The covariance of one observation's score, `(d, d)`.
        score: The data's mean score less the simulations', `(d,)`.
        step: Of Fisher scoring, within the prior's support, `(d,)`.
    """

    theta: Tensor
    simulated: Tensor
    information: Tensor
    score: Tensor
    step: Tensor

    @property
    def gap(self) -> float:
        """The squared length of the step, in deviations of one observation's estimate."""
        return float(quadratic_form(self.step, self.information))


@dataclass(frozen=True)
class Climber:
    """Fisher scoring of the data `encoded` `(n, ...)`, which spends `rows` simulations a step."""

    reference: Reference
    encoded: Tensor
    simulate: BudgetedSimulator
    rows: int

    def summit(self, root: Tensor, rivals: list[Tensor]) -> Summit:
        """Climb from the `root` `(d,)` and its `rivals`. With too few simulations for that, they all stand."""
        best = self._climb(root, MAX_STEPS)
        if best is None:
            return Summit(root, self.reference.information(root), rivals)
        tops = [best]
        for rival in rivals:
            top = self._climb(rival, RIVAL_STEPS)
            if top is not None and top.gap < self._tolerance and all(self._apart(top, other) for other in tops):
                tops.append(top)
        if len(tops) == 1:
            return Summit(self._polished(best), best.information, [])
        # Where the network is poor, even the centred score has false roots. Another root's score exposes them.
        misfits = [max(self._compared(other.theta, top.simulated).gap for other in tops) for top in tops]
        slack = 2 * self._tolerance + 2 * (len(root) + 2) / len(self.encoded)
        best, *others = (top for top, misfit in zip(tops, misfits, strict=True) if misfit <= 2 * min(misfits) + slack)
        return Summit(self._polished(best), best.information, [self._polished(other) for other in others])

    @property
    def _tolerance(self) -> float:
        """The gap that a root may show."""
        dim = self.reference.domain.dim
        return NEAR_ENOUGH**2 + (dim + 3 * (2 * dim) ** 0.5 + 2) / self.rows

    def _climb(self, theta: Tensor, max_steps: int) -> _Foothold | None:
        """Go uphill until a root is near, or until well outside the region that was trained on."""
        reference, here, stride = self.reference, self._examined(theta), STRIDE
        for _ in range(max_steps):
            if here is None or here.gap < self._tolerance or reference.excess(here.theta) > STRIDE / 2:
                break
            length = float((reference.network.whitener.inverse @ here.step).norm())
            step = here.step * min(stride / length, 1)
            there = self._examined(reference.domain.clamp(here.theta + step))
            if there is not None and (there.gap < here.gap or there.score @ step > 0):
                here = there
            else:
                stride = min(stride, length) / 2
        return here

    def _apart(self, first: _Foothold, second: _Foothold) -> bool:
        return bool(quadratic_form(first.theta - second.theta, second.information) > 2 * self._tolerance)

    def _polished(self, top: _Foothold) -> Tensor:
        """The point after as much of a last, short step as is not noise."""
        noise = len(top.theta) / len(top.simulated)
        share = 1 - noise / top.gap if noise < top.gap < self._tolerance else 0.0
        return self.reference.domain.clamp(top.theta + share * top.step)

    def _examined(self, theta: Tensor) -> _Foothold | None:
        """None if the budget or the simulator cannot give enough rows."""
        if not MIN_ROWS <= self.rows <= self.simulate.remaining // 20:
            return None
        table = self.simulate.evenly(theta[None], self.rows, self.rows)
        return self._compared(theta, self.reference.network.encode(table.x)) if len(table) > self.rows // 4 else None

    def _compared(self, theta: Tensor, simulated: Tensor) -> _Foothold:
        """Compare the data with the encoded rows `simulated`, by the score at `theta`."""
        network, domain, count = self.reference.network, self.reference.domain, len(simulated)
        scores = network.scores(theta, simulated)
        information = regularised(covariance_of(scores), domain.reach(theta)).lerp(
            self.reference.information(theta), REFERENCE_ROWS / (REFERENCE_ROWS + count)
        )
        score = network.moments(theta[None], self.encoded[None]).mean[0] - scores.mean(0)
        # Without the proposal's share, noise would decide the step along a flat direction.
        damping = network.whitener.inverse.T @ network.whitener.inverse * (4 / count)
        step = scoring_step(theta, score, information + damping, domain, count) - theta
        return _Foothold(theta, simulated, information, score, step)
