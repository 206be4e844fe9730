"""Workspace → Webhooks, with their deliveries."""

import json
from typing import Any

from nimbus.domain.scopes import allows, require_scopes
from nimbus.domain.webhooks.events import BUILT_IN_EVENTS, scope_to_read
from nimbus.domain.webhooks.views import WebhookView
from nimbus.flows.webhooks.disabling import EXPLANATIONS
from nimbus.http.console.base.routing import Pages
from nimbus.http.console.base.visit import Visit
from nimbus.http.guard.routing import Reply
from nimbus.http.routes import webhooks
from nimbus.http.routes.webhooks import DELETE, READ, WRITE, EditWebhookBody
from nimbus.http.wire.paging import PageQuery

pages = Pages()


def _may_read(visit: Visit, webhook: WebhookView) -> bool:
    return all(allows(visit.exchange.caller.scopes, scope) for scope in webhook.required_scopes)


def _may_write(visit: Visit) -> bool:
    return allows(visit.exchange.caller.scopes, "webhooks:write")


def _choices(visit: Visit, held: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the built-in events for checkboxes, and the other `held` ones for the text field."""
    scopes, catalogue = visit.exchange.caller.scopes, visit.service.scopes
    offered = [
        [f"{subject}.{verb}" for verb in verbs]
        for subject, verbs in BUILT_IN_EVENTS.items()
        if allows(scopes, scope_to_read(catalogue, f"{subject}.*"))
    ]
    others = [name for name in held if not any(name in names for names in offered)]
    return {"offered": offered, "others": others}


def _terms(visit: Visit) -> dict[str, Any]:
    form = visit.form
    events = [*form.getlist("event_subscriptions"), form.get("other_events", "")]
    return {"name": form.get("name", ""), "url": form.get("url", ""), "event_subscriptions": events}


@pages.get("/webhooks/", READ)
async def list_webhooks(visit: Visit) -> Reply:
    page = await webhooks.list_webhooks(visit.exchange, await visit.read(PageQuery))
    return await visit.page("webhooks/list.html", page=page, may_write=_may_write(visit))


@pages.get("/webhooks/new/", WRITE)
async def new_webhook_form(visit: Visit) -> Reply:
    return await visit.page("webhooks/form.html", webhook=None, **_choices(visit))


@pages.post("/webhooks/new/", WRITE, form=new_webhook_form)
async def create_webhook(visit: Visit) -> Reply:
    body = await visit.read(webhooks.NewWebhookBody, **_terms(visit))
    webhook = await webhooks.create_webhook(visit.exchange, body)
    return await visit.page("webhooks/secret.html", webhook=webhook)


async def _read(visit: Visit, webhook_id: str) -> WebhookView:
    require_scopes(visit.exchange.caller.scopes, ["webhooks:read"])  # also after a refused form
    return await webhooks.read_webhook(visit.exchange, webhook_id)


async def _read_for_change(visit: Visit, webhook_id: str) -> WebhookView:
    webhook = await _read(visit, webhook_id)
    require_scopes(visit.exchange.caller.scopes, webhook.required_scopes)
    return webhook


@pages.get("/webhooks/<webhook_id>/", READ)
async def show_webhook(visit: Visit, webhook_id: str) -> Reply:
    webhook, page = await _read(visit, webhook_id), None
    if _may_read(visit, webhook):
        query = await visit.read(webhooks.DeliveryQuery)
        page = await webhooks.list_deliveries(visit.exchange, webhook_id, query)
    return await visit.page(
        "webhooks/webhook.html",
        webhook=webhook,
        page=page,
        may_write=_may_write(visit),
        explanations=EXPLANATIONS,
    )


@pages.get("/webhooks/<webhook_id>/edit/", WRITE)
async def editing_form(visit: Visit, webhook_id: str) -> Reply:
    webhook = await _read_for_change(visit, webhook_id)
    choices = _choices(visit, webhook.event_subscriptions)
    return await visit.page("webhooks/form.html", webhook=webhook, **choices)


@pages.post("/webhooks/<webhook_id>/edit/", WRITE, form=editing_form)
async def edit_webhook(visit: Visit, webhook_id: str) -> Reply:
    body = await visit.read(EditWebhookBody, **_terms(visit))
    await webhooks.edit_webhook(visit.exchange, webhook_id, body)
    return visit.back_to(f"webhooks/{webhook_id}/", "The webhook is changed.")


@pages.post("/webhooks/<webhook_id>/turn-on/", WRITE, form=show_webhook)
async def turn_on(visit: Visit, webhook_id: str) -> Reply:
    await webhooks.edit_webhook(visit.exchange, webhook_id, EditWebhookBody(active=True))
    return visit.back_to(f"webhooks/{webhook_id}/", "The webhook is on, and you are its owner.")


@pages.post("/webhooks/<webhook_id>/turn-off/", WRITE, form=show_webhook)
async def turn_off(visit: Visit, webhook_id: str) -> Reply:
    await webhooks.edit_webhook(visit.exchange, webhook_id, EditWebhookBody(active=False))
    return visit.back_to(f"webhooks/{webhook_id}/", "The webhook is off. It gets no new events.")


@pages.post("/webhooks/<webhook_id>/test/", WRITE, form=show_webhook)
async def send_test_event(visit: Visit, webhook_id: str) -> Reply:
    await webhooks.send_test_event(visit.exchange, webhook_id)
    return visit.back_to(f"webhooks/{webhook_id}/", "A test event is on its way.")


@pages.get("/webhooks/<webhook_id>/rotate-secret/", WRITE)
async def rotation_form(visit: Visit, webhook_id: str) -> Reply:
    return await visit.page(
        "webhooks/rotate.html", webhook=await _read_for_change(visit, webhook_id)
    )


@pages.post("/webhooks/<webhook_id>/rotate-secret/", WRITE, form=rotation_form)
async def rotate_secret(visit: Visit, webhook_id: str) -> Reply:
    body = await visit.read(webhooks.RotateSecretBody)
    webhook = await webhooks.rotate_secret(visit.exchange, webhook_id, body)
    return await visit.page("webhooks/secret.html", webhook=webhook)


@pages.get("/webhooks/<webhook_id>/delete/", WRITE)
async def deletion_form(visit: Visit, webhook_id: str) -> Reply:
    return await visit.page(
        "webhooks/delete.html", webhook=await _read_for_change(visit, webhook_id)
    )


@pages.post("/webhooks/<webhook_id>/delete/", DELETE)
async def delete_webhook(visit: Visit, webhook_id: str) -> Reply:
    await webhooks.delete_webhook(visit.exchange, webhook_id)
    return visit.back_to("webhooks/", "The webhook is deleted.")


@pages.get("/webhooks/<webhook_id>/deliveries/<delivery_id>/", READ)
async def show_delivery(visit: Visit, webhook_id: str, delivery_id: str) -> Reply:
    webhook = await _read(visit, webhook_id)
    delivery = await webhooks.read_delivery(visit.exchange, webhook_id, delivery_id)
    return await visit.page(
        "webhooks/delivery.html",
        webhook=webhook,
        delivery=delivery,
        payload=json.dumps(delivery.payload, indent=2, ensure_ascii=False),
        may_write=_may_write(visit),
    )


@pages.post("/webhooks/<webhook_id>/deliveries/<delivery_id>/replay/", WRITE, form=show_delivery)
async def replay_delivery(visit: Visit, webhook_id: str, delivery_id: str) -> Reply:
    await webhooks.replay_delivery(visit.exchange, webhook_id, delivery_id)
    return visit.back_to(f"webhooks/{webhook_id}/", "The event is on its way again.")
