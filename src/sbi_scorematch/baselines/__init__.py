"""The estimators that structured score matching is compared with, behind one protocol.

`PaperNLE` and `SkilledNLE` are in `baselines.nle`, left out here because sbi is slow to import.
"""

from .exact import ExactMLE
from .ilsm import ILSM
from .protocol import Amortised, Baseline, Fit, Problem
from .synthetic_likelihood import SyntheticLikelihood

__all__ = ["ILSM", "Amortised", "Baseline", "ExactMLE", "Fit", "Problem", "SyntheticLikelihood"]
