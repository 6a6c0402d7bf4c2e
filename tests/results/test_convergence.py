"""R-hat and the effective sizes, against ArviZ and against an autoregression's closed form."""

import numpy as np
import pytest
import scipy.signal

from pdeflow.results import convergence


def autoregression(correlation, chains=4, draws=1001):
    noise = np.random.default_rng(0).standard_normal((chains, draws))
    return scipy.signal.lfilter([1], [1, -correlation], noise)


@pytest.mark.parametrize(
    "draws",
    [
        autoregression(0.0),
        autoregression(0.9),
        autoregression(-0.4),
        np.exp(3 * autoregression(0.5)),
        autoregression(0.5).round(),
        autoregression(0.5) + np.arange(4)[:, None],
        autoregression(0.5) * (1 + np.arange(4)[:, None]),
    ],
)
def test_the_diagnostics_are_those_of_arviz(draws):
    arviz = pytest.importorskip("arviz")
    assert convergence.rhat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-4)
    assert convergence.bulk_ess(draws) == pytest.approx(arviz.ess(draws), rel=0.01)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert convergence.tail_ess(draws) == pytest.approx(tail, rel=0.01)


def test_the_effective_size_of_an_autoregression():
    draws = autoregression(0.6, draws=20_000)
    assert convergence.bulk_ess(draws) == pytest.approx(draws.size * 0.4 / 1.6, rel=0.05)


def test_chains_that_stand_still_never_pass():
    assert np.isnan(convergence.bulk_ess(np.ones((2, 50))))
    assert convergence.rhat(np.arange(2.0)[:, None] + np.zeros(50)) > 10
