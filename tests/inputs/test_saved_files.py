"""A sample saved as people save it, and read with pandas' defaults."""

import numpy as np
import pandas as pd
import pytest

FORMULA = "y ~ w + k + región | d ~ z"


@pytest.fixture
def sample(df):
    labels = df.g.map({"east": "Este", "north": "León", "south": "Málaga"})
    return df[["y", "d", "w", "z", "k"]].round(6).assign(región=labels)


@pytest.fixture
def reread(tmp_path):
    def reread(text, encoding="utf-8", **options):
        path = tmp_path / "sample.csv"
        path.write_bytes(text.encode(encoding))
        return pd.read_csv(path, **options)

    return reread


def csv(sample, **options):
    return sample.to_csv(index=False, lineterminator="\n", **options)


@pytest.mark.parametrize(
    "save",
    [
        lambda sample: "\ufeff" + csv(sample),
        lambda sample: sample.to_csv(),
        lambda sample: csv(sample).replace("\n", "\r\n"),
        lambda sample: "\n" + csv(sample).replace("\n", "\n\n"),
        lambda sample: csv(sample).replace("\n", "\n,,,,,\n", 5) + ",,,,,\n",
        lambda sample: csv(sample).replace("\n", ",,\n"),
        lambda sample: csv(sample, quoting=1),
    ],
    ids=[
        "BOM",
        "index",
        "CRLF",
        "blank lines",
        "empty rows",
        "empty columns",
        "quoted",
    ],
)
def test_files_that_give_the_clean_result(sample, reread, fit, same, save):
    same(fit(reread(save(sample)), FORMULA), fit(sample, FORMULA))


@pytest.mark.parametrize(
    ("save", "words"),
    [
        (
            lambda s: csv(s, sep=";", decimal=",", float_format="%.6f"),
            ["y;d;w", "separator"],
        ),
        (lambda s: csv(s, sep=";"), ["y;d;w", "separator"]),
        (lambda s: csv(s, sep="\t"), [r"y\td", "separator"]),
        (lambda s: csv(s, sep="|"), ["y|d", "separator"]),
        (lambda s: csv(s, sep=" "), ["y d w", "separator"]),
        (lambda s: csv(s, decimal=","), ["y holds numbers stored as text", "decimal"]),
        (lambda s: "Household survey,,,,,\n" + csv(s), ["Unnamed: 1", "header"]),
        (lambda s: "Household survey\n" + csv(s), ["Household survey", "header"]),
        (lambda s: "Survey, wave 2\n\n" + csv(s), ["header"]),
        (lambda s: "Survey\n" + csv(s, sep=";"), ["header"]),
        (lambda s: "Survey;;;;;\n" + csv(s, sep=";"), ["Survey;;", "header"]),
        (lambda s: csv(s, header=False), ["header"]),
        (lambda s: csv(s.rename(columns=str.upper)), ["closest names are: 'Y'"]),
        (lambda s: csv(s).replace(",", ", "), ["closest names are: ' d'"]),
        (lambda s: csv(s) + csv(s), ["y holds numbers stored as text", "'y'"]),
        (lambda s: csv(s) + "Total,1,1,1,1,x\n", ["'Total'"]),
    ],
)
def test_files_that_get_a_message(sample, reread, refused, save, words):
    refused(words, reread(save(sample)), FORMULA)


def test_latin_1(sample, reread, fit, same, refused):
    with pytest.raises(UnicodeDecodeError):  # pandas' own error; no frame reaches us
        reread(csv(sample), "latin-1")
    read = reread(csv(sample), "latin-1", encoding_errors="replace")
    refused(["no column 'región'", "'regi\ufffdn'"], read, FORMULA)
    garbled = csv(sample).encode().decode("latin-1")
    refused(["closest names are: 'regiÃ³n'"], reread(garbled), FORMULA)
    refused(["ï»¿y", "encoding"], reread("ï»¿" + garbled), FORMULA)


@pytest.mark.parametrize("name", ["y", "d", "k", "región"])
def test_marks_for_missing_values(sample, reread, fit, same, refused, name):
    holes = sample.assign(**{name: sample[name].where(sample.index % 40 > 0)})
    same(fit(reread(csv(holes, na_rep="N/A")), FORMULA), fit(holes.dropna(), FORMULA))
    refused([name, "'.'", "na_values"], reread(csv(holes, na_rep=".")), FORMULA)


def stata(sample, tmp_path, labels):
    sample.to_stata(
        tmp_path / "s.dta", write_index=False, value_labels=labels, version=118
    )
    return pd.read_stata(tmp_path / "s.dta")


def test_stata_labels_on_a_dummy(sample, tmp_path, fit, same):
    read = stata(sample, tmp_path, {"k": {0: "without", 1: "children"}})
    result = fit(read, "y ~ w + k | d ~ z")
    same(result, fit(sample))
    assert "k[T.children]" in result.coef().index


def test_stata_missing_strings(sample, tmp_path, fit, same):
    sample.loc[:9, "región"] = ""
    same(fit(stata(sample, tmp_path, {}), FORMULA), fit(sample[10:], FORMULA))


@pytest.mark.parametrize("name", ["y", "d", "w"])
@pytest.mark.parametrize("label", [{0: "none"}, {-9: "refused"}])
def test_stata_labels_on_a_quantity(sample, tmp_path, refused, name, label):
    sample[name] = np.round(sample[name]).astype("int16").clip(0)
    read = stata(sample, tmp_path, {name: label})
    refused([name, "convert_categoricals=False"], read, FORMULA)
