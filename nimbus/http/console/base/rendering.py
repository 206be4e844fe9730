"""Renders the Jinja templates, and builds the security headers of every page."""

import re
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined
from jinja2.runtime import Context
from markupsafe import Markup

from nimbus.domain.times import format_time, parse_time
from nimbus.http.console.base.charts import top_of_axis
from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.pausing import Pausing, at_once

_POLICY = (
    b"default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:;"
    b" base-uri 'none'; frame-ancestors 'none'"
)
_BROWSERS = (("Edg", "Edge"), ("Firefox", "Firefox"), ("Chrom", "Chrome"), ("Safari", "Safari"))
_CONTEXTS = "_contexts"
_SYSTEMS = ("Android", "iPhone", "iPad", "Windows", "Mac", "Linux")


def _when(moment: str | float | None, never: str = "Never") -> str:
    """Render a time in UTC. The console's script converts it to the reader's time zone."""
    if moment is None:
        return never
    seconds = parse_time(moment) if isinstance(moment, str) else moment
    shown = datetime.fromtimestamp(seconds, UTC).strftime("%d %b %Y, %H:%M UTC")
    return Markup('<time datetime="{}">{}</time>').format(format_time(int(seconds)), shown)


def _device(user_agent: str) -> str:
    browser = next((name for mark, name in _BROWSERS if mark in user_agent), None)
    system = next((name for name in _SYSTEMS if name in user_agent), None)
    return f"{browser} on {system}" if browser and system else user_agent[:60] or "Unknown device"


class _ListedContext(Context):
    """Adds itself to its page's list of contexts. Each import and block can make another."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.parent.get(_CONTEXTS, []).append(self)


_TEMPLATES = Environment(
    loader=PackageLoader("nimbus.http.console"),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.context_class = _ListedContext
_TEMPLATES.filters |= {"when": _when, "device": _device, "number": "{:,}".format}
_TEMPLATES.filters["top_of_axis"] = top_of_axis


def rendering(template: str, context: dict[str, Any]) -> Pausing[bytes]:
    pieces, contexts = [], list[Context]()
    try:
        for piece in _TEMPLATES.get_template(template).generate(context | {_CONTEXTS: contexts}):
            pieces.append(piece.encode(errors="replace"))
            yield
    finally:
        # A context and its macros refer to each other, and would keep all that the page showed
        # until a full garbage collection.
        for each in contexts:
            each.parent, each.vars = {}, {}
    return b"".join(pieces)


def render(template: str, context: dict[str, Any]) -> bytes:
    return at_once(rendering(template, context))


def _transport_security(public_url: str) -> Headers:
    """Return the HSTS header, but not on localhost, where it would affect every other port too."""
    parts = urlsplit(public_url)
    if parts.scheme != "https" or parts.hostname == "localhost":
        return []
    return [(b"strict-transport-security", b"max-age=31536000")]


def page_headers(public_url: str, *, forms_may_leave: bool = False) -> Headers:
    """Set `forms_may_leave` if a form posts or redirects off-site: `form-action` blocks both."""
    policy = _POLICY if forms_may_leave else _POLICY + b"; form-action 'self'"
    return [
        (b"content-type", b"text/html; charset=utf-8"),
        (b"content-security-policy", policy),
        (b"x-frame-options", b"DENY"),
        (b"referrer-policy", b"same-origin"),
        (b"cross-origin-resource-policy", b"same-origin"),
        *_transport_security(public_url),
    ]


def field_error_text(detail: str, field: str | None) -> str:
    """Turn an API error's detail into a sentence to show beside the form field."""
    text = detail.removeprefix(f"{field}: ")
    if re.match(r"(is|must|has|holds|was) ", text):
        return f"This {text}"
    return text[:1].upper() + text[1:] if text[:1].isalpha() else text
