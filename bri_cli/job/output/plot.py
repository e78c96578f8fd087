"""Pictures as outputs."""

import os
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.source import Source
from bri_cli.job.report import Report
from bri_cli.matrices.matrix import Matrix
from bri_cli.options import Path
from bri_cli.runtime.store.receipts import Staged
from bri_cli.system import heap
from bri_cli.units import MIB

_DOTS = 20_000  # at most, in a scatter plot
_CELLS = 200  # a side of a map, at most


def require_plottable(plot: Path, inputs: Sequence[str], *, force: bool) -> None:
    if find_spec("matplotlib") is None:
        raise missing_extra("--plot", "plot")
    path = os.fspath(plot)
    if not path.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot {path} has no known extension; use .png, .svg or .pdf.")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise InputError(f"the folder of --plot {path} does not exist; create it first.")
    if os.path.exists(path) and not force:
        raise InputError(f"{path} already exists; add --force to replace it.")
    if os.path.exists(path) and any(os.path.exists(source) and os.path.samefile(path, source) for source in inputs):
        raise InputError(f"--plot {path} would replace the input; choose another name.")


def draw_matrix(path: Path, means: Array, matrix: Source) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import SymLogNorm
    from matplotlib.figure import Figure

    sizes = np.abs(means[np.isfinite(means) & (means != 0)])
    most, usual = (float(sizes.max()), float(np.median(sizes))) if len(sizes) else (1.0, 1.0)
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    height, width = matrix.shape
    image = axes.imshow(
        means,
        cmap=colormaps["RdBu_r"].with_extremes(bad="black"),
        norm=SymLogNorm(max(usual, most * 1e-8), vmin=-most, vmax=most),  # or the diagonal would hide the rest
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        interpolation="nearest",
        aspect="auto",
    )
    axes.set_title(f"{os.path.basename(str(matrix.name))}, {height:,}×{width:,}", parse_math=False)
    figure.colorbar(image, label=f"mean {'magnitude' if matrix.dtype.kind == 'c' else 'entry'}; black is missing")
    figure.savefig(path)


def draw_memory(path: str, samples: list[tuple[float, float]], report: Report) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot([when - samples[0][1] for _, when in samples], [rss for rss, _ in samples], label="RSS, sampled")
    axes.axhline(report.peak_rss_bytes / MIB, color="grey", linestyle=":", label="peak RSS")
    axes.axhline(report.memory_bound_bytes / MIB, color="red", linestyle="--", label="bound")
    title = f"bri invert: m = {report.m:,}, k = {report.k}, {report.method}"
    axes.set(xlabel="seconds", ylabel="MiB", ylim=(0, None), title=title)
    axes.legend(loc="lower right")
    figure.savefig(path)


class Map:
    """The mean prediction and standard error in each cell of a plane, so that any number of points can be drawn."""

    means: Array | None = None

    def __init__(self, names: list[str]) -> None:
        """`names` are those of the two coordinates."""
        self.names = names

    def _cells(self, points: Matrix) -> Array:
        """How many along each axis: as many as a regular grid has points, or they would show as stripes."""
        count = points.shape[0]
        distinct = [_CELLS, _CELLS]
        if count <= _CELLS**2:
            distinct = [len(np.unique(axis)) for axis in points.window(slice(0, count), slice(0, 2)).T]
        if distinct[0] * distinct[1] <= 2 * count:
            return np.array(distinct)
        return np.full(2, min(_CELLS, max(8, int(count**0.5))))

    def gather(self, points: Matrix, values: Staged) -> None:
        ends = np.array([[x.min(axis=0), x.max(axis=0)] for _, x in points.slabs(np.dtype(float))])
        low = ends[:, 0].min(axis=0)
        high = ends[:, 1].max(axis=0)
        size = np.where(high > low, high - low, 1)
        cells = self._cells(points)

        counts, predictions, errors = np.zeros((3, *cells))
        for rows, x in points.slabs(np.dtype(float)):
            found = np.empty((len(x), values.shape[1]))
            values.read(rows.start, 0, found)
            known = np.isfinite(found[:, 0])
            cell = tuple(np.rint((x[known] - low) / size * (cells - 1)).astype(int).T)
            np.add.at(counts, cell, 1)
            np.add.at(predictions, cell, found[known, 0])
            np.add.at(errors, cell, np.sqrt(np.abs(found[known, 2])))

        self.means = np.array([predictions, errors]) / counts
        margin = size / np.maximum(1, cells - 1) / 2
        self.extent = low[0] - margin[0], high[0] + margin[0], low[1] - margin[1], high[1] + margin[1]

    def draw(self, path: Path) -> None:
        if self.means is None:
            raise InputError(
                "the predictions were finished by an earlier run, without the plot; run again with --force."
            )
        heap.trim()
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 4.5), layout="constrained")
        for axes, means, title, colours in zip(
            figure.subplots(1, 2), self.means, ("prediction", "standard error"), ("viridis", "magma")
        ):
            figure.colorbar(axes.imshow(means.T, colours, origin="lower", extent=self.extent, interpolation="nearest"))
            axes.set_title(title)
            axes.set_xlabel(self.names[0], parse_math=False)
            axes.set_ylabel(self.names[1], parse_math=False)
        figure.savefig(path)


def draw_held_out(path: Path, observed: Array, predicted: Array) -> None:
    heap.trim()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    axes = figure.subplots()
    shown = slice(None, None, 1 + len(observed) // _DOTS)
    axes.plot(predicted[shown], observed[shown], ".", alpha=0.5)
    middle = float(observed.mean())
    axes.axline((middle, middle), slope=1, color="grey", linewidth=1)
    axes.set(xlabel="held-out prediction", ylabel="observed")
    figure.savefig(path)
