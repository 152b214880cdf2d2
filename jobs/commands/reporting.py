"""`firnfleet report`."""

from pathlib import Path

from ensemble.durable import disk_errors, make_directory, write_file
from ensemble.errors import InputError
from jobs.messages import log
from jobs.reporting.page import figure_names, render_page
from jobs.reporting.plates import Picture, draw_all
from jobs.results import find_result, open_result

_DEFAULT = "report.html"


def report(result: str | Path, out: str | Path | None = None) -> Path:
    """Write the report of a result, or of a run directory, and return the path of the page.

    The page is `out`, or else `report.html` beside the result. The figures are also saved beside
    it as PNG and PDF: in `figures/`, or in `NAME-figures/` for a page named `NAME.html`.
    """
    page = find_result(result).resolve().parent / _DEFAULT if out is None else Path(out)
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"--out: cannot write a report to {page}. Name a file ending in .html.")
    folder = page.with_name("figures" if page.name == _DEFAULT else f"{page.stem}-figures")
    with open_result(result) as tree:
        gallery = draw_all(tree)
        html = render_page(tree, gallery, folder.name)
    for fault in gallery.faults:
        log.warning("%s", fault)
    make_directory(page.parent)
    _save_figures(gallery.pictures, folder, page)
    write_file(page, html.encode(errors="replace"))
    return page


def _save_figures(pictures: list[Picture], folder: Path, page: Path) -> None:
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
