import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimbus.domain import text


@given(st.emails() | st.builds("{}@{}".format, st.text(max_size=8), st.text(max_size=8)))
def test_a_cleaned_address_is_stable(typed):
    try:
        address = text.parse_email(typed)
    except ValueError:
        return
    assert text.parse_email(address) == address
    assert text.parse_email(unicodedata.normalize("NFD", address)) == address


@pytest.mark.parametrize(
    "typed", ["a", "a@", "@b", "a b@c.d", "a@b@c", "a@b..c", "a@b\nc", "a\u200d@b"]
)
def test_what_is_no_address_is_refused(typed):
    with pytest.raises(ValueError, match=r"address|domain|line breaks"):
        text.parse_email(typed)


@pytest.mark.parametrize(
    "parse",
    [text.parse_email, text.parse_name, text.parse_new_password, text.fold, text.parse_origin],
)
def test_long_text_is_refused_before_it_is_normalized(parse, monkeypatch):
    lengths = [0]
    normalize = unicodedata.normalize

    def measuring(form, given):
        lengths.append(len(given))
        return normalize(form, given)

    monkeypatch.setattr(unicodedata, "normalize", measuring)
    with pytest.raises(ValueError, match=r"characters|too long|origin"):
        parse("a" + "\u0315" * 5000 + "\u0316" * 5000 + "@example.com")
    assert max(lengths) <= 4100


def test_a_long_name_is_refused_and_never_cut():
    fits = unicodedata.normalize("NFD", "ᾂ" * 200)
    assert text.parse_name(fits) == "ᾂ" * 200
    with pytest.raises(ValueError, match="200"):
        text.parse_name(fits + "x")
