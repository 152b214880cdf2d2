"""Writing the report of a result, with the figures of its study."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.ensemble.storage.ownership import remove_ours, write_ours
from firnfleet.ensemble.storage.scratch import remove_abandoned
from firnfleet.jobs.formats import FORMAT_VERSION
from firnfleet.jobs.reporting import scenarios
from firnfleet.jobs.reporting.gallery import draw_all
from firnfleet.jobs.reporting.page import render_page
from firnfleet.jobs.reporting.sites import side_by_side
from firnfleet.jobs.reporting.style import ReportFigure
from firnfleet.jobs.results.files import has_conclusions
from firnfleet.jobs.results.opening import open_result
from firnfleet.jobs.runs.migration import study_version_of
from firnfleet.jobs.runs.report_files import adopt_unlisted, figure_folder, figures_of
from firnfleet.jobs.studies.catalogue import study_class
from firnfleet.jobs.terminal.messages import log


def write_report(result: str | Path, page: Path) -> None:
    """Write the page, and beside it the figures as PNG and PDF."""
    folder = figure_folder(page)
    with open_result(result) as tree:
        gallery = draw_all(tree, _study_figures)
        html = render_page(tree, gallery, folder.name)
    for fault in gallery.faults:
        log.warning("%s", fault)
    make_directory(page.parent)
    remove_abandoned(folder)
    adopt_unlisted(page)
    with disk_errors(page):
        former = set(figures_of(page))
    for png in former - {folder / f"{picture.name}.png" for picture in gallery.pictures}:
        remove_ours(png, page.parent)
        remove_ours(png.with_suffix(".pdf"), page.parent)
    for picture in gallery.pictures:
        make_directory(folder)
        write_ours(folder / f"{picture.name}.png", picture.png, page.parent)
        write_ours(folder / f"{picture.name}.pdf", picture.pdf, page.parent)
    write_ours(page, html.encode(errors="replace"))


def _study_figures(result: xr.DataTree) -> Iterator[ReportFigure]:
    """Draw the study's own figures if they suit the result. If not, the generic ones are drawn."""
    attributes: dict[Any, Any] = result.attrs
    if "sites" in attributes["summary"]:
        yield from side_by_side(result)
        return
    if "calls" in attributes["summary"]:  # a study's figures know nothing of a cross
        yield from scenarios.figures(result)
        return
    try:
        study = study_class(attributes["study"])
    except InputError:
        return
    if study_version_of(attributes) != study.version or not has_conclusions(attributes):
        return
    if attributes["format_version"] == FORMAT_VERSION:
        yield from study.figures(result)
    else:
        with suppress(Exception):  # the result may lack an array that today's figures draw
            yield from list(study.figures(result))
