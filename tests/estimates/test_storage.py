import io
import json
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqivformula import CQIVError, CQIVResults, compare, cqiv, datasets, load
from cqivformula.report import wording
from tests.estimates.outputs import outputs

ROOT = Path(__file__).parents[2]
DATA = datasets.simulate(400, 2).assign(
    g=np.resize(["é\n$", 'a"\\', "\U0001f600漢"], 400).astype(object)
)
DATA = DATA.rename(columns={"w": "w %_"})
FORMULA = "y ~ `w %_` + g | d ~ z"


@pytest.fixture(scope="module")
def kinds():
    def fit(formula=FORMULA, **options):
        return cqiv(formula, DATA, **{"censor": "c", "reps": 12} | options)

    with warnings.catch_warnings(action="ignore"):
        main = fit(quantiles=[0.5, 0.7], first_stage="ols", cluster=DATA.index % 40)
        flat = {
            "x": DATA["z"],
            "y": DATA["z"].sample(frac=1, random_state=0).clip(0).to_numpy(),
        }
        other = fit("y ~ d", quantiles=[0.5, 0.7], cluster=DATA.index % 40)
        return {
            "fit": main,
            "grid": fit(n_grid=7, ci_method="percentile", seed=10**30),
            "no draws": fit(bootstrap=None),
            "failed quantile": cqiv("y ~ x", flat, quantiles=[0.1, 0.8], reps=9),
            "effects": main.marginal_effects(),
            "derived": main.derive(lambda b: {"$ratio": b["d"] / b["w %_"]}),
            "difference": compare({"a": main, "b": other}).difference("a", "b"),
            "comparison": compare({"a": main, "b": other}),
            "sensitivity": other.sensitivity(reps=3),
        }


