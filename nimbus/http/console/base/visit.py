"""`Visit` is one request for a console page: its form, its CSRF check, and the ways to respond."""

import hmac
import re
import secrets
from typing import Any, NamedTuple, TypeVar

from msgspec import UNSET, Struct
from werkzeug.datastructures import MultiDict

from nimbus.domain.access.session_rules import unmet_requirement
from nimbus.domain.errors import Problem, invalid
from nimbus.domain.limits.workspace_limits import WorkspaceLimits
from nimbus.domain.records import Policy, Workspace
from nimbus.domain.text import trim
from nimbus.http.console.base.flash_messages import NOTICE_COOKIE, read_notice, set_notice_cookie
from nimbus.http.console.base.rendering import field_error_text, page_headers, rendering
from nimbus.http.console.base.urls import workspace_path
from nimbus.http.guard.cookies import SESSION_COOKIE, read_cookie, set_cookie
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.routing import Reply
from nimbus.http.guard.turns import pacer_of
from nimbus.http.wire import formats
from nimbus.http.wire.asgi import Headers
from nimbus.http.wire.forms import Files, Form
from nimbus.http.wire.inputs import parse_fields, query_pairs, takes_list
from nimbus.http.wire.pausing import in_turns
from nimbus.storage.tables.members import MEMBERS, membership
from nimbus.storage.tables.workspaces import WORKSPACES, workspaces_by_id

S = TypeVar("S", bound=Struct)

_BROWSER_COOKIE = "nimbus_browser"
_MOST_WORKSPACES_LISTED = 200


class Frame(NamedTuple):
    """The data for the header and menu around each page of a signed-in user."""

    email: str
    workspace: Workspace
    limits: WorkspaceLimits
    workspaces: list[Workspace]
    is_admin: bool
    restricted_by: str | None

    @property
    def path(self) -> str:
        return workspace_path(self.workspace.id)


