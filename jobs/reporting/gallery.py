"""Drawing all the figures of a report, and rendering each as PNG and PDF."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import xarray as xr

from firnfleet.ensemble.errors import tolerate
from firnfleet.jobs.reporting import (
    convergence,
    failures,
    fit,
    generic,
    priors,
    sensitivity,
    weighed,
)
from firnfleet.jobs.reporting.style import ReportFigure, draw_key
from firnfleet.jobs.results.files import is_weighed

DOTS_PER_INCH = 160

_SAVING: dict[Any, Any] = {
    "pdf.fonttype": 42,  # TrueType, which can be edited
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}

FigureSource = Callable[[xr.DataTree], Iterator[ReportFigure]]


@dataclass(frozen=True)
class RenderedFigure:
    """A finished figure. `name` is the stem of its files."""

    name: str
    caption: str
    png: bytes
    pdf: bytes


@dataclass
class Gallery:
    """The rendered figures of each section of the report, and a message for each that failed."""

    result: xr.DataTree
    sections: dict[str, list[RenderedFigure]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    @property
    def pictures(self) -> list[RenderedFigure]:
        return [picture for section in self.sections.values() for picture in section]

    def draw(self, section: str, *sources: FigureSource) -> None:
        """Add the figures of a section. One that fails is noted, and the others are still drawn."""
        self.sections.setdefault(section, [])
        for source in sources:
            try:
                for drawn in source(self.result):
                    self._add(section, drawn)
            except Exception as error:
                self.faults.append(f"Some figures of the {section} are missing: {tolerate(error)}")

    def _add(self, section: str, drawn: ReportFigure) -> None:
        try:
            self.sections[section].append(_render(drawn, self._file_stem(drawn.name)))
        except Exception as error:
            self.faults.append(f"The figure {drawn.name} is missing: {tolerate(error)}")

    def _file_stem(self, name: str) -> str:
        """Return a safe file name that no other figure has, even where case is ignored."""
        stem = re.sub(r"[^\w-]", "-", name)
        while stem.lower() in {picture.name.lower() for picture in self.pictures}:
            stem += "_"
        return stem


def draw_all(result: xr.DataTree, study_figures: FigureSource) -> Gallery:
    """Draw the study's own figures, or else generic ones, and then the checks that apply."""
    gallery, summary = Gallery(result), result.attrs["summary"]
    with warnings.catch_warnings():
        for kind in (UserWarning, RuntimeWarning):  # missing glyphs and empty panels can be seen
            warnings.simplefilter("ignore", kind)
        if is_weighed(result.attrs):  # the other figures would count all members alike
            gallery.draw("study", weighed.scalars, weighed.series)
        else:
            gallery.draw("study", study_figures)
            if not (gallery.sections["study"] or "sites" in summary):
                gallery.draw("study", *generic.FIGURE_SOURCES)
        gallery.draw("priors", priors.scalar_priors, priors.series_priors)
        if result.children.keys() & {"posterior_predictive", "predicted"}:
            gallery.draw("fit", fit.observed_outputs)
        if "diagnostics" in result.children:
            gallery.draw("chains", convergence.traces, convergence.diagnostics)
        if "sensitivity" in result.children:
            gallery.draw("sensitivity", sensitivity.scalar_indices, sensitivity.series_indices)
        if summary.get("failed"):
            gallery.draw("failures", failures.parameter_histograms)
    return gallery


def _render(drawn: ReportFigure, stem: str) -> RenderedFigure:
    figure, png, pdf = drawn.figure, io.BytesIO(), io.BytesIO()
    draw_key(figure)
    figure.set_dpi(DOTS_PER_INCH)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    with matplotlib.rc_context(_SAVING):
        figure.set_layout_engine(None)  # with any engine, even "none", saving draws twice
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return RenderedFigure(stem, drawn.caption, png.getvalue(), pdf.getvalue())
