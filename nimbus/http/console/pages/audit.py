"""Workspace → Audit log."""

from urllib.parse import urlencode

from nimbus.domain.access.key_search import without_secrets
from nimbus.domain.errors import Problem
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import audit
from nimbus.http.routes.audit import READ_LOG
from nimbus.http.wire.forms import Form

pages = Pages()


def _filters_in(form: Form) -> dict[str, str]:
    names = audit.AuditFilters.__struct_fields__
    return {name: value for name in names if (value := form.get(name, "").strip())}


def _redirect_to_filters(visit: Visit, filters: dict[str, str]) -> Reply:
    safe = {name: without_secrets(value) for name, value in filters.items()}
    return visit.back_to(f"audit-log/?{urlencode(safe)}")


@pages.get("/audit-log/", READ_LOG)
async def show_audit_log(visit: Visit) -> Reply:
    page, filters = None, _filters_in(visit.query)
    if any(value != without_secrets(value) for value in filters.values()):
        return _redirect_to_filters(visit, filters)  # or the page's links would hold a whole key
    if (await visit.frame()).workspace.tier == "enterprise":
        try:
            page = await audit.list_audit_log(visit.exchange, await visit.read(audit.AuditQuery))
        except Problem as problem:
            if problem.status != 400:
                raise
            visit.problem, visit.form = problem.with_traceback(None), visit.query
    return await visit.page("audit/log.html", page=page, filters=filters)


@pages.post("/audit-log/", READ_LOG)
async def filter_audit_log(visit: Visit) -> Reply:
    """Filter by POST, because people paste a whole key. Only its prefix is put in the URL."""
    return _redirect_to_filters(visit, _filters_in(visit.form))


@pages.get("/audit-log/export/", READ_LOG)
async def export_audit_log(visit: Visit) -> Reply:
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return await audit.export(
        visit.exchange, await visit.read(audit.ExportQuery), byte_order_mark=True
    )
