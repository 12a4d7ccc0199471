"""sbi's neural posterior estimation of one image, with its convolutional embedding."""

from __future__ import annotations

from unittest.mock import Mock

from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import CNNEmbedding
from sbi.utils import BoxUniform
from torch import Tensor

from sbi_scorematch.baselines import Problem

FIRST_SHARE, DRAWS = 0.4, 5000
PATIENCE, MAX_EPOCHS = 10, 60


def posterior_draws(problem: Problem, x: Tensor) -> Tensor:
    """Two rounds for the image x `(1, H, W)`. The second's prior is the box around the first's draws.

    Both priors are flat, so the posterior's mean is near the MLE.
    """
    low, high, first = problem.domain.lower.float(), problem.domain.upper.float(), int(FIRST_SHARE * problem.budget)
    for count in first, problem.budget - first:
        prior = BoxUniform(low, high)
        theta = prior.sample((count,))
        network = posterior_nn("maf", z_score_x="structured", embedding_net=CNNEmbedding(x.shape[1:]))
        trainer = NPE(prior, network, tracker=Mock(), show_progress_bars=False)  # sbi's own tracker writes files.
        trainer.append_simulations(theta, problem.simulate(theta).reshape(count, *x.shape[1:]))
        trainer.train(stop_after_epochs=PATIENCE, max_num_epochs=MAX_EPOCHS)
        draws = trainer.build_posterior().sample((DRAWS,), x=x.float(), show_progress_bars=False)
        low, high = draws.amin(0), draws.amax(0)
    return draws.double()
