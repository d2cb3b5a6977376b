"""The figures that H is read from. Each overlays every subject that has an estimate."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssstream.core.batch import Floats
from ssstream.estimators.graphical import SlopeFit
from ssstream.estimators.spectral import autocorrelation
from ssstream.estimators.survey import Survey
from ssstream.reports.style import (
    FULL_WIDTH_INCHES,
    GUIDE,
    Plot,
    in_seconds,
    legend,
    new_axes,
    plain,
    scale_axis,
    slot_width,
    styled,
)
from ssstream.reports.subject import Subject

_NO_MEMORY = "H = 0.5"
# Regression on the logarithm of exponential powers lies below their mean by this factor.
_LOG_MEAN_FACTOR = float(np.exp(np.euler_gamma))


def all_figures(subjects: Sequence[Subject]) -> list[Plot]:
    if not any(subject.survey for subject in subjects):
        return []
    figures = (logscale, variance_time, rescaled_range, periodogram, correlation)
    return [draw(subjects) for draw in figures]


def _surveyed(subjects: Sequence[Subject]) -> Iterator[tuple[Subject, Survey, str, str]]:
    for subject, colour, marker in styled(subjects):
        if subject.survey:
            yield subject, subject.survey, colour, marker


def _label(subject: Subject, subjects: Sequence[Subject], hurst: str) -> str:
    return f"{plain(subject.name)}, H = {hurst}" if len(subjects) > 1 else f"H = {hurst}"


def _guide(axes: Axes, x: Floats, start: float, slope: float) -> None:
    axes.plot(x[[0, -1]], start * (x[[0, -1]] / x[0]) ** slope, label=_NO_MEMORY, **GUIDE)


def logscale(subjects: Sequence[Subject], *, wide: bool = True) -> Plot:
    figure, axes = new_axes()
    if wide:
        figure.set_size_inches(FULL_WIDTH_INCHES, 3.6)
    for subject, found, colour, marker in _surveyed(subjects):
        diagram, line = found.diagram, found.line
        octaves = np.arange(1, diagram.last_octave + 1)
        scales = slot_width(subject, subjects) * 2.0**octaves
        used = (octaves >= line.octaves[0]) & (octaves <= line.octaves[1])
        level = np.log2(subject.values.var())
        heights = diagram.log_energies - level
        axes.errorbar(
            scales, heights, diagram.margins(), fmt="none", color=colour, lw=0.8, capsize=2
        )
        axes.plot(scales[~used], heights[~used], marker, color=colour, markerfacecolor="white")
        axes.plot(scales[used], heights[used], marker, color=colour)
        label = _label(subject, subjects, f"{line.hurst:.3f} ± {line.margin:.3f}")
        fitted = line.log_energies(octaves[used]) - level
        axes.plot(scales[used], fitted, color=colour, label=label)
        if len(subjects) == 1:
            axes.axvspan(*scales[used][[0, -1]], color=colour, alpha=0.06, linewidth=0)
    axes.axhline(0, label=_NO_MEMORY, **GUIDE)
    axes.set(xscale="log", ylabel="log₂ (wavelet energy / variance)")
    scale_axis(axes.xaxis, "time scale", subjects)
    legend(axes, "upper left")
    caption = (
        "Energy of the Daubechies-3 coefficients by octave, with 95 % intervals. The weighted line "
        "through the filled points has slope 2H − 1; open points lie outside the band."
    )
    return Plot("logscale", "Logscale diagram", caption, figure)


def _slope_figure(
    subjects: Sequence[Subject],
    fit_of: Callable[[Survey], SlopeFit | None],
    memoryless_slope: float,
    *,
    relative: bool,
) -> tuple[Figure, Axes]:
    figure, axes = new_axes()
    first = None
    for subject, found, colour, marker in _surveyed(subjects):
        if fit := fit_of(found):
            scales = fit.x * found.block * slot_width(subject, subjects)
            level = subject.values.var() * found.block**2 if relative else 1.0
            axes.plot(scales, fit.y / level, marker, color=colour)
            label = _label(subject, subjects, f"{fit.hurst:.3f}")
            axes.plot(scales, fit.line(fit.x) / level, color=colour, label=label)
            first = first or (scales, fit.y[0] / level)
    if first:
        _guide(axes, *first, memoryless_slope)
        axes.set(xscale="log", yscale="log")
        scale_axis(axes.xaxis, "block length", subjects)
        legend(axes, "lower left" if relative else "upper left")
    return figure, axes


def variance_time(subjects: Sequence[Subject]) -> Plot:
    figure, axes = _slope_figure(subjects, lambda found: found.variance_time, -1.0, relative=True)
    axes.set_ylabel("variance of block means / variance")
    caption = "The variance of block means falls with slope 2H − 2."
    return Plot("variance-time", "Variance-time plot", caption, figure)


def rescaled_range(subjects: Sequence[Subject]) -> Plot:
    figure, axes = _slope_figure(subjects, lambda found: found.rs, 0.5, relative=False)
    axes.set_ylabel("mean R/S")
    caption = "The range of a block's cumulative deviations, over its standard deviation: slope H."
    return Plot("rescaled-range", "Rescaled range", caption, figure)


def periodogram(subjects: Sequence[Subject]) -> Plot:
    figure, axes = new_axes()
    for subject, found, colour, _ in _surveyed(subjects):
        width, level = slot_width(subject, subjects), subject.values.var()
        pooled, _sizes = found.periodogram.pooled(1.04)
        axes.plot(
            pooled.frequencies / width, pooled.powers / level, ".", color=colour, ms=3, alpha=0.5
        )
        if fit := found.near_origin:
            ends = fit.x[[0, -1]]
            powers = fit.line(ends) * _LOG_MEAN_FACTOR / found.block / level
            label = _label(subject, subjects, f"{fit.hurst:.3f}")
            axes.plot(ends / found.block / width, powers, color=colour, label=label)
    axes.axhline(1, label=_NO_MEMORY, **GUIDE)
    unit = "Hz" if in_seconds(subjects) else "cycles per slot"
    axes.set(xscale="log", yscale="log", xlabel=f"frequency ({unit})", ylabel="power / variance")
    legend(axes, "upper right")
    caption = "Power averaged over bands of 4 %. Near the origin it falls with slope 1 − 2H."
    return Plot("periodogram", "Periodogram", caption, figure)


def correlation(subjects: Sequence[Subject]) -> Plot:
    figure, axes = new_axes()
    span = min(len(one.values) * slot_width(one, subjects) for one, *_ in _surveyed(subjects))
    for subject, _, colour, _ in _surveyed(subjects):
        longest = max(int(span / slot_width(subject, subjects)) // 8, 8)
        lags = np.unique(np.geomspace(1, longest, 500).round().astype(np.int64))
        values = autocorrelation(subject.values, longest)[lags]
        axes.plot(
            lags * slot_width(subject, subjects),
            values,
            color=colour,
            lw=1,
            label=plain(subject.name),
        )
    axes.axhline(0, label="no memory", **GUIDE)
    axes.set(xscale="log", ylabel="autocorrelation")
    scale_axis(axes.xaxis, "lag", subjects)
    legend(axes, "upper right")
    caption = (
        "With long-range dependence it decays as a power of the lag, 2H − 2, not exponentially."
    )
    return Plot("autocorrelation", "Autocorrelation", caption, figure)
