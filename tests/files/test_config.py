import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simopt.errors import SimoptError
from simopt.files.config import read_config


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "c.yaml"

    def read(text, *verbatim):
        path.write_text(text, encoding="utf-8")
        return read_config(path, verbatim)

    return read


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1e4", 10_000),
        ("1.0D+03", 1000),
        ("1e-3", 0.001),
        ("2.5d-1", 0.25),
        ("1e300", 1e300),
        ("2.0", 2.0),
        ("-.5", -0.5),
        ("010", 10),
        ("20_000", 20_000),
        ("-.inf", -math.inf),
        ("1:30", "1:30"),
        ("no", "no"),
        ("2024-01-02", "2024-01-02"),
        ("'1e4'", "1e4"),
        ("TRUE", True),
        ("~", None),
    ],
)
def test_scalars(read, written, value):
    found = read(f"a: {written}")["a"]
    assert found == value and type(found) is type(value)


def test_keys_stay_text(read):
    assert list(read("on: 1\nno: 1\ny: 1\nn: 1\nnull: 1\n1e3: 1")) == ["on", "no", "y", "n", "null", "1e3"]


def test_verbatim_values_keep_their_spelling(read):
    found = read("Command: [1.10, 007, true]\nb: [1.10]", "command")
    assert found == {"Command": ["1.10", "007", "true"], "b": [1.1]}


def test_aliases_merge_and_share_nothing(read):
    found = read("a: &a {x: [1], y: 2}\nb: {y: 3, <<: *a}")
    assert found == {"a": {"x": [1], "y": 2}, "b": {"x": [1], "y": 3}}
    assert found["a"]["x"] is not found["b"]["x"]


DOUBLING = "k0: &k0 [1, 1]\n" + "".join(f"k{i + 1}: &k{i + 1} [*k{i}, *k{i}]\n" for i in range(28))
CHAIN = "k0: &k0 [1]\n" + "".join(f"k{i + 1}: &k{i + 1} [*k{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  c: 2\n  b: 3", "line 4: duplicate key 'b', first given on line 2"),
        ('{"a": 1, "a": 2}', "duplicate key 'a'"),
        ("a: .NaN", "line 1: .NaN is not a usable"),
        ("a: 1e999", "too large"),
        ("a:\n\tb: 1", "line 2.*indent with spaces"),
        ("a: [1, 2\nb: 3", "line 2.*from line 1.*brackets"),
        ('a: "C:\\my\\sim"', "single quotes"),
        ("a: 1\nb: \x07", "line 2.*Delete"),
        ("a: !!python/name:math.pi ''", "tag .* is not allowed"),
        ("a: &a [*a]", "no finished &anchor"),
        ("a: 1\n---\nb: 2", "2 documents"),
        ("# nothing", "is empty"),
        ("- 1", "key: value"),
        pytest.param("a: " + "[" * 100_000, "limit of 32 levels", id="deep"),
        pytest.param(CHAIN, "limit of 32 levels", id="deep by aliases"),
        pytest.param(DOUBLING, "100,000 values", id="wide by aliases"),
        pytest.param("#" * 1_000_001, "limit of 1,000,000 bytes", id="large"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(SimoptError, match=message):
        read(text)


WORDS = st.text(st.characters(codec="ascii"), max_size=6).filter(lambda word: word != "<<")
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner), max_leaves=8)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(VALUES, st.sampled_from([None, 2, "\t"]))
def test_json_reads_back(read, value, indent):
    assert read(json.dumps({"a": value}, indent=indent)) == {"a": value}


def test_a_code_fence_and_comments_in_json(read):
    assert read("```yaml\na: //host/share\n```\n") == {"a": "//host/share"}
    assert read('// mine\n{"a": "x // y", /* two\nlines */ "b": 1 // last\n}') == {"a": "x // y", "b": 1}
