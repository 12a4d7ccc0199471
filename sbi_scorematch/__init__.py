"""Maximum-likelihood estimates and confidence intervals from a simulator, by structured score matching."""

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.comparison import compare
from sbi_scorematch.estimate import Estimate
from sbi_scorematch.estimator import ScoreEstimator
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.inference import StructuredScoreInference
from sbi_scorematch.score_network.config import NetworkConfig, TrainingConfig

__all__ = [
    "Estimate",
    "FitConfig",
    "NetworkConfig",
    "ScoreEstimator",
    "ScoreMatchWarning",
    "StructuredScoreInference",
    "TrainingConfig",
    "compare",
]
