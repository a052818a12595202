"""Mixed comparisons: every number stands under its own model, term and quantile."""

import docx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from cqivformula import compare, cqiv, datasets, qte, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

DATA = datasets.simulate(600, censored=0).assign(g=np.resize(list("abcd"), 600))
DATA = DATA.eval("fuel = 3 * y + w\nspend = d\nt = 1 * (z > 0)")
QUICK = {"censor": None, "reps": 5}


@pytest.fixture(scope="module")
def models():
    return {
        "All": cqiv("y ~ d + g", DATA, quantiles=[0.25, 0.5], **QUICK),
        "No a": cqiv("y ~ d + g", DATA, subset="g != 'a'", **QUICK),
        "Fuel": cqiv("fuel ~ d + w + g", DATA, quantiles=[0.5, 0.8], **QUICK),
        "On c": tobit("y ~ d + C(g, Treatment('c'))", DATA, **QUICK),
        "Means": tobit("fuel ~ w | d ~ z", DATA, **QUICK),
    }


def cells(markdown):
    """Read a table as its cells, by row and column."""
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    head, _, *body = ([c.strip() for c in line[1:-1].split("|")] for line in lines)
    return {
        (row[0].replace("\\", ""), column): cell
        for row in body
        for column, cell in zip(head[1:], row[1:], strict=True)
        if row[0] and cell
    }


@settings(max_examples=20)
@given(st.data())
def test_each_number_is_under_its_own_model_term_base_and_quantile(models, data):
    names = data.draw(st.lists(st.sampled_from(list(models)), min_size=2, unique=True))
    both = compare({name: models[name] for name in names})
    table = cells(both.to_markdown(digits=6, layout="columns", columns=99, stats=[]))
    table.pop(("Outcome", ""), None)
    bases = {"All": "a", "Fuel": "a", "No a": "b"}
    is_mixed = len({bases[name] for name in names if name in bases}) > 1
    count = 0
    for name in names:
        for (term, u), value in models[name].coef().stack().items():
            if term.startswith("g[") and is_mixed:
                term += f" (vs {bases[name]})"
            column = "Mean" if u == "mean" else f"{u:.2f}"
            (cell,) = (
                text
                for (row, head), text in table.items()
                if row == term and head.startswith(name) and head.endswith(column)
            )
            assert float(cell.replace("−", "-")) == pytest.approx(value, abs=1e-6)
            count += 1
    assert count == sum(row != "Outcome" for row, _ in table)


@settings(max_examples=5)
@given(st.permutations(["All", "Fuel", "On c"]))
def test_each_panel_bears_its_own_model_and_outcome(models, names):
    curves = {name: models[name].average_predictions({"d": [1, 2]}) for name in names}
    for name, panel in zip(names, compare(curves).plot().axes, strict=True):
        assert panel.get_title() == name
        assert panel.get_ylabel().endswith("fuel" if name == "Fuel" else ": y")
        assert list(panel.lines[0].get_ydata()) == list(curves[name].coef().iloc[:, 0])
    pyplot.close("all")


def test_no_two_models_look_alike(models):
    figure = compare(dict.fromkeys("abcdefghijkl", models["All"])).plot("d")
    keys = figure.legends[0].legend_handles[:12]
    assert len({(key.get_color(), key.get_marker()) for key in keys}) == 12


def test_one_label_is_one_row_unless_a_model_has_both(models):
    labels = {"d": "Dose", "spend": "Dose", "mean": "Dose"}
    other = tobit("y ~ spend", DATA, **QUICK)
    average = qte("y ~ 1 | t ~ t", DATA, **QUICK).average_effects()
    both = compare({"A": models["All"], "B": other, "C": average})
    assert both.to_markdown(labels=labels).count("| Dose") == 1
    labels = {"d": "Dose", "w": "Dose"}
    assert models["Fuel"].to_markdown(labels=labels).count("| Dose") == 2


def test_base_levels(models):
    both = compare({name: models[name] for name in ("All", "No a")})
    found = cells(both.to_markdown(base_levels=True, labels={"g": "Group"}))
    references = [place for place, text in found.items() if text == "ref."]
    assert {(row, head.split(" quantile")[0]) for row, head in references} == {
        ("Group: a", "All"),
        ("Group: b", "No a"),
    }
    assert "Group: c (vs b)" in dict(list(found)) and "ref." not in both.to_latex()


def test_a_foot_does_not_repeat_the_headings():
    goods = {k: DATA.eval(f"{k} = y * {j}") for j, k in enumerate("abce", 1)}
    fits = {
        k.upper(): cqiv(f"{k} ~ w | d ~ z", data, subset=f"g != '{k}'", **QUICK)
        for k, data in goods.items()
    }
    table = compare(fits).to_markdown(terms="d")
    assert "Outcome" not in table and "!=" not in table
    assert "Instruments: z." in table and "| Observations" in table


def test_which_level_is_whose():
    fits = {
        name: tobit("y ~ 1 | d ~ z + w", DATA, censor=None, reps=20, level=level)
        for name, level in {"A": 0.9, "B": 0.95}.items()
    }
    assert "90% (A), 95% (B)" in compare(fits).to_markdown()


def test_a_first_stage_has_its_caveats_and_errors():
    fit = cqiv("y ~ w | d ~ I(z.sample(frac=1, random_state=0).values)", DATA, **QUICK)
    stage = fit.first_stage
    assert "instruments are weak" in stage.to_markdown()
    assert f"{stage.se().iloc[1, 0]:.4f}" in str(stage.summary())
    assert fit.marginal_effects().warnings[0] == "The instruments are weak."


def test_a_mean_is_called_so(models):
    curve = models["Fuel"].average_predictions({"w": "mean"})
    assert f"w={DATA.w.mean():.6g} is its mean" in curve.to_markdown()


def test_a_group_at_the_cap_gets_one_warning():
    data = DATA.assign(y=(DATA.y + 30 * (DATA.g == "d")).clip(upper=9))
    fit = cqiv("y ~ d + g", data, censor=(None, 9), quantiles=np.arange(1, 10) / 10)
    assert len([text for text in fit.warnings if "not linear" not in text]) == 1


def test_words_signs_and_its_limit_on_columns(tmp_path):
    fit = cqiv("y ~ d", DATA, quantiles=np.arange(10, 91) / 100, **QUICK)
    labels = {"d": r"$a \le b \ge \text{pre-tax}$"}
    fit.to_docx(tmp_path / "t.docx", labels=labels, columns=81)
    tables = docx.Document(tmp_path / "t.docx").tables
    assert [len(table.columns) for table in tables] == [42, 41]
    assert "a ≤ b ≥ pre-tax" in [cell.text for cell in tables[0].columns[0].cells]
