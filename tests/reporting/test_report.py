"""The HTML page and its figures."""

from html.parser import HTMLParser

import pytest
import zarr

import firnfleet
from firnfleet.jobs.reporting import gallery, generic
from firnfleet.jobs.reporting.style import ReportFigure, new_figure
from firnfleet.jobs.studies.own.study import OwnFunction


class Page(HTMLParser):
    """What a browser would make of a report."""

    def __init__(self, path):
        super().__init__()
        self.path, self.tags, self.words = path, [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.words)
        self.figures = [a["id"].removeprefix("figure-") for tag, a in self.tags if tag == "figure"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.extend(data.split())


@pytest.fixture(scope="module")
def sweep_page(sweep):
    return Page(firnfleet.report(sweep))


@pytest.fixture
def study_figures(monkeypatch):
    """Give a function that sets the study's figures, and leaves no others to be drawn."""
    monkeypatch.setattr(generic, "FIGURE_SOURCES", ())
    monkeypatch.setattr(gallery.priors, "scalar_priors", lambda result: iter(()))
    monkeypatch.setattr(gallery.convergence, "traces", lambda result: iter(()))
    monkeypatch.setattr(gallery.convergence, "diagnostics", lambda result: iter(()))
    return lambda figures: monkeypatch.setattr(OwnFunction, "figures", staticmethod(figures))


def plate(name, title=""):
    figure, axes = new_figure(height=1)
    axes.set_axis_off()
    figure.suptitle(title)
    return ReportFigure(name, "A caption.", figure)


def test_a_sweep_has_every_generic_figure_in_the_page_and_in_files(sweep, sweep_page):
    assert sweep_page.path == sweep / "report.html"
    assert sweep_page.figures == [
        *("distributions", "responses", "series", "fields"),
        *("sobol-indices", "sobol-indices-series", "failures"),
    ]
    for name in sweep_page.figures:
        assert (sweep / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (sweep / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_page_needs_no_other_file(sweep_page):
    links = [a[key] for _, a in sweep_page.tags for key in ("src", "href") if key in a]
    assert len(links) == len(sweep_page.figures)
    assert all(link.startswith("data:image/png;base64,") for link in links)


def test_a_users_text_stays_text(sweep_page):
    assert not {"script", "i"} & {tag for tag, _ in sweep_page.tags}
    assert "<script>alert(" in sweep_page.text
    assert r"<b>cost</b> in $ and $\oops" in sweep_page.text


def test_the_page_opens_with_the_verdict_and_the_answer(sweep, sweep_page):
    members = firnfleet.open_result(sweep)["members"].to_dataset()
    opening = sweep_page.text.partition("Figures")[0]
    failed = int(((members.a > 0.9) | (members.a < 0.05)).sum())
    assert f"Finished 128 members, {failed} failed. 2 warnings" in opening
    low, high = members.y.quantile([0.05, 0.95]).values
    assert (
        f"{members.y.mean():.2f} {members.y.std(ddof=1):.2f} {low:.2f} to {high:.2f} ‰" in opening
    )


def test_failures_are_counted_by_cause(sweep, sweep_page):
    a = firnfleet.open_result(sweep)["members/a"].values
    assert f" {(a > 0.9).sum()} ValueError: <script>" in sweep_page.text
    assert f" {(a < 0.05).sum()} KeyError: 'too small'" in sweep_page.text
    assert f"member {(a < 0.05).argmax()} a = {a[a < 0.05][0]:.5g}" in sweep_page.text


def test_the_page_says_what_went_in(sweep, sweep_page):
    provenance = firnfleet.open_result(sweep).attrs["provenance"]
    assert provenance["inputs"]["study"]["sha256"] in sweep_page.text
    assert f"numpy {provenance['versions']['numpy']}" in sweep_page.text
    assert 'design = "sensitivity"' in sweep_page.text


def test_chains_that_have_not_converged_say_so_and_show_why(chains, tmp_path):
    page = Page(firnfleet.report(chains / "result.zarr", tmp_path / "new/short.html"))
    assert page.figures == ["distributions", "pairs", "priors", "traces", "convergence"]
    assert "Not converged: do not rely on these numbers 2 chains of 40 draws" in page.text
    assert "Probability that kind is <i>wet</i>" in page.text
    assert (tmp_path / "new/short-figures/traces.pdf").exists()


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"converged": True, "warnings": []}, "Converged 2 chains"),
        ({"converged": True, "warnings": ["One.", "Two."]}, "2 warnings One. Two."),
        ({"converged": True}, "Does the model fit these data? Not checked"),
        ({"fits": True}, "Does the model fit these data? No misfit found so far"),
        ({"fits": True, "converged": True}, "No misfit found The study's checks pass"),
        ({"fits": False}, "Does the model fit these data? The model does not suit"),
        ({"misfits": ["A."], "warnings": ["A.", "B."]}, "in doubt A. 1 more warning B."),
        ({"converged": True, "complete": False}, "Unfinished"),
        ({"max_r_hat": None, "min_ess": None}, "R-hat and ESS undefined"),
    ],
)
def test_the_verdict_follows_the_summary(chains, copy_of, study_figures, changes, verdict):
    root = zarr.open_group(result := copy_of(chains))
    root.attrs["summary"] = root.attrs["summary"] | changes
    assert verdict in Page(firnfleet.report(result)).text


def test_a_failing_figure_loses_nothing_else(chains, copy_of, study_figures, capsys):
    def figures(result):
        yield plate("unreadable", title=r"$\oops$")
        yield plate("../fine")
        yield plate("../FINE")
        raise KeyError("age")

    study_figures(figures)
    result = copy_of(chains)
    with pytest.raises(Warning, match="A fault in firnfleet"):  # as it is in every other test
        firnfleet.report(result)
    with pytest.warns(Warning, match="A fault in firnfleet"):
        page = Page(firnfleet.report(result))
    assert page.figures == ["---fine", "---FINE_"]
    for place in (page.text, capsys.readouterr().err):
        assert "The figure unreadable is missing: ValueError" in place
        assert "Some figures of the study are missing: KeyError: 'age'" in place


def test_a_new_report_removes_only_the_figures_of_the_old(chains, copy_of, study_figures, tmp_path):
    result = copy_of(chains)
    study_figures(lambda result: [plate("old")])
    firnfleet.report(result)
    (tmp_path / "figures/mine.png").write_text("A user's own.")
    study_figures(lambda result: [plate("new")])
    firnfleet.report(result)
    assert {p.name for p in (tmp_path / "figures").iterdir()} == {"mine.png", "new.png", "new.pdf"}


def test_a_wrong_argument_is_refused(sweep, tmp_path):
    with pytest.raises(firnfleet.InputError, match="no result at"):
        firnfleet.report(tmp_path)
    with pytest.raises(firnfleet.InputError, match=r"ending in \.html"):
        firnfleet.report(sweep, tmp_path / "data.csv")
    assert not list(tmp_path.iterdir())
