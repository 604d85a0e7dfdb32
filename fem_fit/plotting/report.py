"""One page on how far to trust a fit."""

from base64 import b64encode
from dataclasses import dataclass
from html import escape
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import special

from fem_fit.io import Markers, Raster, ScoreCurve, replacing
from fem_fit.io.shapes import HeldOut
from fem_fit.plotting import maps
from fem_fit.plotting.figure import arrange, aspect, field_panels, save_figure

LISTED_OUTLIERS = 200
_STYLE = (
    "body{font:15px sans-serif;max-width:70em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "th,td{text-align:left;padding:.15em 1em .15em 0}"
)


@dataclass(frozen=True)
class Report:
    """The field with the data, the error map, the residuals and the held-out data."""

    summary: dict[str, str]
    raster: Raster
    shown: Markers  # with the field: in a series, the data of that one frame
    markers: Markers
    held_out: HeldOut | None
    curve: ScoreCurve
    outliers: pd.DataFrame | None

    def write(self, path: Path) -> None:
        """A PNG page, or an HTML file that needs no other."""
        own = [self._residual_map, self._histogram, *[self._scores] * bool(len(self.curve.scores))]
        own[2:2] = [self._predictions, self._coverage] * bool(self.held_out)
        own *= bool(len(self.markers.points))
        panels = [*field_panels(self.raster, self.shown), *own]
        if path.suffix.lower() == ".png":
            save_figure(arrange([*panels, self._text], aspect(self.raster)), path)
            return
        page = self._html(arrange(panels, aspect(self.raster)))
        with replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def _html(self, figure: Figure) -> str:
        picture = BytesIO()
        figure.savefig(picture, format="png", dpi=110, bbox_inches="tight")
        title = escape(f"Fit of {', '.join(self.raster.variables.components)}")
        rows = (
            f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in self.summary.items()
        )
        parts = [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
            f"<style>{_STYLE}</style><h1>{title}</h1><table>{''.join(rows)}</table>",
            '<img alt="The field, its standard deviation, the residuals and the selection curve" '
            f'src="data:image/png;base64,{b64encode(picture.getvalue()).decode()}">',
        ]
        if self.outliers is not None and len(self.outliers):
            shown = self.outliers.head(LISTED_OUTLIERS)
            parts.append(f"<h2>Suspected outliers ({len(shown)} of {len(self.outliers)})</h2>")
            parts.append(shown.reset_index(allow_duplicates=True).to_html(index=False, border=0))
        return "\n".join([*parts, "</html>"])

    def _residual_map(self, axes: Axes) -> None:
        markers = self.shown if len(self.shown.points) else self.markers
        points, residuals = markers.points, markers.residuals
        signed = residuals.shape[1] == 1
        values = residuals[:, 0] if signed else np.linalg.norm(residuals, axis=1)
        reach = float(np.quantile(np.abs(values), 0.95)) or 1.0
        dots = axes.scatter(
            points[:, 0],
            points[:, 1],
            c=values,
            s=np.clip(12_000 / len(points), 0.5, 30),
            cmap="coolwarm" if signed else "viridis",
            norm=Normalize(-reach if signed else 0, reach),
            linewidths=0,
        )
        maps.add_colour_bar(axes, dots, "data minus fit" if signed else "length of the residual")
        maps.frame(axes, self.raster)
        axes.set_title(self.raster.variables.time * (markers is self.shown))

    def _histogram(self, axes: Axes) -> None:
        counts, edges = self.markers.histogram
        axes.stairs(counts, edges, fill=True)
        axes.set_yscale("log" if counts.sum() > 500 else "linear")
        axes.set(xlabel="data minus fit", ylabel="count")

    def _predictions(self, axes: Axes) -> None:
        found = self.held_out
        assert found
        size = np.clip(4000 / len(found.scores), 0.5, 20)
        axes.scatter(found.predicted, found.measured, s=size, linewidths=0)
        axes.axline((found.measured[0],) * 2, slope=1, color="black", linewidth=0.8)
        error = np.sqrt(np.mean((found.measured - found.predicted) ** 2))
        axes.set(xlabel="predicted from the other data", ylabel="measured")
        axes.set_title(f"Each datum held out: the error is {error:.3g} rms")

    def _coverage(self, axes: Axes) -> None:
        found = self.held_out
        assert found
        claimed, sizes = np.arange(100.0), np.sort(np.abs(found.scores))
        covered = 100 * np.searchsorted(sizes, special.ndtri(0.5 + claimed / 200)) / len(sizes)
        axes.plot(claimed, covered)
        axes.plot([0, 100], [0, 100], color="black", linewidth=0.8)
        axes.set(xlabel="interval (%)", ylabel="held-out data within it (%)")
        axes.set_title(f"The 95% intervals cover {covered[95]:.1f}% of them")

    def _scores(self, axes: Axes) -> None:
        curve = self.curve
        known = np.isfinite(curve.scores)
        rise = curve.scores[known] - curve.scores[known].min(initial=np.inf)
        axes.plot(np.log10(curve.smoothings[known]), rise, "o-")
        axes.axvline(np.log10(curve.chosen), color="black", linestyle="--", label="used")
        axes.set(xlabel="log10 of the smoothing", ylabel=f"{curve.label}: score above its least")
        axes.legend()

    def _text(self, axes: Axes) -> None:
        lines = "\n".join(f"{label}:\n  {text}" for label, text in self.summary.items())
        axes.text(0, 1, lines, va="top", fontsize=9, family="monospace", wrap=True, in_layout=False)
        axes.set_axis_off()
