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
_MATHS_SIGNS = "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈∞∪"
_MATHS_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho varsigma sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "leq geq neq approx infty cup"
)
_SIGNS |= {
    sign: f"$\\{name}$"
    for sign, name in zip(_MATHS_SIGNS, _MATHS_NAMES.split(), strict=True)
}
_SIGNS |= {"−": "$-$", "×": r"$\times$"}
_SIGNS |= {sign: f"$^{digit}$" for digit, sign in enumerate(SUPERSCRIPTS)}
# The default encoding lacks these, and LaTeX always has T1 to borrow them from.
_T1_SIGNS = "đĐðÐþÞŋŊ«»‹›„‚"
_T1_NAMES = (
    "dj DJ dh DH th TH ng NG guillemotleft guillemotright guilsinglleft guilsinglright "
    "quotedblbase quotesinglbase"
)
_SIGNS |= {
    sign: rf"\UseTextSymbol{{T1}}{{\{name}}}"
    for sign, name in zip(_T1_SIGNS, _T1_NAMES.split(), strict=True)
}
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
_ACCENTS |= {"\u0326": "textcommabelow", "\u0328": r"UseTextAccent{T1}{\k}"}
_WIDTHLESS = re.compile(r"\\(hat|bar|tilde|text|math)[a-z]*|[{}^_]")
_FALLBACK = r"\ifdefined\Umathchar"
_ABOVE = 230  # Unicode's class of the marks that stand above a letter
_BREAK_AFTER_LETTER = 9000  # TeX's penalty, where 10000 forbids a break

# Widths in ems, which err on the wide side.
_LETTER = 0.5
_WIDE = re.compile(r"[A-Zmw%&#<>+=@\-×−∞∪]")  # these count as half a letter more
_NARROW = re.compile(r"[ .,:;'()[\]]")  # and these as a third less
_CODE = 4.5  # a character printed as its code, such as [U+4E2D]


def text(words: str, room: float = math.inf) -> str:
    """Escape text and keep a label's maths. A word wider than `room` ems can break."""
    latex = render(
        words, lambda plain: _escape(plain, room), lambda maths: f"${maths}$"
    )
    # At the start of a row, these would be read as options of the \\ before it.
    if latex.lstrip().startswith(("[", "*")):
        return "{}" + latex
    return latex


def _escape(plain: str, room: float) -> str:
    is_negative_number = re.fullmatch(r"-\d[\d,.]*", plain)
    if is_negative_number:
        return f"$-${plain[1:]}"
    plain = unicodedata.normalize("NFC", plain)
    signs = [_sign(sign) for sign in plain]
    for word in re.finditer(r"\S+", plain):
        if width(word[0]) > room:
            for i in range(word.start(), word.end() - 1):
                # Prefer a break after punctuation to one between letters.
                penalty = _BREAK_AFTER_LETTER if plain[i].isalnum() else 0
                signs[i] += rf"\penalty{penalty}{{}}"
    # Keep a star with its p-value, and keep hyphens from merging into a dash.
    tied = "".join(signs).replace(r"* p\textless", r"*~p\textless")
    return re.sub("-(?=-)", "-{}", tied)


def beyond_pdflatex(latex: str) -> list[str]:
    """List the characters that pdflatex would print as their codes."""
    return list(dict.fromkeys(re.findall(re.escape(_FALLBACK) + " (.)", latex)))


def width(words: str) -> float:
    """Estimate the width of text in ems, erring on the wide side."""

    def symbols(maths: str) -> str:
        """Stand a wide letter in for each command that prints a symbol."""
        return re.sub(r"\\[a-zA-Z]+", "m", _WIDTHLESS.sub("", maths))

    printed = render(words, escape=str, maths=symbols, raw=symbols)
    letters = len(printed) + len(_WIDE.findall(printed)) / 2
    letters -= len(_NARROW.findall(printed)) / 3
    return _LETTER * letters + _CODE * sum(_FALLBACK in _sign(x) for x in printed)


def _sign(sign: str) -> str:
    """Write one character as LaTeX."""
    if sign in _SIGNS:
        return _SIGNS[sign]
    if sign.isascii() or sign in _NATIVE:
        return sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and all(m in _ACCENTS for m in marks):
        for mark in marks:
            accent = _ACCENTS[mark]
            is_below = unicodedata.combining(mark) < _ABOVE
            if letter == "i" and not is_below:
                letter = r"\i"  # the accent takes the place of the dot
            letter = rf"\{accent}{{{letter}}}"
        return letter
    # XeLaTeX and LuaLaTeX take any character, and pdflatex would stop at this one.
    return rf"{_FALLBACK} {sign}\else[U+{ord(sign):04X}]\fi{{}}"
