"""Drawing the figures of a report, and turning each into the bytes of its files."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import matplotlib
import xarray as xr

from ensemble.errors import describe
from jobs.catalogue import study_class
from jobs.reporting import convergence, failures, generic, sensitivity
from jobs.study import Plate

DOTS_PER_INCH = 160

Artist = Callable[[xr.DataTree], Iterator[Plate]]


@dataclass(frozen=True)
class Picture:
    """A finished figure. `name` is the stem of its files."""

    name: str
    caption: str
    png: bytes
    pdf: bytes


@dataclass
class Gallery:
    """The pictures of each section of the report, and why any are missing."""

    result: xr.DataTree
    sections: dict[str, list[Picture]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    @property
    def pictures(self) -> list[Picture]:
        return [picture for section in self.sections.values() for picture in section]

    def draw(self, section: str, artists: Iterable[Artist]) -> None:
        """Add all that `artists` draw. A figure that fails is noted, and the rest go on."""
        pictures = self.sections.setdefault(section, [])
        for artist in artists:
            for plate in self._plates(section, artist):
                try:
                    pictures.append(_render(plate, self._unused(plate.name)))
                except Exception as error:
                    self.faults.append(f"The figure {plate.name} is missing: {describe(error)}")

    def _plates(self, section: str, artist: Artist) -> Iterator[Plate]:
        try:
            yield from artist(self.result)
        except Exception as error:
            self.faults.append(f"Some figures of the {section} are missing: {describe(error)}")

    def _unused(self, name: str) -> str:
        """Make a name fit for a file, and unlike all others even where case does not count."""
        stem = re.sub(r"[^\w-]", "-", name)
        while stem.lower() in {picture.name.lower() for picture in self.pictures}:
            stem += "_"
        return stem


def draw_all(result: xr.DataTree) -> Gallery:
    """Draw the study's own figures, or else generic ones, and then the checks that apply."""
    gallery, summary = Gallery(result), result.attrs["summary"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of missing glyphs and empty panels, which can be seen
        gallery.draw("study", [lambda tree: study_class(tree.attrs["study"]).figures(tree)])
        if not gallery.pictures:
            gallery.draw("study", generic.ARTISTS)
        if "chains" in summary:
            gallery.draw("chains", [convergence.traces, convergence.diagnostics])
        if "sensitivity" in result.children:
            gallery.draw("sensitivity", [sensitivity.scalar_indices, sensitivity.series_indices])
        if summary.get("failed"):
            gallery.draw("failures", [failures.whereabouts])
    return gallery


def _render(plate: Plate, name: str) -> Picture:
    png, pdf = io.BytesIO(), io.BytesIO()
    plate.figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
    plate.figure.set_layout_engine("none")  # keep that layout, which took half of the time
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # TrueType, which can be edited
        plate.figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return Picture(name, plate.caption, png.getvalue(), pdf.getvalue())
