"""Writing the report of a result, with the figures of its study."""

from pathlib import Path

from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.ensemble.storage.scratch import remove_abandoned
from firnfleet.jobs.reporting.gallery import RenderedFigure, draw_all
from firnfleet.jobs.reporting.page import figure_names, render_page
from firnfleet.jobs.results import open_result
from firnfleet.jobs.runs.directory import REPORT
from firnfleet.jobs.studies.catalogue import study_class
from firnfleet.jobs.terminal.messages import log


def write_report(result: str | Path, page: Path) -> None:
    """Write the page, and beside it the figures as PNG and PDF."""
    folder = page.with_name("figures" if page.name == REPORT else f"{page.stem}-figures")
    with open_result(result) as tree:
        gallery = draw_all(tree, lambda tree: study_class(tree.attrs["study"]).figures(tree))
        html = render_page(tree, gallery, folder.name)
    for fault in gallery.faults:
        log.warning("%s", fault)
    make_directory(page.parent)
    remove_abandoned(page.parent)
    remove_abandoned(folder)
    _save_figures(gallery.pictures, folder, page)
    write_file(page, html.encode(errors="replace"))


def _save_figures(pictures: list[RenderedFigure], folder: Path, page: Path) -> None:
    """Write the figures, and remove those that only the former page had. Other files stay."""
    with disk_errors(page):
        former = figure_names(page.read_text("utf-8", "replace")) if page.exists() else set()
        for name in former - {picture.name for picture in pictures}:
            for suffix in ("png", "pdf"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)
    for picture in pictures:
        make_directory(folder)
        write_file(folder / f"{picture.name}.png", picture.png)
        write_file(folder / f"{picture.name}.pdf", picture.pdf)
