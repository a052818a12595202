"""HTML and Markdown."""

import html
import re
from xml.etree import ElementTree

import pytest


def html_rows(source):
    tree = ElementTree.fromstring(source)
    return [
        ["".join(cell.itertext()).strip() for cell in row] for row in tree.iter("tr")
    ]


def markdown_rows(source):
    """Split pipe tables into cells, and undo the escapes."""
    lines = [line for line in source.splitlines() if line.startswith("|")]
    cells = [re.split(r"(?<= )\|(?= )", line[1:-1]) for line in lines]
    return [
        [html.unescape(re.sub(r"\\(.)", r"\1", c.strip())) for c in r] for r in cells
    ]


FORMATS = pytest.mark.parametrize(
    ("method", "parse"), [("to_html", html_rows), ("to_markdown", markdown_rows)]
)


@FORMATS
def test_the_table_holds_the_estimates(fits, method, parse, tmp_path):
    fit = fits[3]
    source = getattr(fit, method)(
        tmp_path / "t", labels={"d": "Dose"}, stars=True, digits=3
    )
    assert (tmp_path / "t").read_text(encoding="utf-8") == source
    rows = parse(source)
    at = rows.index(["Dose", *(f"{b:.3f}***" for b in fit.coef().loc["d"])])
    assert rows[at + 1] == ["", *(f"({se:.3f})" for se in fit.se().loc["d"])]
    head = [["", "Quantile"], ["", "0.25", "0.50", "0.75"]]
    assert rows[:2] == head or rows[0] == ["", *(f"Quantile {u}" for u in head[1][1:])]
    assert ["Observations", "600"] in [row[:2] for row in rows]


@FORMATS
def test_wide_tables_wrap_and_diagnostics_export(fits, method, parse):
    rows = parse(getattr(fits[19], method)(table="diagnostics"))
    lines = [row[1:] for row in rows if row[0] == "After step 2"]
    assert [len(line) for line in lines] == [10, 9]
    objective = fits[19].diagnostics().objective_step2
    assert lines[0] + lines[1] == [f"{value:.3f}" for value in objective]


@FORMATS
def test_names_stay_text(awkward, method, parse):
    source = getattr(awkward, method)(caption="<script>x</script>")
    assert set(awkward.coef().index) <= {row[0] for row in parse(source)}
    assert "<b>" not in source and "<script>" not in source


def test_names_stay_text_in_summaries(awkward):
    page = awkward.summary()._repr_html_()
    assert set(awkward.coef().index) <= {row[0] for row in html_rows(page)}
    assert "mathjax_ignore" in page and "mathjax_process" not in page
    assert all(term in str(awkward.summary()) for term in awkward.coef().index)
    assert "<b>" not in awkward.first_stage.summary()._repr_html_()


def test_only_a_label_holds_maths(awkward):
    labels = {"d": r"$|\beta| < 1$"}
    assert r"\(|\beta| &lt; 1\)" in awkward.to_html(labels=labels)
    source = awkward.to_markdown(labels=labels)
    assert r"$\vert{}\beta\vert{} \lt{} 1$" in source and r"\$x\^2\$" in source
