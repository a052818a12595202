"""Any text as LaTeX that pdflatex prints with no package, and its rough width."""

import math
import re
import unicodedata

from cqivformula.report.labels import SUPERSCRIPTS, render

_SIGNS = {
    **{sign: "\\" + sign for sign in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho varsigma sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "leq geq neq approx infty"
)
_SIGNS |= {
    sign: f"$\\{name}$"
    for sign, name in zip(
        "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈∞", _GREEK.split(), strict=True
    )
} | {"−": "$-$", "×": r"$\times$"}
_SIGNS |= {sign: f"$^{digit}$" for digit, sign in enumerate(SUPERSCRIPTS)}
# LaTeX's default encodings have these letters and signs, and these accents.
_NATIVE = (
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿŒœŁłı"
    "¡¢£¥§©ª®°±µ¶·º¼½¾¿÷–—‘’“”†‡•…‰€™\xa0"
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_WIDTHLESS = re.compile(r"\\(hat|bar|tilde|text|math)[a-z]*|[{}^_]")
_FALLBACK = r"\ifdefined\Umathchar"


def text(words: str, room: float = math.inf) -> str:
    """Escape text and keep a label's maths. A word wider than `room` ems can break."""

    def escape(plain: str) -> str:
        if re.fullmatch(r"-\d[\d,.]*", plain):
            return f"$-${plain[1:]}"
        plain = unicodedata.normalize("NFC", plain)
        signs = [_sign(sign) for sign in plain]
        for word in re.finditer(r"\S+", plain):
            if width(word[0]) > room:
                for i in range(word.start(), word.end() - 1):
                    # Prefer a break after punctuation to one between letters.
                    signs[i] += rf"\penalty{9000 * plain[i].isalnum()}{{}}"
        tied = "".join(signs).replace(r"* p\textless", r"*~p\textless")
        return re.sub("-(?=-)", "-{}", tied)

    latex = render(words, escape, lambda maths: f"${maths}$")
    # At the start of a row, these would be read as options of the \\ before it.
    return ("{}" if latex.lstrip().startswith(("[", "*")) else "") + latex


def needs_unicode_engine(latex: str) -> bool:
    """Say whether pdflatex would print some character as its code."""
    return _FALLBACK in latex


def width(words: str) -> float:
    """Estimate the width of text in ems, erring on the wide side."""

    def symbols(maths: str) -> str:
        return re.sub(r"\\[a-zA-Z]+", "m", _WIDTHLESS.sub("", maths))

    return sum(map(_width, render(words, str, symbols, symbols)))


def _sign(sign: str) -> str:
    if sign in _SIGNS:
        return _SIGNS[sign]
    if sign.isascii() or sign in _NATIVE:
        return sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and all(m in _ACCENTS for m in marks):
        for mark in marks:
            dotless = letter == "i" and _ACCENTS[mark] not in "dc"
            letter = "\\" + _ACCENTS[mark] + "{" + (r"\i" if dotless else letter) + "}"
        return letter
    # XeLaTeX and LuaLaTeX take any character, and pdflatex would stop at this one.
    return rf"{_FALLBACK} {sign}\else[U+{ord(sign):04X}]\fi{{}}"


def _width(sign: str) -> float:
    if _FALLBACK in _sign(sign):
        return 4.5
    if sign in " .,:;'!()[]|fijlrst":
        return 0.36
    return 0.85 if sign.isupper() or sign in "mw%&#<>+=@-×−" else 0.52