@pytest.fixture(scope="module")
def saved(kinds, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.zip"
    kinds["fit"].save(path)
    return path


def rewritten(source, path, change):
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["estimates.json"])
    change(document, members)
    members["estimates.json"] = json.dumps(document, indent=1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.slow
def test_another_process_gets_the_same_tables_tests_and_plots(kinds, tmp_path):
    for name, estimates in kinds.items():
        estimates.save(tmp_path / name)
        assert type(load(tmp_path / name)) is type(estimates)
    code = (
        "import sys, json, cqivformula; from tests.estimates.outputs import outputs;"
        "print(json.dumps([outputs(cqivformula.load(p)) for p in sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", code, *(tmp_path / name for name in kinds)]
    found = json.loads(subprocess.check_output(command, cwd=ROOT))
    for estimates, there in zip(kinds.values(), found, strict=True):
        assert there == outputs(estimates)


def test_a_loaded_fit_pairs_with_a_live_one(kinds, saved):
    other = kinds["fit"].derive(lambda b: {"d": 2 * b["d"]})
    both, live = (compare({"a": a, "b": other}) for a in (load(saved), kinds["fit"]))
    assert both.difference("a", "b").draws.equals(live.difference("a", "b").draws)


def test_what_needs_the_data_says_so(saved):
    fit = load(saved)
    calls = [fit.predict, fit.marginal_effects, fit.sensitivity]
    for call in *calls, lambda: fit.problem(0.5), lambda: fit.first_stage.control:
        with pytest.raises(CQIVError, match="needs the data"):
            call()


@pytest.mark.parametrize("method", ["quantile", "distribution"])
def test_the_file_holds_no_rows_value(method, tmp_path):
    fit = cqiv(FORMULA, DATA, censor="c", first_stage=method, n_grid=9, reps=5)
    fit.save(tmp_path / "f")
    with zipfile.ZipFile(tmp_path / "f") as archive:
        document, *arrays = (archive.read(name) for name in archive.namelist())
    numbers = []
    json.loads(document, parse_float=lambda text: numbers.append(float(text)))
    for content in arrays:
        array = np.load(io.BytesIO(content), allow_pickle=False)
        assert len(DATA) not in array.shape
        numbers += array.ravel().tolist()
    rows = DATA.query("y > c")[["y", "d", "z"]].assign(v=fit.first_stage.control)
    assert not np.isin(numbers, rows).any()
    assert str(load(tmp_path / "f").first_stage.summary()) == str(
        fit.first_stage.summary()
    )


def test_a_file_of_format_1_still_opens():
    fit = load(ROOT / "tests/data/format1.zip")
    assert isinstance(fit, CQIVResults) and outputs(fit)
    # It holds this fit, whose numbers a later correction may move a little.
    # Its data is stored, since the last bit of np.exp depends on the processor.
    data = np.genfromtxt(ROOT / "tests/data/format1.csv", delimiter=",", names=True)
    papers = {"control_terms": "plain", "extra_steps": 0}
    again = cqiv("y ~ w | d ~ z", data, censor="c", n_grid=5, reps=5, **papers)
    assert fit.draws.to_numpy() == pytest.approx(again.draws.to_numpy(), rel=1e-6)
    assert compare({"a": fit, "b": again}).difference("a", "b").nobs == 300


def test_a_file_of_format_2_still_opens():
    # It has warnings, ivqr(), t, and two-way clusters. format2.csv is what release
    # 0.3 itself read from it.
    saved = load(ROOT / "tests/data/format2.zip")
    expected = pd.read_csv(ROOT / "tests/data/format2.csv")
    for column in "estimate", "std_error", "conf_low", "p_value":
        assert saved.tidy()[column].tolist() == pytest.approx(expected[column], 1e-12)
    table = saved.to_markdown(layout="columns")
    for words in "instruments are weak", "Effective F", "Rows selected", "residual()":
        assert words in table


def test_a_file_of_format_3_still_opens():
    # It has strata, replicates, a subset, qte(), a robust set, a first stage and a
    # margin. format3.csv is what the version that wrote it read from it.
    saved = load(ROOT / "tests/data/format3.zip")
    expected = pd.read_csv(ROOT / "tests/data/format3.csv")
    for column in "estimate", "std_error", "conf_low", "p_value":
        wanted = pytest.approx(expected[column], 1e-12, nan_ok=True)
        assert saved.tidy()[column].tolist() == wanted
    table = saved.to_markdown(layout="columns")
    for words in "Stratified by", "Replicates", "Subset", "Robust set", "Compliers":
        assert words in table


def test_a_file_of_format_4_still_opens():
    # It has few clusters, a robust interval, a pile, pooled fits, a gap between
    # quantiles, bounds and a chance. format4.csv is what its own version read from it.
    saved = load(ROOT / "tests/data/format4.zip")
    expected = pd.read_csv(ROOT / "tests/data/format4.csv")
    tolerances = dict.fromkeys(["estimate", "std_error", "df"], 1e-12)
    # These are computed on loading, and scipy's t differs by release in its 11th digit.
    tolerances |= dict.fromkeys(["conf_low", "conf_high", "p_value"], 1e-8)
    for column, tolerance in tolerances.items():
        wanted = pytest.approx(expected[column], tolerance, nan_ok=True)
        assert saved.tidy()[column].tolist() == wanted
    table = saved.to_markdown(layout="columns")
    for words in (
        "Clustered by",
        "Robust set",
        "Imputations",
        "only a bound",
        "303 rows",
    ):
        assert words in table


def test_a_changed_number_is_noticed(kinds, saved, tmp_path):
    content = saved.read_bytes()
    value = kinds["fit"].coef().to_numpy()[1, 0].tobytes()
    (tmp_path / "f").write_bytes(content.replace(value, np.float64(7).tobytes(), 1))
    with pytest.raises(CQIVError, match="damaged"):
        load(tmp_path / "f")


def test_a_file_holds_no_label(kinds, tmp_path):
    labels = {*wording.STATS.values(), *wording.MEASURES.values()}
    for estimates in kinds.values():
        estimates.save(tmp_path / "f")
        document = zipfile.ZipFile(tmp_path / "f").read("estimates.json").decode()
        assert not [label for label in labels if f'"{label}"' in document]


def test_files_that_are_not_ours(saved, tmp_path):
    path = tmp_path / "f"
    np.savez(tmp_path / "foreign.npz", a=np.ones(3))
    foreign = (tmp_path / "foreign.npz").read_bytes()
    for content in b"", b"text", saved.read_bytes()[:-30], foreign:
        path.write_bytes(content)
        with pytest.raises(CQIVError, match="damaged, or was not written by save"):
            load(path)
    for missing in tmp_path / "none", tmp_path:
        with pytest.raises(CQIVError, match="could not be opened"):
            load(missing)
    with pytest.raises(CQIVError, match="not a file name"):
        load(3)


def npy(array=None, **header):
    file = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False} | header
        )
    else:
        np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d, m: d.update(format=5), "format 5, from a newer version"),
        (
            lambda d, m: d["contents"]["records"][0]["draws"].update(
                shape=[10**9, 2, 6]
            ),
            "limit",
        ),
        (
            lambda d, m: m.update({"records/0/draws.npy": npy(shape=(10**9, 2, 6))}),
            "declared",
        ),
        (
            lambda d, m: m.update({"records/0/values.npy": npy(np.full((2, 6), None))}),
            "declared",
        ),
        (lambda d, m: d["contents"]["records"][0].update(level="high"), "wrong type"),
    ],
)
def test_newer_oversized_and_altered_files(saved, tmp_path, change, words):
    assert load(rewritten(saved, tmp_path / "f", lambda d, m: None)).nobs == 400
    with pytest.raises(CQIVError, match=words):
        load(rewritten(saved, tmp_path / "f", change))


@settings(max_examples=400)
@given(st.data())
def test_damage_gives_an_error_or_the_same_result(kinds, saved, data):
    content = bytearray(saved.read_bytes())
    # The directory at the end has no checksum, so half of the damage goes there.
    start = data.draw(
        st.integers(data.draw(st.sampled_from([0, len(content) - 500])), len(content))
    )
    content[start : start + data.draw(st.integers(0, 9))] = data.draw(
        st.binary(max_size=9)
    )
    (path := saved.with_name("damaged")).write_bytes(content)
    try:
        found = load(path)
    except CQIVError:
        return
    assert found.draws.equals(kinds["fit"].draws)
    assert repr(found.summary()) == repr(kinds["fit"].summary())


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_save_that_fails_leaves_the_earlier_file(
    kinds, tmp_path, monkeypatch, failure
):
    def fail(*args, **options):
        raise failure

    kinds["fit"].save(tmp_path / "f")
    before = (tmp_path / "f").read_bytes()
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(
        CQIVError if isinstance(failure, OSError) else KeyboardInterrupt
    ):
        kinds["effects"].save(tmp_path / "f")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
    with pytest.raises(CQIVError, match="could not be written"):
        kinds["fit"].save(tmp_path / "no/folder")
