"""From a score to an estimate: pilot, rounds, centring, roots, covariances and the bootstrap."""
