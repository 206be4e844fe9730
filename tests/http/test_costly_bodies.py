"""A body is bounded while it is decoded, and is parsed in small steps to the same result."""

import json
import random
import tracemalloc
import unicodedata
from datetime import UTC, datetime
from io import BytesIO
from urllib.parse import parse_qsl

import msgpack
import msgspec
import pytest
from werkzeug.formparser import MultiPartParser

from nimbus.domain.errors import Problem
from nimbus.domain.text import fold, normalize_password, parse_line
from nimbus.http.routes.contacts import NewContactBody
from nimbus.http.routes.keys import EditKeyBody
from nimbus.http.routes.sso import EditConnectionBody
from nimbus.http.routes.workspaces import WorkspaceSettings
from nimbus.http.wire import counting, formats, forms
from nimbus.http.wire.inputs import parse_fields, read_fields
from nimbus.http.wire.pausing import at_once

ENCODERS = {formats.JSON: msgspec.json.encode, formats.MSGPACK: msgspec.msgpack.encode}
MULTIPART = {b"content-type": b"multipart/form-data; boundary=cut"}
in_both_formats = pytest.mark.parametrize("kind", ENCODERS)


def refusal_of(work, *arguments):
    with pytest.raises(Problem) as raised:
        work(*arguments)
    return raised.value.detail


@in_both_formats
@pytest.mark.parametrize(
    ("document", "field"),
    [
        ({"note": 'a",[\\', "tags": [[]] * 300_000}, "tags"),
        ({"custom_fields": {f"{number:x}": {} for number in range(90_000)}}, "custom_fields"),
        ([[]] * 300_000, "body"),
    ],
    ids=["lists", "objects", "no object"],
)
def test_a_body_of_too_many_values_is_refused_before_they_are_built(kind, document, field):
    body = ENCODERS[kind](document)
    tracemalloc.start()
    try:
        detail = refusal_of(formats.decode, body, kind)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert detail == f"{field}: a body may hold 5000 values at most."
    assert peak < 2 * len(body) + 100_000


@in_both_formats
@pytest.mark.parametrize("item", [[], {}, 0, 'commas, [brackets] {and} "quotes" \\'])
def test_exactly_five_thousand_values_are_accepted(kind, item):
    for document in (
        {f"field {number}": item for number in range(5000)},
        {"list": [item] * 4999},
        {"list": [{"name": item}] * 2499, "last": item},
    ):
        assert formats.decode(ENCODERS[kind](document), kind) == document
        one_more = ENCODERS[kind](document | {"more": 0})
        assert "5000 values" in refusal_of(formats.decode, one_more, kind)


@in_both_formats
def test_a_large_body_may_nest_as_deep_as_a_small_one(kind):
    def nested(depth):
        return {"text": "," * 20_000, "deep": json.loads("[" * depth + "1" + "]" * depth)}

    assert formats.decode(ENCODERS[kind](nested(31)), kind) == nested(31)
    too_deep = ENCODERS[kind](nested(32))
    assert refusal_of(formats.decode, too_deep, kind) == "deep: nest at most 32 levels deep."


@pytest.mark.parametrize("step", [2, 3, 5, 1000])
def test_what_is_in_a_json_string_is_not_counted_wherever_a_step_ends(monkeypatch, step):
    monkeypatch.setattr(counting, "_CHARACTERS_PER_STEP", step)
    draw = random.Random(step)
    for _ in range(300):
        name, first, second = ("".join(draw.choices('\\",[{}] a', k=6)) for _ in range(3))
        text = json.dumps({name: [first, "", second]}, indent=draw.choice([None, 4]))
        *_, (marks, _, field) = counting.walk_json(text)
        assert (marks, json.loads(text[field])) == (4, name)


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        (formats.JSON, b'{"a":' + b'""' * 20_000 + b"," * 20_000),
        (formats.JSON, b'{"a":"' + b"," * 20_000 + b"\\"),
        (formats.MSGPACK, b"\x81\xa1a\xdb\xff\xff\xff\xff" + b"a" * 20_000),
        (formats.MSGPACK, b"\x81\xa1a" + b"\xc1" * 20_000),
        (formats.MSGPACK, msgpack.packb({"a": "a" * 20_000, "b": [1]})[:-1]),
    ],
    ids=range(5),
)
def test_a_large_malformed_body_is_called_malformed(kind, body):
    assert refusal_of(formats.decode, body, kind).startswith("body: send a JSON or MessagePack")


