"""The whole sampler on a distribution that has nothing to do with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_spfa._bayes import diagnostics
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._bayes.sampling import Settings, run_chains
from bayes_spfa._bayes.target import Target
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor

SHAPES, ORIGIN = np.array([1.5, 3.0, 8.0, 20.0]), np.array([50.0, -3.0, 0.0, 700.0])
MIXING = np.array([[10, 0, 0, 0], [0.09, 0.05, 0, 0], [-1, 2, 1, 0], [20, 10, -30, 40]])


@dataclass(frozen=True)
class MixedGammas(Target):
    """ORIGIN + MIXING · u, where each u is the log of a gamma variable: skewed, correlated, and on unlike scales."""

    def density(self):
        unmixing = np.linalg.inv(MIXING)

        def log_density(position):
            logs = unmixing @ (position - ORIGIN)
            return SHAPES @ logs - np.exp(logs).sum(), (SHAPES - np.exp(logs)) @ unmixing

        return log_density

    def curvature(self, free):
        """It knows the scales to within a factor of 10, and none of the correlations."""
        return [np.array([0.01, 100, 1, 0.01]).reshape(4, 1, 1)]


def sampled(settings, workers=1, checkpoint=None):
    with Executor(workers) as executor:
        return run_chains(MixedGammas(), [ORIGIN], settings, executor, checkpoint)


def test_means_and_covariances_are_right():
    """One of the 14 comparisons passes 4 Monte Carlo errors once in 1,100 runs."""
    chains = sampled(Settings(chains=4, draws=None, tune=100, target_accept=None, seed=0))
    assert diagnostics.problems(chains.summary) == []
    covariance = (MIXING * special.polygamma(1, SHAPES)) @ MIXING.T
    sds, (rows, columns) = np.sqrt(covariance.diagonal()), np.triu_indices(4)
    standard = (chains.values - ORIGIN - MIXING @ special.digamma(SHAPES)) / sds
    products = standard[..., rows] * standard[..., columns] - (covariance / np.outer(sds, sds))[rows, columns]
    gaps = np.dstack([standard, products]).transpose(2, 0, 1)
    errors = quiet_import("arviz_stats.base").array_stats.mcse(gaps, chain_axis=1, draw_axis=2, method="mean")
    assert errors.max() < 0.07
    assert (np.abs(gaps.mean(axis=(1, 2))) < 4 * errors).all()


def test_workers_and_checkpoints_give_the_same_draws(tmp_path):
    settings, checkpoint = Settings(2, 20, 20, None, 1), Checkpoint(tmp_path, "gammas")
    expected = sampled(settings).values
    np.testing.assert_array_equal(sampled(settings, 2, checkpoint).values, expected)
    files = sorted(tmp_path.iterdir())
    assert len(files) == 6  # each chain's two warm-ups and one round
    files[0].unlink()
    np.testing.assert_array_equal(sampled(settings, 1, checkpoint).values, expected)
