"""One epidemic curve, against a particle filter."""

import numpy as np
from models import box, rng
from scipy import special, stats

from sbi_scorematch import StructuredScoreInference

# Influenza in an English boarding school (British Medical Journal, 1978), as in the R package pomp.
CASES = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])


def next_day(healthy, ill, r0, recovery, rng):
    for _ in range(6):
        new = rng.binomial(healthy, -np.expm1(-r0 * recovery * ill / 763 / 6))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, -np.expm1(-recovery / 6))
    return healthy, ill


def outbreak(theta, rng):
    healthy, ill, seen = np.full(len(theta), 762), np.ones(len(theta), int), []
    for _ in CASES:
        healthy, ill = next_day(healthy, ill, *np.asarray(theta, float).T, rng)
        seen.append(rng.negative_binomial(20, 20 / (20 + ill + 1e-6)))
    return np.column_stack(seen)


def log_likelihood(r0, recovery, particles=4000):
    healthy, ill, total, random = np.full(particles, 762), np.ones(particles, int), 0, rng()
    for count in CASES:
        healthy, ill = next_day(healthy, ill, r0, recovery, random)
        logs = stats.nbinom.logpmf(count, 20, 20 / (20 + ill + 1e-6))
        kept = random.choice(particles, particles, p=special.softmax(logs))
        healthy, ill, total = healthy[kept], ill[kept], total + special.logsumexp(logs, b=1 / particles)
    return total


def test_the_score_interval_of_an_outbreak_ends_where_the_likelihood_has_fallen():
    inference = StructuredScoreInference(box([1, 0.1], [12, 1.5]), simulator=outbreak, show_progress_bars=False)
    result = inference.fit(CASES, seed=0, num_simulations=20_000)
    places = [float(result.theta[0]), *result.confidence_intervals(method="score")[0].tolist()]
    top, *ends = (max(log_likelihood(r0, recovery) for recovery in np.arange(0.46, 0.62, 0.03)) for r0 in places)
    assert all(0.5 < top - end < 5 for end in ends), (places, top, ends)  # At the ends of an exact interval, 1.9.