def test_a_time_in_a_large_messagepack_body_becomes_text():
    body = msgspec.msgpack.encode({"a": "a" * 20_000, "b": [datetime(2030, 1, 1, tzinfo=UTC)]})
    assert formats.decode(body, formats.MSGPACK)["b"] == ["2030-01-01T00:00:00+00:00"]


@pytest.mark.parametrize(
    ("shape", "name", "value"),
    [
        (EditKeyBody, "allowed_cidrs", [f"10.0.{number}.0 / 24" for number in range(200)]),
        (NewContactBody, "tags", [f"tag {number}" for number in range(100)]),
        (WorkspaceSettings, "cors_origins", [f"https://é{number}.com" for number in range(100)]),
        (EditConnectionBody, "domains", [f"é{number}.com" for number in range(20)]),
        (EditConnectionBody, "group_roles", {f"group {number}": "Admin" for number in range(20)}),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_list_is_validated_with_a_pause_for_each_entry(shape, name, value):
    given = {name: value} | ({"email": "a@example.com"} if shape is NewContactBody else {})
    assert len(list(parse_fields(shape, given))) >= len(value)
    assert len(getattr(read_fields(shape, given), name)) == len(value)


def test_an_overlong_block_is_refused_and_not_cut_to_a_wider_one():
    given = {"allowed_cidrs": "10.0.0.0/" + "0" * 300 + "24"}
    assert "is not an address" in refusal_of(read_fields, EditKeyBody, given)


def test_long_text_is_normalized_as_the_standard_library_does_it():
    draw = random.Random(1)
    marks = "\u0301\u0316\u0327\u0345\u0f73\u0344\uff9e"
    for letters in ("aßİ\ufdfa\u1100\u1161\u11a8é", "a", "\u212b"):
        for _ in range(30):
            text = "".join(draw.choices(marks * draw.choice([1, 9]) + letters, k=300))
            compatible = unicodedata.normalize("NFKC", text)
            assert normalize_password(text) == compatible
            assert fold(text) == unicodedata.normalize("NFKC", compatible.casefold())
            assert parse_line(text, 1000) == unicodedata.normalize("NFC", text)


def test_a_url_encoded_form_is_read_as_the_standard_library_reads_it(monkeypatch):
    monkeypatch.setattr(forms, "_BYTES_PER_STEP", 4)
    draw = random.Random(1)
    for _ in range(500):
        text = "".join(draw.choices(["%C3%A9", "%2B", "%26", "%", "é", "+", "&", "=", "z"], k=12))
        form, _ = at_once(forms.parse_form(text.encode(), {}))
        assert sorted(form.items(multi=True)) == sorted(parse_qsl(text, True))


def part(name, content, more=b""):
    head = b'--cut\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n' % (name, more)
    return head + content + b"\r\n"


def test_a_multipart_form_is_read_the_same_wherever_a_step_ends(monkeypatch):
    upload = b"\r\n--cu\r\n\r\n\xff--cut-\r"
    body = part(b"a", b"") + part(b"file", upload, b'; filename="f"') + part(b"a", "é\n".encode())
    body += b"--cut--\r\n"
    expected, _ = MultiPartParser().parse(BytesIO(body), b"cut", None)
    for step in range(12, len(body)):
        monkeypatch.setattr(forms, "_BYTES_PER_STEP", step)
        assert at_once(forms.parse_form(body, MULTIPART)) == (expected, {"file": upload}), step


def test_a_large_form_is_read_in_many_steps():
    assert len(list(forms.parse_form(b"a=" + b"%41" * 100_000, {}))) > 100
    assert len(list(forms.parse_form(part(b"a", b"\n" * 300_000) + b"--cut--", MULTIPART))) > 100


def test_a_form_that_is_cut_off_or_has_endless_headers_is_refused():
    for body, reason in (
        (part(b"a", b"b"), "send a form"),
        (part(b"a", b"b", b"\r\nx: y" * 2000) + b"--cut--", "4 KiB for the headers"),
    ):
        assert reason in refusal_of(at_once, forms.parse_form(body, MULTIPART))