class Visit:
    def __init__(self, exchange: Exchange, form: Form, files: Files) -> None:
        self.exchange = exchange
        self.service = exchange.service
        self.query: Form = MultiDict(query_pairs(exchange.scope["query_string"]))
        self.form, self.files = form, files
        self.problem: Problem | None = None  # why the form is shown again
        self.has_emptied_field = False
        self.headers: Headers = []
        self._is_signed_in = hasattr(exchange, "caller")
        self._workspace_id = exchange.url_workspace
        self._browser = read_cookie(exchange, _BROWSER_COOKIE)
        self._frame: Frame | None = None

    def browser(self) -> bytes:
        """Return this browser's random secret, and set its cookie if it has none yet."""
        if not self._browser:
            self._browser = secrets.token_hex(32).encode()
            self.headers.append(set_cookie(self.exchange, _BROWSER_COOKIE, self._browser))
        return self._browser

    def csrf_token(self) -> str:
        secret = (
            read_cookie(self.exchange, SESSION_COOKIE) if self._is_signed_in else self.browser()
        )
        return self.service.sealer.digest("csrf", secret).hex()

    def verify_csrf_token(self) -> None:
        site = self.exchange.headers.get(b"sec-fetch-site", b"same-origin")
        sent = self.form.get("csrf_token", "").encode()
        if site != b"same-origin" or not hmac.compare_digest(sent, self.csrf_token().encode()):
            raise Problem(
                403,
                "csrf_failed",
                "This form is out of date, or came from another site. Allow cookies, open "
                f"{self.service.public_url}/console/ and try again.",
            )

    async def read(self, shape: type[S], **overrides: Any) -> S:
        """Parse the form, or a GET's query, into an API Struct. A blank field counts as left out.

        An unticked box sends nothing, so give such fields as overrides. UNSET leaves one out.
        """
        sent = self.query if self.exchange.scope["method"] == "GET" else self.form
        given: dict[str, Any] = {}
        for name in shape.__struct_fields__:
            if values := [value for value in sent.getlist(name) if value.strip()]:
                given[name] = values if takes_list(shape, name) else values[0]
        chosen = {name: value for name, value in (given | overrides).items() if value is not UNSET}
        return await in_turns(pacer_of(self.exchange), parse_fields(shape, chosen, strict=False))

    async def json_object(self, name: str) -> dict[str, Any]:
        """Decode a field of the form that holds a JSON object."""
        decoding = formats.decoding(
            self.form[name].encode(), formats.JSON, self.exchange.claim_more
        )
        return await in_turns(pacer_of(self.exchange), decoding)

    def number(self, name: str) -> int | None:
        """Parse a whole number such as 10,000 from the form. Return None if the field is blank."""
        if not (text := trim(self.form.get(name, ""))):
            return None
        if not re.fullmatch(r"\d{1,12}|\d{1,3}([\s,.'_]\d{3}){1,3}", text):
            raise invalid(name, "give a whole number.")
        return int(re.sub(r"\D", "", text))

    def error_of(self, field: str | None) -> str | None:
        problem = self.problem
        if problem is None or problem.members.get("field") != field:
            return None
        return field_error_text(problem.detail, field)

    async def frame(self) -> Frame:
        if self._frame is None:
            caller = self.exchange.caller
            assert caller.session is not None
            named = self._workspace_id if self._workspace_id in caller.workspaces else None
            shown_id = named or caller.home_id
            ids = list({*caller.workspaces[:_MOST_WORKSPACES_LISTED], shown_id, caller.home_id})
            queries = [workspaces_by_id(ids), membership(shown_id, caller.subject)]
            rows, own = await self.service.database.read_all(("console", caller.subject), queries)
            found: dict[str, Workspace] = {}
            pacer = pacer_of(self.exchange)
            for row in rows:
                found |= {workspace.id: workspace for workspace in WORKSPACES.parse([row])}
                await pacer.pace()
            if not found.keys() >= {shown_id, caller.home_id}:
                raise Problem(404, "not_found", "This workspace was deleted.")
            unmet = unmet_requirement(Policy.of(found[caller.home_id]), caller.session)
            self._frame = Frame(
                email=str(caller.email),
                workspace=found[shown_id],
                limits=WorkspaceLimits.of(found[shown_id], self.service.plans),
                workspaces=sorted(found.values(), key=lambda each: each.name.casefold()),
                is_admin=any(member.role == "admin" for member in MEMBERS.parse(own)),
                restricted_by=unmet.code if unmet else None,
            )
        return self._frame

    async def page(
        self, template: str, /, *, forms_may_leave: bool = False, **context: Any
    ) -> Reply:
        if notice := read_notice(self.exchange):
            self.headers.append(set_cookie(self.exchange, NOTICE_COOKIE, b"", 0))
        frame = await self.frame() if self._is_signed_in else None
        context = {"visit": self, "frame": frame, "notice": notice, **context}
        body = await in_turns(pacer_of(self.exchange), rendering(template, context))
        status = 200
        headers = page_headers(self.service.public_url, forms_may_leave=forms_may_leave)
        if (problem := self.problem) is not None:
            status = 400 if problem.status == 401 else problem.status
            if problem.retry_after_seconds is not None:
                headers.append((b"retry-after", b"%d" % problem.retry_after_seconds))
        return Reply(status, headers + self.headers, body)

    def redirect(self, location: str, notice: str | None = None) -> Reply:
        """Redirect with a 303. Pass a location that a client sent through `local_path` first."""
        if notice is not None:
            self.headers.append(set_notice_cookie(self.exchange, notice))
        return Reply(303, [(b"location", location.encode()), *self.headers])

    def back_to(self, page: str, notice: str | None = None) -> Reply:
        """Redirect to a page, such as "keys/", of the URL's workspace or else the caller's home."""
        workspace_id = self._workspace_id or self.exchange.caller.home_id
        return self.redirect(workspace_path(workspace_id) + page, notice)
