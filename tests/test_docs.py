"""Run the code in the README and the manual, and check what they say it prints."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(p, marks=pytest.mark.slow) for p in MANUAL)]
BLOCK = re.compile(r"^```(\S*).*\n((?s:.*?))^```$", re.MULTILINE)


def pattern(shown):
    """Match the text as shown, where a line of `...` stands for any lines."""
    lines = [line.rstrip() for line in shown.strip("\n").splitlines()]
    return "".join(
        r"(?:.*\n)*" if line == "..." else re.escape(line) + r" *\n" for line in lines
    )


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, request, tmp_path, monkeypatch, capsys):
    text, names, printed = page.read_text("utf-8"), {"__name__": "__main__"}, None
    if "datasets.engel()" in text:
        request.getfixturevalue("engel")
    monkeypatch.chdir(tmp_path)
    for language, body in BLOCK.findall(text):
        if language == "python":
            exec(compile(body, page.name, "exec"), names)
            printed = capsys.readouterr().out.strip("\n") + "\n"
        elif language == "text":
            assert re.fullmatch(pattern(body), printed), printed
        elif language == "sh":
            # .ci/run finds these two commands in the README, and runs them.
            assert page.name == "README.md"
            assert shlex.split(body)[:3] == ["python3", "-m", "venv"]
        elif language == "bibtex":
            entries = re.findall(r"@article\{\w+,\n((?:  \w+ += \{.*\},\n)+)\}", body)
            assert len(entries) == body.count("@") and body.count("{") == body.count(
                "}"
            )
            assert all(key in e for e in entries for key in ("author", "title", "year"))
        else:
            assert language.startswith("{"), "a block that nothing runs"
