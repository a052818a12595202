import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqivformula import CQIVError, stata
from cqivformula.stata.command import Command, parse

BASE = "cqiv y x (d = z)"


def underlined(error):
    """Return the text above the carets of an error."""
    *_, line, marks = str(error.value).split("\n")
    return line[marks.index("^") : len(marks)]


@pytest.mark.parametrize(
    "text",
    [
        ". cqiv y x (d = z), q(25)",
        "cqiv y x(d=z),q(25)",
        "\n\tcqiv  y x ( d = z ) , q ( 25 )\r\n\r\n",
        "\ufeffcqiv y x (d = z), q(25)",
        "* first\n// second\ncqiv y x (d = z), q(25) // third\n* fourth",
        "* a comment ///\n  that goes on\ncqiv y x (d = z), q(25)",
        "cqiv y x /// w\n (d = z), ///\r\n q(25)",
        "cqiv y x /* w /* nested */ v\n*/ (d = z), q(25) /* top */",
    ],
)
def test_spacing_and_comments_change_nothing(text):
    assert parse(text) == parse("cqiv y x (d = z), q(25)")


def test_comment_marks_inside_a_string_are_text():
    command = parse(BASE + ' if s == "a // b /* c"')
    assert command.condition.arguments[1].token.text == '"a // b /* c"'


def test_if_in_and_weight_come_in_any_order():
    assert parse(f"{BASE} [pw=w] in 1/9 if x") == parse(f"{BASE} if x in 1/9 [aw=w]")


