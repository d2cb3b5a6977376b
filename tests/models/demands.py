"""Asking a model for traffic, and judging it with a wavelet estimator apart from the product's."""

import numpy as np
import pywt

from ssstream.core.sizes import SizeMix
from ssstream.models.base import Demand
from ssstream.models.registry import MODEL_NAMES, find_model

SECOND = 10**9
MS = 10**6
SIZES = SizeMix.parse("64-1518")
FIXED = [name for name in MODEL_NAMES if find_model(name).fixed_length]
SEQUENTIAL = [name for name in MODEL_NAMES if name not in FIXED]


def demand_of(rate_bps=10e6, hurst=0.8, sizes=SIZES, **others):
    return Demand(rate_bps, hurst, sizes, 1e9, **others)


def start(name, settings=None, seed=1, **demand):
    return find_model(name).source(demand_of(**demand), settings or {}, np.random.default_rng(seed))


def pywt_hurst(values, first, last):
    details = pywt.wavedec(values, "db3", mode="zero", level=last)[:0:-1]
    inner = [details[octave - 1][4:-4] for octave in range(first, last + 1)]
    counts = np.array([len(part) for part in inner])
    heights = np.log2([np.mean(part**2) for part in inner]) + 1 / (counts * np.log(2))
    return (np.polyfit(np.arange(len(inner)), heights, 1, w=np.sqrt(counts))[0] + 1) / 2


def covariances(values, lags, mean=0.0):
    centred = values - mean
    return np.array([centred[lag:] @ centred[: len(values) - lag] / len(values) for lag in lags])


def textbook_fgn_correlation(hurst, lags):
    lags = np.asarray(lags, float)
    return (abs(lags + 1) ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
