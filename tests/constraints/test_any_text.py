"""Whatever the text, the parser returns a set that it can write down again, or raises `ValueError`."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_fw as fw
from torch_fw.constraints.text import catalogue, to_text

pytestmark = pytest.mark.filterwarnings("error")
examples = settings(max_examples=10 * int(os.environ.get("TORCH_FW_EXAMPLES", 30)))

ATOMS = st.one_of(
    st.sampled_from(["1", "2", "0.5", "4", "1", "2", "0", "-1", "inf", "nan", "True", "None", "1e400", "1j"]),
    st.sampled_from(["'L2Ball(1)'", "''", "b'1'", "...", "x", "9" * 400, "{}", "-True", "[]", "'\\d'"]),
)
KEYWORDS = st.sampled_from(
    [""] * 12 + ["radius=", "k=", "p=", "tol=", "steps=", "dim=", "parts=", "bounds=", "*", "**"]
)


def calls(values):
    arguments = st.lists(st.builds("{}{}".format, KEYWORDS, values), max_size=4).map(", ".join)
    return st.builds("{}({})".format, st.sampled_from(sorted(catalogue())), arguments)


VALUES = st.recursive(
    ATOMS,
    lambda inner: calls(inner) | st.lists(inner, max_size=3).map(lambda each: f"[{', '.join(each)}]"),
    max_leaves=8,
)


def assert_parsed_or_refused(text):
    try:
        constraint = fw.parse_constraint(text)
    except ValueError as error:
        assert str(error)  # noqa: PT017
        return
    written = to_text(constraint)
    assert written is not None or "<tensor" in repr(constraint)
    assert written is None or fw.parse_constraint(written) == constraint


@examples
@given(calls(VALUES))
def test_calls_with_any_arguments(text):
    assert_parsed_or_refused(text)


@examples
@given(calls(VALUES), st.integers(0, 40), st.integers(0, 3), st.text(max_size=3))
def test_damaged_calls(text, at, lost, noise):
    assert_parsed_or_refused(text[:at] + noise + text[at + lost :])


@pytest.mark.parametrize(
    "text",
    [
        "L2Ball(" + "9" * 5000 + ")",
        "PerSlice(" * 3000 + "L2Ball(1)" + ")" * 3000,
        "L2Ball(" + "-" * 100_000 + "1)",
        "L2Ball(1\0)",
        "L2Ball(1, radius=1)",
        "L2Ball(radius=1, radius=2)",
        "L2Ball('\ud800')",
        "ConvexHull([[1], [1, 2]])",
        "Box([1j], 2)",
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_hard_cases_are_refused(text):
    with pytest.raises(ValueError, match=r"."):
        fw.parse_constraint(text)
