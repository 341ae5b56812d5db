"""Error against latency, a point for each workload and estimator."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from accuracy import ESTIMATORS, Result


def draw(results: Sequence[Result], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log")
    for estimator, marker in zip(ESTIMATORS, "os^x", strict=True):
        own = [r for r in results if r.estimator == estimator and any(r.workload.truths)]
        times, errors = [r.microseconds for r in own], [r.score.q_errors[1] for r in own]
        if own:
            axes.scatter(times, errors, marker=marker, label=estimator, alpha=0.8)
    axes.set_xlabel("Mean planning time, or for the sample the time to count it (µs)")
    axes.set_ylabel("q-error, 95th percentile")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110, metadata={"Software": None})
