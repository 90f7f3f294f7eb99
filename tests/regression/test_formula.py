"""The parser and the algebra of terms, with no table."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import raises
from torchsmc.regression.formula.syntax import MAX_LENGTH, FormulaError, Node, parse
from torchsmc.regression.formula.terms import expand


def terms_of(right):
    return expand(parse(f"y ~ {right}")[1], lambda: [Node("name", name) for name in "abc"])


def labels(terms):
    return " ".join(":".join(node.label for node in term) for term in terms)


# The right sides are what R's terms() gives.
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a * b * c", "a b c a:b a:c b:c a:b:c"),
        ("a:b + c + b:a + c", "c a:b"),
        ("(a + b):c", "a:c b:c"),
        ("a / b / c", "a a:b a:b:c"),
        ("(a + b) / c", "a b a:b:c"),
        ("a / (b + c)", "a a:b a:c"),
        ("(a + b + c)^2 - a:c", "a b c a:b b:c"),
        (".**2 - .", "a:b a:c b:c"),
        (". - b + log(b)", "a c log(b)"),
        ("a - a + a", "a"),
        ("a * b - (a + b)", "a:b"),
        ("a:a", "a"),
        ("`a b` + Q('c-d') + Sepal.Length + größe + मूल्य", "a b c-d Sepal.Length größe मूल्य"),
        ("`it``s`", "it`s"),
        ("I(a+b) + I(a + b) + (a > 1)", "I(a+b) a > 1"),
    ],
)
def test_terms_are_those_of_r(right, expected):
    assert labels(terms_of(right).terms) == expected


@pytest.mark.parametrize("right", ["0 + a", "a - 1", "-1 + a", "a + 1 + 0", "(a + 0)", "a + -1"])
def test_ways_to_remove_the_intercept(right):
    assert (terms_of(right).intercept, terms_of(right + " + 1").intercept) == (False, True)


def test_group_terms():
    found = terms_of("a + (1 | g/h) + (0 + a || g:k) + (a * b | g) + offset(c)")
    groups = [
        (labels(g.terms), g.intercept, labels([g.factors]), g.correlated) for g in found.groups
    ]
    assert groups == [
        ("", True, "g", True),
        ("", True, "g:h", True),
        ("a", False, "g:k", False),
        ("a b a:b", True, "g", True),
    ]
    assert (labels(found.terms), found.intercept, len(found.offsets)) == ("a", True, 1)


# A § marks where the error must point.
@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("§y + x", "a target, ~ and terms"),
        ("y ~ x +§", "found the end"),
        ("y ~ log(x§", r"expected ',' or '\)'"),
        ("y ~ x§)", "expected . or the end"),
        ("y ~ x §~ z", "found '~'"),
        ("y ~ unit §price", "`my name`"),
        ("y ~ cost§$", "`my name`"),
        ("y ~ §`x", "never closed"),
        ("y ~ §x^2", r"write I\(x\^2\)"),
        ("y ~ x/§10", r"use I\(\)"),
        ("y ~ x + §2", "only numbers"),
        ("y ~ §x + 1 | g", r"\(1 \| g\)"),
        ("y ~ §x + z > 0", "needs brackets"),
        ("y ~ x:§offset(z)", "only be added"),
        ("y ~ (x §= 1)", "use =="),
        ("y ~ I(0 < x §< 1)", "with &"),
        ("y ~ I(§1e999)", "too large"),
        ("y ~ __import__('os')§.system('ls')", "operator is missing"),
    ],
)
def test_errors_point_at_the_place(marked, message):
    formula = marked.replace("§", "")
    with raises(FormulaError, "formula", saying=message) as caught:
        expand(parse(formula)[1], list)
    assert caught.value.at == marked.index("§")
    *_, shown, caret = str(caught.value.pointing_into(formula)).split("\n")
    assert shown[: caret.index("^")].lstrip() == marked.partition("§")[0]


@pytest.mark.parametrize(
    "right",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
        "x" + "*x" * 20_000,
        "x" + "^2" * 5000,
        "x" + " " * MAX_LENGTH,
        "(" + "+".join(f"x{i}" for i in range(100)) + ")^50",
        "*".join(f"x{i}" for i in range(30)),
    ],
    ids=lambda right: right[:6],
)
def test_length_and_depth_are_limited(right):
    with pytest.raises(FormulaError) as caught:
        terms_of(right)
    assert len(str(caught.value.pointing_into(f"y ~ {right}"))) < 400


def test_a_long_sum_is_not_deep():
    assert len(terms_of(" + ".join(f"x{i}" for i in range(3000))).terms) == 3000


@settings(max_examples=300)
@given(st.text("ab01.+-*/:^|&!<=()[],`'\" ~\n\0é", max_size=14))
def test_any_text_is_parsed_or_refused_at_a_place(right):
    try:
        found = terms_of(right)
    except FormulaError as error:
        assert 0 <= error.at <= len(right) + 4
    else:
        assert len(set(map(frozenset, found.terms))) == len(found.terms)
