"""Drawing the figures of a report, and turning each into the bytes of its files."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib
import xarray as xr

from firnfleet.ensemble.errors import tolerate
from firnfleet.jobs.reporting import convergence, failures, generic, priors, sensitivity
from firnfleet.jobs.reporting.style import ReportFigure, draw_key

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
    """The pictures of each section of the report, and why any are missing."""

    result: xr.DataTree
    sections: dict[str, list[RenderedFigure]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    @property
    def pictures(self) -> list[RenderedFigure]:
        return [picture for section in self.sections.values() for picture in section]

    def draw(self, sources: Mapping[str, Iterable[FigureSource]]) -> None:
        """Add what each section's sources draw. A figure that fails is noted; the rest go on."""
        for section, each in sources.items():
            pictures = self.sections.setdefault(section, [])
            for drawn in (one for source in each for one in self._figures(section, source)):
                try:
                    pictures.append(replace(_render(drawn), name=self._unused(drawn.name)))
                except Exception as error:
                    self.faults.append(f"The figure {drawn.name} is missing: {tolerate(error)}")

    def _figures(self, section: str, source: FigureSource) -> Iterator[ReportFigure]:
        try:
            yield from source(self.result)
        except Exception as error:
            self.faults.append(f"Some figures of the {section} are missing: {tolerate(error)}")

    def _unused(self, name: str) -> str:
        """Make a name fit for a file, and unlike all others even where case does not count."""
        stem = re.sub(r"[^\w-]", "-", name)
        while stem.lower() in {picture.name.lower() for picture in self.pictures}:
            stem += "_"
        return stem


def draw_all(result: xr.DataTree, study_figures: FigureSource) -> Gallery:
    """Draw the study's own figures, or else generic ones, and then the checks that apply."""
    gallery, summary = Gallery(result), result.attrs["summary"]
    sources: dict[str, list[FigureSource]] = {
        "study": [study_figures],
        "priors": [priors.scalar_priors, priors.series_priors],
    }
    if "chains" in summary:
        sources["chains"] = [convergence.traces, convergence.diagnostics]
    if "sensitivity" in result.children:
        sources["sensitivity"] = [sensitivity.scalar_indices, sensitivity.series_indices]
    if summary.get("failed"):
        sources["failures"] = [failures.whereabouts]
    with warnings.catch_warnings():
        for kind in (UserWarning, RuntimeWarning):  # missing glyphs and empty panels can be seen
            warnings.simplefilter("ignore", kind)
        gallery.draw(sources)
        if not gallery.sections["study"]:
            gallery.draw({"study": generic.FIGURE_SOURCES})
    return gallery


def _render(drawn: ReportFigure) -> RenderedFigure:
    figure, png, pdf = drawn.figure, io.BytesIO(), io.BytesIO()
    draw_key(figure)
    figure.set_dpi(DOTS_PER_INCH)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    with matplotlib.rc_context(_SAVING):
        figure.set_layout_engine(None)  # with any engine, even "none", saving draws twice
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return RenderedFigure(drawn.name, drawn.caption, png.getvalue(), pdf.getvalue())
