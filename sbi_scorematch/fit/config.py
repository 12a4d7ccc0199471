"""How `fit` spends its simulations."""

from __future__ import annotations

from dataclasses import dataclass, field

from sbi_scorematch._checks import check_choice, check_count, check_range
from sbi_scorematch._limits import check_limit
from sbi_scorematch.fit.roots import SOLVERS
from sbi_scorematch.score_network.config import TrainingConfig

__all__ = ["FitConfig"]

DEFAULT_VALUES = 20_000_000


@dataclass(frozen=True)
class FitConfig:
    """The settings of `fit`. The defaults serve every model.

    Attributes:
        pilot_share: The share of the search's first two rounds. A hard model, a small budget or a prior that is
            far too wide raise it up to about a half. With 0, the paper's first round draws from the prior.
        early_share: The share of each of the paper's rounds but the last. Those only place the next proposal.
        centring_share: The share kept for fitting and centring the score at the root. The last round takes what
            the network can use of the rest, and centring gets that remainder too. With 0, as in the paper, the
            estimate is the root of the debiased network, and the intervals leave the simulation error out.
        grouped_share: The share of each round's rows that form the paper's second table.
        group_size: The rows that share a parameter in that table.
        training: How the paper's network is trained. If it is given, that network joins the features.
        solver: `"newton"`, `"quasi_newton"` or `"gradient"`.
        num_bootstrap: The number of bootstrap replicates.
        quasi_random: Whether the simulations at a root may use Sobol points as their noise, if the simulator is
            vectorised torch code with at most 8 random numbers a row. Each keeps its distribution, and the estimate
            comes closer to the exact MLE.
    """

    pilot_share: float = 0.06
    early_share: float = 0.06
    centring_share: float = 0.5
    grouped_share: float = 0.0
    group_size: int = 16
    training: TrainingConfig = field(default_factory=TrainingConfig)
    solver: str = "newton"
    num_bootstrap: int = 1000
    quasi_random: bool = True

    def __post_init__(self) -> None:
        for name in ("pilot_share", "centring_share", "grouped_share"):
            check_range(name, getattr(self, name), below=1, zero=True)
        check_range("early_share", self.early_share, below=1)
        if self.pilot_share + self.early_share + self.centring_share > 0.9:
            raise ValueError("pilot_share, early_share and centring_share must leave a tenth for the last round.")
        check_count("group_size", self.group_size, least=2)
        check_count("num_bootstrap", self.num_bootstrap, least=50)
        check_limit("replicates", self.num_bootstrap, "num_bootstrap")
        check_choice("solver", self.solver, SOLVERS)
        if not isinstance(self.training, TrainingConfig):
            raise TypeError(f"training must be a TrainingConfig, got {type(self.training).__name__}.")

    def paper_rounds(self, num_rounds: int | None, own_network: bool, structure: str | None = None) -> int:
        """The rounds in which the paper's network is trained: none, unless it is needed or was asked for.

        The built-in one would read a series or a set as unrelated columns, so asking does not suffice there.
        """
        is_needed = own_network or not (self.pilot_share and self.centring_share)
        is_asked_for = bool(num_rounds) or self.training != TrainingConfig() or self.grouped_share > 0
        return (num_rounds or 1) if is_needed or (is_asked_for and not structure) else 0

    def budget(self, num_observations: int, num_parameters: int, values: int = 1) -> int:
        """The default number of simulations: centring needs them in proportion to n, and training to d.

        A simulation of many `values`, such as a long series, says more and costs more, so fewer are made.
        """
        wanted = min(max(1000 * num_observations, 125_000 * num_parameters, 250_000), 1_000_000)
        return min(wanted, max(DEFAULT_VALUES // values, 200 * num_observations, 1000 * num_parameters, 4000))
