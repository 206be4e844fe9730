"""Parsing and normalizing typed or pasted text: names, e-mail addresses, passwords and origins.

Each parser raises ValueError with a message for the user, and its caller adds the field's name.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal
from urllib.parse import urlsplit

import idna

from nimbus.domain.errors import quote

PASSWORD_LENGTHS = range(8, 1025)
MOST_ORIGINS = 100

_LONGEST_TO_NORMALIZE = 4096
_MOST_ENTRIES = 1000
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"
_SAFE_TO_NORMALIZE = 128
_RUN_OF_MARKS = re.compile(rb"[^\0]{8,}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_LOCAL_PART = re.compile(r'[^\s@<>()\[\]\\,;:".]+(\.[^\s@<>()\[\]\\,;:".]+)*')
_HOST = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")
_DEFAULT_PORTS = {"http": 80, "https": 443}
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, or whatever a byte-order mark announces."""
    marked = (name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = next(marked, "utf-8")
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {encoding.upper()}. Use UTF-8.") from None
    if "\x00" in text:
        raise ValueError("holds NUL bytes, as UTF-16 does. Use UTF-8.")
    return text


def trim(text: str) -> str:
    return text.strip() if text.isascii() else text.strip().strip(_INVISIBLE).strip()


def _bounded(text: str) -> str:
    if len(text) > _LONGEST_TO_NORMALIZE:
        raise ValueError("is far too long.")
    return text


def _normalize(form: Literal["NFC", "NFKC"], text: str) -> str:
    """Normalize as `unicodedata` does, which takes quadratic time to sort combining marks.

    So long text is decomposed in pieces, and its marks are sorted here (Unicode, section 3.11).
    """
    if len(text) <= _SAFE_TO_NORMALIZE or text.isascii():
        return unicodedata.normalize(form, text)
    decomposed: Literal["NFD", "NFKD"] = "NFD" if form == "NFC" else "NFKD"
    starts = range(0, len(text), _SAFE_TO_NORMALIZE)
    text = "".join(
        unicodedata.normalize(decomposed, text[start : start + _SAFE_TO_NORMALIZE])
        for start in starts
    )
    if not unicodedata.is_normalized(decomposed, text):
        letters = list(text)
        for run in _RUN_OF_MARKS.finditer(bytes(map(unicodedata.combining, text))):
            letters[run.start() : run.end()] = sorted(
                text[run.start() : run.end()], key=unicodedata.combining
            )
        text = "".join(letters)
    return unicodedata.normalize("NFC", text)


def fold(text: str) -> str:
    """Normalize text for comparison, so that letter case and equivalent Unicode do not matter."""
    compatible = _normalize("NFKC", _bounded(trim(text)))
    folded = compatible.casefold()
    return folded if folded == compatible else _normalize("NFKC", folded)


def split_list(given: str | Iterable[str]) -> list[str]:
    entries = [given] if isinstance(given, str) else given
    parts = " ".join(entries).replace(",", " ").replace(";", " ").split(None, _MOST_ENTRIES)
    if len(parts) > _MOST_ENTRIES:
        raise ValueError("has too many entries.")
    return [part for part in map(trim, parts) if part]


def parse_line(text: str, longest: int = 200) -> str:
    # No letter decomposes into more than four code points, so the cut loses no text that fits.
    line = _normalize("NFC", trim(text)[: 4 * (longest + 1)])
    if len(line) > longest:
        raise ValueError(f"use at most {longest} characters.")
    if _CONTROL.search(line):
        raise ValueError("remove line breaks and control characters.")
    return line


def parse_name(text: str) -> str:
    if name := parse_line(text):
        return name
    raise ValueError("must not be empty.")


def ascii_host(host: str) -> str:
    try:
        encoded = host if host.isascii() else idna.encode(host, uts46=True).decode()
    except UnicodeError:
        encoded = ""
    if not _HOST.fullmatch(encoded):
        raise ValueError("has no valid domain name.")
    return encoded


def parse_email(text: str) -> str:
    # lower(), not casefold(): "ß" and "ss" are different mailboxes.
    address = unicodedata.normalize("NFC", parse_line(text, 254).lower())
    local, _, domain = address.rpartition("@")
    if not _LOCAL_PART.fullmatch(local) or not local.isprintable():
        raise ValueError("give an e-mail address such as name@example.com.")
    host = ascii_host(domain)
    try:
        return f"{local}@{idna.decode(host) if 'xn--' in host else host}"
    except UnicodeError:
        raise ValueError("has no valid domain name.") from None


def normalize_password(password: str) -> str:
    """Apply NFKC, since keyboards compose letters differently (NIST SP 800-63B, 5.1.1.2)."""
    return _normalize("NFKC", password)


def parse_new_password(password: str) -> str:
    composed = _normalize("NFC", password[: _LONGEST_TO_NORMALIZE + 4])
    if len(composed) not in PASSWORD_LENGTHS:
        raise ValueError("use 8 to 1,024 characters.")
    return password


def parse_origin(text: str) -> str:
    """Parse an origin into the form in which a browser sends it in the Origin header."""
    refusal = ValueError(
        "give an origin such as https://app.example.com, with no path, user or wildcard"
        + ("." if "@" in text else f", not {quote(text)}.")
    )
    try:
        parts = urlsplit(parse_line(text, 300))
        name = parts.hostname or ""
        host = f"[{name}]" if ":" in name else ascii_host(name)
        port = parts.port
    except ValueError:
        raise refusal from None
    extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if parts.scheme not in _DEFAULT_PORTS or extras or not host.isascii():
        raise refusal
    suffix = "" if port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{port}"
    return f"{parts.scheme}://{host}{suffix}"


def parse_origins(given: str | Iterable[str]) -> tuple[str, ...]:
    entries = split_list(given)
    if len(entries) > MOST_ORIGINS:
        raise ValueError(f"list at most {MOST_ORIGINS} origins.")
    return tuple(dict.fromkeys(map(parse_origin, entries)))
