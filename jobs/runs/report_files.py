"""The files of an existing report. Nothing heavy is imported here."""

import base64
import re
from contextlib import suppress
from pathlib import Path

from firnfleet.ensemble.storage.durable import link_target
from firnfleet.ensemble.storage.ownership import record, was_ours
from firnfleet.jobs.runs.directory import REPORT

_FIGURE = re.compile(r'<figure id="figure-([\w-]+)">\s*<img [^>]*base64,([^"]*)">')
_TOGETHER = 1.0  # seconds between the writing of the last figure and that of the page


def figure_folder(page: Path) -> Path:
    """Return the folder of a page's figures."""
    return page.with_name("figures" if page.name == REPORT else f"{page.stem}-figures")


def figures_of(page: Path) -> dict[Path, str]:
    """Return the PNG file of each figure of a page, with the Base64 text that the page embeds."""
    found = _FIGURE.findall(page.read_text("utf-8", "replace")) if page.is_file() else []
    return {figure_folder(page) / f"{name}.png": embedded for name, embedded in found}


def adopt_unlisted(page: Path) -> None:
    """Record a report's untouched files as firnfleet's own, if its list of files lacks them.

    A PNG is untouched if the page embeds it; a PDF or the page, if it is no later than the rest.
    """
    with suppress(OSError, ValueError):
        if was_ours(link_target(page)):
            return
        pngs = [
            png
            for png, embedded in figures_of(page).items()
            if png.is_file() and png.read_bytes() == base64.b64decode(embedded)
        ]
        latest = max(png.stat().st_mtime for png in pngs) + _TOGETHER
        endings = {png.with_suffix(".pdf"): b"%%EOF" for png in pngs} | {page: b"</html>"}
        for png in pngs:
            record(link_target(png), page.parent)
        for file, ending in endings.items():
            is_old = file.is_file() and file.stat().st_mtime <= latest
            if is_old and file.read_bytes().rstrip().endswith(ending):
                record(link_target(file), None if file == page else page.parent)
