import sys

import docx
import pytest
from docx.oxml.ns import qn

from cqivformula import CQIVError, CQIVWarning, compare, report
from tests.report.test_markup import html_rows


def written(estimates, path, **options):
    estimates.to_docx(path / "t.docx", **options)
    return docx.Document(path / "t.docx")


def word_rows(document):
    """Read each merged cell once."""
    rows = [row for table in document.tables for row in table.rows]
    cells = [{cell._tc: cell.text for cell in row.cells}.values() for row in rows]
    return [[text.replace("−", "-") for text in row] for row in cells]


@pytest.mark.parametrize("layout", ["columns", "rows", "down"])
def test_it_has_the_cells_and_notes_of_the_other_formats(fits, gappy, layout, tmp_path):
    both = compare({"A": fits[3], "B": gappy})
    options = {"terms": "Intercept", "stars": True, "layout": layout, "columns": 9}
    document = written(both, tmp_path, caption="Title", **options)
    assert word_rows(document) == html_rows(both.to_html(**options))
    caption, notes = (paragraph.text for paragraph in document.paragraphs)
    assert caption == "Title" and "n/a: the data give no such figure." in notes
    page = both.to_html(**options).replace("&lt;", "<").replace("&#x27;", "'")
    assert notes.removeprefix("Notes: ") in page


def test_the_rules_are_those_of_booktabs(fits, tmp_path):
    (table,) = written(fits[3], tmp_path).tables
    rules = [
        (row.cells[0].text, edge.tag.partition("}")[2])
        for row in table.rows
        for borders in row.cells[0]._tc.iter(qn("w:tcBorders"))
        for edge in borders
    ]
    assert rules == [
        ("", "top"),
        ("", "bottom"),
        ("Rows selected", "top"),
        ("Draws", "bottom"),
    ]


def test_a_wide_table_wraps_within_the_margins(fits, tmp_path):
    document = written(fits[19], tmp_path, stars=True)
    assert sum(len(table.columns) - 1 for table in document.tables) == 19
    for table in document.tables:
        assert sum(column.width.inches for column in table.columns) < 6.27  # A4


def test_names_with_markup_stay_text(awkward, tmp_path):
    caption = "</w:t><w:br/>&amp; -1 *\x00\ufffe"
    document = written(awkward, tmp_path, caption=caption, rows={"Ages": "-5 to 9*"})
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert set(awkward.coef().index) <= {row[0] for row in rows}
    assert ["Ages", "-5 to 9*", "-5 to 9*"] in rows
    assert document.paragraphs[0].text == caption[:-2] + "  "
    assert "Outcome: $é_y$ %." in document.paragraphs[1].text


def test_a_labels_maths(fits, tmp_path):
    document = written(fits[1], tmp_path, caption=r"$\Phi^{-1}(\hat V_\text{a})$ at $5")
    runs = document.paragraphs[0].runs
    assert "".join(run.text for run in runs) == "Φ−1(V\u0302a) at $5"
    assert "".join(run.text for run in runs if run.font.superscript) == "−1"
    assert [run.text for run in runs if run.font.subscript and not run.italic] == ["a"]
    for maths in r"$\frac{a}{b}$", "$a^{b^c}$", "$a^$", r"$\sqrt{x+1}$", r"$\vec x$":
        with pytest.warns(CQIVWarning, match="as it was typed"):
            assert written(fits[1], tmp_path, caption=maths).paragraphs[0].text == maths


def test_what_goes_wrong_is_explained(fits, tmp_path, monkeypatch):
    with pytest.raises(CQIVError, match="could not be written"):
        fits[1].to_docx(tmp_path / "nowhere" / "t.docx")
    with pytest.raises(CQIVError, match="label is not an option"):
        fits[1].to_docx(tmp_path / "t.docx", label="tab:a")
    monkeypatch.delattr(report, "word")
    monkeypatch.delitem(sys.modules, "cqivformula.report.word")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(CQIVError, match=r"pip install .cqivformula\[docx\]"):
        fits[1].to_docx(tmp_path / "t.docx")