@pytest.mark.parametrize(
    ("text", "token", "words"),
    [
        ("regress y x", "regress", "the command cqiv"),
        ("by g: cqiv y x, e", "by", "the command cqiv"),
        ("xi: cqiv y i.x, e", "xi", "works without"),
        ("cqiv y x", "y", "add the option exogenous"),
        ("cqiv y x [d = z]", "d", "parentheses"),
        ("cqiv y x (d e = z)", "e", "one endogenous"),
        ("cqiv y x (d = )", ")", "an instrument"),
        ("cqiv y (d = z) x", "x", "before the parentheses"),
        ("cqiv y $controls (d = z)", "$", "Macros"),
        ("cqiv y `controls' (d = z)", "`", "Macros"),
        ("cqiv y i.a#i.b (d = z)", "#", "Interactions"),
        ("cqiv y L.x (d = z)", "L.", "not supported"),
        ("cqiv y a*-b (d = z)", "a*", "without wildcards"),
        (f"{BASE};", ";", "delimit"),
        (f"{BASE} using f", "using", "Expected if, in"),
        (f"{BASE} /* open", "/*", "never closed"),
        (f"{BASE}// tight", "//", "space before"),
        (f"{BASE} [fweight=w]", "fweight", "pweight or aweight"),
        (f"{BASE} if x = 1", "=", "=="),
        (f"{BASE} if x if z", "if", "one 'if'"),
        (f"{BASE} if x[_n-1] > 0", "[_n", "Subscripts"),
        (f"{BASE} if x == .a", ".a", "missing(x)"),
        (f"{BASE} if e(sample)", "e", "not supported"),
        (f"{BASE} if __import__('os')", "__import__", "not supported"),
        (f"{BASE} if inrange(x, 1)", "inrange", "3 arguments, not 2"),
        (f"{BASE} in 1.5/3", "1.5", "row number"),
        (f"{BASE}, exogenous", "exogenous", "Leave one out"),
        (f"{BASE}, quantils(5)", "quantils", "Did you mean quantiles?"),
        (f"{BASE}, l(90)", "l", "Did you mean"),
        (f"{BASE}, vce(robust)", "vce", "not allowed"),
        (f"{BASE}, q(5) quant(6)", "quant", "twice"),
        (f"{BASE}, q(.25 .5)", ".25", "Did you mean 25?"),
        (f"{BASE}, q(50 100)", "100", "below 100"),
        (f"{BASE}, q(10(0)20)", "0", "never lead"),
        (f"{BASE}, q(20(5)10)", "5", "never lead"),
        (f"{BASE}, top(1)", "(", "no argument"),
        (f"{BASE}, f(probit)", "probit", "quantile, distribution, ols"),
        (f"{BASE}, level(.95)", ".95", "from 10 to 99.99"),
        (f"{BASE}, b(2.5)", "2.5", "whole number"),
        (f"{BASE}, c(1e999)", "1e999", "a number"),
        (f"{BASE}, ldv1(logit)", "ldv1", "no effect with firststage(quantile)"),
        (f"{BASE}, uncensored corner", "corner", "no effect with uncensored"),
        (f"{BASE}, c(1) censorvar(v)", "c", "no effect with censorvar()"),
        ("cqiv y x, e f(ols)", "f", "no effect with exogenous"),
        ("cqiv y x ///\n (d = z), ///\n  bogus", "bogus", "not allowed"),
    ],
)
def test_a_mistake_is_underlined(text, token, words):
    with pytest.raises(CQIVError) as error:
        parse(text)
    assert words in str(error.value)
    assert underlined(error) == token


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "the command ends"),
        (None, "must be a string"),
        (f"{BASE}\n{BASE}", "Give one command"),
        ("cqiv y" + " x" * 10**7, "the limit is 20,000"),
        (f"{BASE} if " + "(" * 9000 + "x" + ")" * 9000, "nested more than 50"),
        (f"{BASE} if " + "!" * 19000 + "x", "nested more than 50"),
        (f"{BASE} if " + "-" * 19000 + "x", "nested more than 50"),
        (f"{BASE} if " + "abs(" * 4000, "nested more than 50"),
        (f"{BASE} if x" + "+x" * 9000, "more than 100 operators"),
        (f"{BASE} if inlist(x" + ",1" * 9000 + ")", "2 to 250 arguments"),
        (f"{BASE} if " + "1" * 19000 + "x", "Expected a variable"),
        (f"{BASE} " + "/*" * 9000, "never closed"),
        (f"{BASE} in " + "9" * 9000, "row number"),
        (f"{BASE}, q(1(1e-300)99)", "more than 1,000 quantiles"),
        (f"{BASE}, q(" + "1(.1)99 " * 2000 + ")", "more than 1,000 quantiles"),
        (f"{BASE}, q(1/1000000000000)", "below 100"),
        (f"{BASE}, co(boot) b(1e12)", "100,000"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_empty_and_huge_commands_are_refused_briefly(text, words):
    with pytest.raises(CQIVError, match=words) as error:
        parse(text)
    assert len(str(error.value)) < 500


WORDS = r"""
    cqiv y x d z x* ~ a-b i. ib2. i.( if in f l pw aweight _n _N é ² q c top e u f( ols
    firstvar co boot clu b le to missing( inlist( inrange( ( ) [ ] , = == != ~= < >= & |
    ! + - * / ^ : . .a # $ ` ' " \ { } 0 1 50 -3 .5 1e400 "s" // /* */
"""
PIECES = [*WORDS.split(), " ///\n", "\n"]
FULL = (
    'qui cqiv y x* i.g a-b (d = z) if inrange(x, 1, .) & !(s == "a") | x^2 / _N > 1 '
    "in 2/l [pw = w + 1], q(10(10)30 50) c(v) t firstvar(x) co(boot) clu(g) b(9)"
)
soup = st.lists(st.sampled_from([*PIECES, *" " * 30]), max_size=12).map("".join)


NAMES = st.sampled_from(["x", "age2", "_w", "é"])


@given(
    st.lists(NAMES, max_size=3, unique=True),
    st.lists(st.sampled_from(["z1", "z2"]), min_size=1, unique=True),
    st.lists(st.integers(1, 99), min_size=1, max_size=4, unique=True).map(sorted),
    st.sampled_from(["", " if x > 1", " in 2/9", " [pw = w]"]),
    st.sampled_from(["q", "quant", "quantiles"]),
)
def test_a_sound_command_is_read_as_written(controls, z, percents, middle, option):
    numbers = " ".join(map(str, percents))
    text = (
        f"cqiv y {' '.join(controls)} (d = {' '.join(z)}){middle}, {option}({numbers})"
    )
    command = parse(text)
    assert (command.outcome.text, command.endogenous.text) == ("y", "d")
    assert [item.first.text for item in command.controls] == controls
    assert [item.first.text for item in command.instruments] == z
    assert list(command.options["quantiles"]) == percents
    given_parts = command.condition, command.rows, command.weight
    expected = [word in middle for word in (" if", " in", "pw")]
    assert list(map(bool, given_parts)) == expected
    compile(stata.translate(text), "translation", "exec")


@st.composite
def damaged(draw):
    start = draw(st.integers(0, len(FULL)))
    stop = start + draw(st.integers(0, 6))
    middle = draw(st.sampled_from(["", *PIECES]) | st.text(max_size=2))
    return FULL[:start] + middle + FULL[stop:]


def starting(*starts):
    return st.tuples(st.sampled_from(starts), soup | st.text()).map("".join)


@pytest.mark.parametrize(
    "texts",
    [
        st.text(),
        damaged(),
        starting("cqiv ", f"{BASE} if ", f"{BASE}, ", f"{BASE}, q("),
    ],
    ids=["any", "damaged", "continued"],
)
@given(st.data())
def test_any_text_gives_a_command_or_our_error(texts, data):
    assert parse(FULL).options["cluster"].text == "g"
    for text in data.draw(st.lists(texts, min_size=5, max_size=5)):
        try:
            command, script = parse(text), stata.translate(text)
        except CQIVError as error:
            assert "^" in str(error).rpartition("\n")[2]
        else:
            assert isinstance(command, Command)
            compile(script, "translation", "exec")
