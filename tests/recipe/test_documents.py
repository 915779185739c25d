import pytest
from hypothesis import given
from hypothesis import strategies as st

from da_pipeline import InputError
from da_pipeline.recipe.documents import dump, parse_document


def parse(text):
    return parse_document(text, "r.yaml").content


def test_words_stay_words():
    text = "[no, on, 010, 12:30, 2000-02-30, 1e-3, -2, true, null, '7']"
    assert parse(text) == ["no", "on", "010", "12:30", "2000-02-30", 0.001, -2, True, None, "7"]


def test_anchors_merge():
    assert parse("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}")["b"] == {"p": 1, "q": 3}


@given(
    st.dictionaries(
        st.text("abc1e-", min_size=1),
        st.lists(st.text() | st.integers(-99, 99) | st.floats(-1e30, 1e30)),
    )
)
def test_what_is_dumped_reads_back(content):
    assert parse(dump(content)) == content


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "r.yaml, line 2: 'a' is given twice"),
        ("a:\n\tb: 1", "r.yaml, line 2: this is not valid YAML"),
        ("files: *.nc", "put quotes"),
        ("a: !!python/object/apply:print [x]", "is not allowed"),
        ("a: &a [*a]", "levels"),
        ("[" * 5000, "levels"),
        (BOMB, "values"),
    ],
)
def test_bad_yaml(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)
