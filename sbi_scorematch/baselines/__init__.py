"""The estimators that structured score matching is compared with, behind one protocol.

`PaperNLE` and `SkilledNLE` are in `baselines.nle`, left out here because sbi is slow to import.
"""

from sbi_scorematch.baselines.exact import ExactMLE
from sbi_scorematch.baselines.ilsm import ILSM
from sbi_scorematch.baselines.protocol import Amortised, Baseline, Fit, Problem
from sbi_scorematch.baselines.synthetic_likelihood import SyntheticLikelihood

__all__ = ["ILSM", "Amortised", "Baseline", "ExactMLE", "Fit", "Problem", "SyntheticLikelihood"]
