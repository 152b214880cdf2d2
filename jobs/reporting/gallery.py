"""Drawing the figures of a report, and turning each into the bytes of its files."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib
import xarray as xr
from fontTools import subset

from firnfleet.ensemble.errors import describe
from firnfleet.ensemble.execution.machine import allowed_cores
from firnfleet.jobs.reporting import convergence, failures, generic, priors, sensitivity
from firnfleet.jobs.reporting.side_by_side import side_by_side
from firnfleet.jobs.reporting.style import ReportFigure, draw_key

DOTS_PER_INCH = 160

_MOST_PROCESSES = 4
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
        drawn = []
        for section, each in sources.items():
            self.sections.setdefault(section, [])
            drawn += [(section, one) for source in each for one in self._figures(section, source)]
        processes = min(allowed_cores(), _MOST_PROCESSES)
        order = sorted(range(len(drawn)), key=lambda at: -len(drawn[at][1].figure.axes))
        rendered = side_by_side(_try_to_render, [drawn[at][1] for at in order], processes)
        for at, picture in sorted(zip(order, rendered, strict=True)):  # the slowest went first
            section = drawn[at][0]
            if isinstance(picture, str):
                self.faults.append(picture)
            else:
                self.sections[section].append(replace(picture, name=self._unused(picture.name)))

    def _figures(self, section: str, source: FigureSource) -> Iterator[ReportFigure]:
        try:
            yield from source(self.result)
        except Exception as error:
            self.faults.append(f"Some figures of the {section} are missing: {describe(error)}")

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
        warnings.simplefilter("ignore")  # of missing glyphs and empty panels, which can be seen
        gallery.draw(sources)
        if not gallery.sections["study"]:
            gallery.draw({"study": generic.FIGURE_SOURCES})
    return gallery


def _try_to_render(drawn: ReportFigure) -> RenderedFigure | str:
    """Return the finished figure, or why there is none."""
    try:
        return _render(drawn)
    except Exception as error:
        return f"The figure {drawn.name} is missing: {describe(error)}"


def _render(drawn: ReportFigure) -> RenderedFigure:
    figure, png, pdf = drawn.figure, io.BytesIO(), io.BytesIO()
    draw_key(figure)
    figure.set_dpi(DOTS_PER_INCH)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    with matplotlib.rc_context(_SAVING):
        figure.set_layout_engine(None)  # with any engine, even "none", saving draws twice
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
        with _without_layout_tables():
            figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return RenderedFigure(drawn.name, drawn.caption, png.getvalue(), pdf.getvalue())


@contextmanager
def _without_layout_tables() -> Iterator[None]:
    """Leave out of embedded fonts their rules for placing glyphs, which a PDF does itself.

    Cutting them down to the glyphs in use would take a quarter of a figure's time. Matplotlib has
    no setting for it, so this adds to a private default of fontTools, if that is still there.
    """
    dropped = getattr(subset.Options, "_drop_tables_default", [])
    usual = list(dropped)
    dropped += ["GSUB", "GPOS", "GDEF", "MATH", "kern"]
    try:
        yield
    finally:
        dropped[:] = usual
