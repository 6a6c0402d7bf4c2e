"""Whether Markov chains agree, and how many independent draws they are worth.

These are the rank-normalized diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
Each chain is cut in two, so that a drift shows as a disagreement. The draws are replaced by the
normal scores of their ranks, so that nothing depends on a parameter's scale or on its tails.

    rhat        sqrt(variance of all draws / mean variance within a chain), for the scores of the
                draws and for those of their distances from the median, whichever is larger
    bulk_ess    the number of draws over the integrated autocorrelation time of the scores
    tail_ess    the same for the events that a draw lies below the 5% or the 95% quantile

Each takes draws of shape (chains, draws), and is NaN if they are too few or all equal.
"""

import math

import numpy as np

from pdeflow.results.named import Numbers

# Half a chain needs a few draws to have an autocorrelation at all.
_MIN_DRAWS = 8
_TAIL_QUANTILES = (0.05, 0.95)


def rhat(draws: Numbers) -> float:
    """The potential scale reduction, which is near 1 for chains that agree."""
    if not _can_be_judged(draws):
        return math.nan
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves))
    return float(np.fmax(_scale_reduction(_scores(halves)), _scale_reduction(_scores(distances))))


def bulk_ess(draws: Numbers) -> float:
    """The effective number of draws for the centre of the distribution."""
    return _effective_size(_scores(_halves(draws))) if _can_be_judged(draws) else math.nan


def tail_ess(draws: Numbers) -> float:
    """The effective number of draws for the ends of an interval."""
    if not _can_be_judged(draws):
        return math.nan
    ends = np.quantile(draws, _TAIL_QUANTILES)
    return float(np.min([_effective_size(_halves(1.0 * (draws <= end))) for end in ends]))


def _can_be_judged(draws: Numbers) -> bool:
    return draws.size > 0 and draws.shape[1] >= _MIN_DRAWS and bool(draws.max() > draws.min())


def _halves(draws: Numbers) -> Numbers:
    half = draws.shape[1] // 2
    return np.vstack((draws[:, :half], draws[:, -half:]))


def _scores(draws: Numbers) -> Numbers:
    """Blom's normal scores of the ranks among all chains. Equal draws share their rank."""
    import scipy.special  # which opening a fit does not need

    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[places].reshape(draws.shape)
    return np.asarray(scipy.special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4)))


def _variances(chains: Numbers) -> tuple[float, float]:
    """The mean variance within a chain, and the estimate of the variance from all chains."""
    count = chains.shape[1]
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (count - 1) / count + float(chains.mean(axis=1).var(ddof=1))


def _scale_reduction(chains: Numbers) -> float:
    within, pooled = _variances(chains)
    if within == 0:
        return math.inf if pooled else math.nan
    return math.sqrt(pooled / within)


def _effective_size(chains: Numbers) -> float:
    """The size over the autocorrelation time, whose sum is cut off by the rule of Geyer (1992)."""
    count = chains.shape[1]
    within, pooled = _variances(chains)
    if pooled == 0:
        return math.nan
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * count)
    autocovariance = np.fft.irfft(np.abs(spectra) ** 2)[:, :count].mean(axis=0) / count
    correlations = 1 - (within - autocovariance) / pooled
    correlations[0] = 1.0

    # The sums of neighbouring lags of a reversible chain are positive and falling, so the first
    # one that is negative is noise, as are all after it.
    pairs = correlations[: count - count % 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(pairs < 0)) if np.any(pairs < 0) else len(pairs) - 1
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0.0)
    # Antithetic chains beat independent draws, but an estimate of that is noisy, and is limited.
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
