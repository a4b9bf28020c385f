import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jlann.engine.state.tokens import split_words


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Error E1234: snake_case, x-ray's 3.14", "error e1234 snake case x ray s 3 14"),
        ("Straße ΟΔΟΣ οδος", "strasse οδοσ οδοσ"),
        ("ﬁle Ｅ１２ x² café cafe\u0301", "file e12 x2 café café"),
        ("हिन्दी भाषा", "हिन्दी भाषा"),
        ("東京タワーはAPI2で、猫", "東京 京タ タワ ワー ーは api2 で 猫"),
        ("ｶﾞｲﾄﾞ", "ガイ イド"),
        ("ภาษา", "ภา าษ ษา"),
        ("한국어 문장", "한국어 문장"),
        ("葛\U000e0100飾 1\ufe0f\u20e3 🙂 \ud800 \u0301 \0", "葛飾 1"),
    ],
    ids=range(9),
)
def test_words(text, words):
    assert split_words(text) == words.split()


@given(st.text(st.characters(max_codepoint=127)))
def test_the_quick_way_for_ascii_agrees_with_the_general_one(text):
    assert [*split_words(text), "é"] == split_words(text + " é")


@given(st.text(max_size=20))
def test_equivalent_spellings_have_the_same_words(text):
    assert split_words(unicodedata.normalize("NFD", text)) == split_words(text)


def test_a_flood_of_marks_is_cut_short():
    (word,) = split_words("q" + "\u0301\u0316" * 200_000)
    assert len(word) == 31
