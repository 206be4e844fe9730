"""Webhooks, their deliveries, and the events that a guarded API publishes."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from nimbus.actors.messages.events import PublishEvent, ReplayDelivery, SendTestEvent
from nimbus.actors.messages.webhooks import CreateWebhook, DeleteWebhook, EditWebhook, RotateSecret
from nimbus.domain.errors import invalid, not_found
from nimbus.domain.scopes import require_scopes
from nimbus.domain.times import format_time
from nimbus.domain.webhooks.events import parse_event_data, parse_event_type, parse_subscriptions
from nimbus.domain.webhooks.records import DeliveryStatus, Webhook
from nimbus.domain.webhooks.views import DeliveryView, WebhookView, delivery_view, webhook_view
from nimbus.flows.webhooks.sender import Sender, new_signing_secret
from nimbus.http.guard.access import ANY_CREDENTIAL, Access
from nimbus.http.guard.exchange import Exchange
from nimbus.http.guard.pages import read_page
from nimbus.http.guard.routing import RouteGroup
from nimbus.http.wire.inputs import Name, given_fields
from nimbus.http.wire.paging import Page, PageQuery
from nimbus.storage.drivers.driver import Row, Statement
from nimbus.storage.table import Window
from nimbus.storage.tables.deliveries import (
    DELIVERIES,
    bodies_of,
    delivery_by_id,
    newest_deliveries,
)
from nimbus.storage.tables.webhooks import WEBHOOKS, webhook_by_id

routes = RouteGroup()

READ = Access(scope="webhooks:read", management=True)
WRITE = Access(scope="webhooks:write", management=True)
DELETE = Access(scope="webhooks:write", urgent=True, management=True)
_DAY = 86_400

EventList = Annotated[list[str] | str, parse_subscriptions]


class NewWebhookBody(Struct):
    name: Name
    url: str
    event_subscriptions: EventList
    active: bool = True


class EditWebhookBody(Struct):
    name: Name | UnsetType = UNSET
    url: str | UnsetType = UNSET
    event_subscriptions: EventList | UnsetType = UNSET
    active: bool | UnsetType = UNSET


class RotateSecretBody(Struct):
    grace_seconds: Annotated[int, Meta(ge=0, le=30 * _DAY)] = _DAY


class DeliveryQuery(PageQuery):
    status: DeliveryStatus | None = None


class EventBody(Struct):
    type: Annotated[str, parse_event_type]
    data: Annotated[dict[str, Any], parse_event_data]


class PublishedEvent(Struct):
    id: str
    type: str
    timestamp: str


def _terms(exchange: Exchange, body: NewWebhookBody | EditWebhookBody) -> dict[str, Any]:
    terms = given_fields(body)
    if "url" in terms:
        try:
            terms["url"] = exchange.service.part(Sender).outbound.check_url(terms["url"])
        except ValueError as error:
            raise invalid("url", str(error)) from None
    return terms


def _view(exchange: Exchange, webhook: Webhook, secret: str | UnsetType = UNSET) -> WebhookView:
    service = exchange.service
    return webhook_view(service.sealer, webhook, exchange.caller.scopes, service.clock(), secret)


async def _read(exchange: Exchange, query: Statement) -> list[Row]:
    return list(await exchange.service.database.read(exchange.caller.lane, query))


async def _read_deliveries(exchange: Exchange, webhook_id: str, query: Statement) -> list[Row]:
    """Read deliveries in one snapshot with their webhook, so the scope check covers them all."""
    caller = exchange.caller
    webhooks, rows = await exchange.service.database.read_all(
        caller.lane, [webhook_by_id(caller.workspace_id, webhook_id), query]
    )
    if not webhooks:
        raise not_found("webhook")
    require_scopes(caller.scopes, WEBHOOKS.parse(webhooks)[0].scopes)
    return list(rows)


@routes.add("POST", "/webhooks/", WRITE, 201)
async def create_webhook(exchange: Exchange, body: NewWebhookBody) -> WebhookView:
    """You also need the read scope of each event's subject: contacts:read for contact.created."""
    service, secret = exchange.service, new_signing_secret()
    change = CreateWebhook(_terms(exchange, body), secret, service.sealer, by=exchange.author)
    return _view(exchange, await service.submit(change), secret)


@routes.add("GET", "/webhooks/", READ)
async def list_webhooks(exchange: Exchange, query: PageQuery) -> Page[WebhookView]:
    async def read(window: Window) -> Sequence[Row]:
        workspace_id = exchange.caller.workspace_id
        return await _read(
            exchange, WEBHOOKS.select_window(window, "workspace_id = $1", workspace_id)
        )

    return await read_page(
        exchange, query, read, lambda row: _view(exchange, WEBHOOKS.parse([row])[0])
    )


@routes.add("GET", "/webhooks/<webhook_id>/", READ)
async def read_webhook(exchange: Exchange, webhook_id: str) -> WebhookView:
    rows = await _read(exchange, webhook_by_id(exchange.caller.workspace_id, webhook_id))
    if not rows:
        raise not_found("webhook")
    return _view(exchange, WEBHOOKS.parse(rows)[0])


@routes.add("PATCH", "/webhooks/<webhook_id>/", WRITE)
async def edit_webhook(exchange: Exchange, webhook_id: str, body: EditWebhookBody) -> WebhookView:
    """You also need the webhook's `required_scopes`, and the scopes of any new subscription."""
    service = exchange.service
    change = EditWebhook(webhook_id, _terms(exchange, body), service.sealer, by=exchange.author)
    return _view(exchange, await service.submit(change))


@routes.add("DELETE", "/webhooks/<webhook_id>/", DELETE, 204)
async def delete_webhook(exchange: Exchange, webhook_id: str) -> None:
    """You also need the webhook's `required_scopes`."""
    await exchange.service.submit(DeleteWebhook(webhook_id, by=exchange.author))


@routes.add("POST", "/webhooks/<webhook_id>/rotate-secret/", WRITE, 201)
async def rotate_secret(exchange: Exchange, webhook_id: str, body: RotateSecretBody) -> WebhookView:
    """Both secrets sign for `grace_seconds`. You also need the webhook's `required_scopes`."""
    service, secret = exchange.service, new_signing_secret()
    change = RotateSecret(
        webhook_id, secret, body.grace_seconds, service.sealer, by=exchange.author
    )
    return _view(exchange, await service.submit(change), secret)


@routes.add("POST", "/webhooks/<webhook_id>/test/", WRITE, 202)
async def send_test_event(exchange: Exchange, webhook_id: str) -> DeliveryView:
    """You also need the webhook's `required_scopes`."""
    change = SendTestEvent(webhook_id, by=exchange.author)
    return delivery_view(await exchange.service.submit(change))


@routes.add("GET", "/webhooks/<webhook_id>/deliveries/", READ)
async def list_deliveries(
    exchange: Exchange, webhook_id: str, query: DeliveryQuery
) -> Page[DeliveryView]:
    """Lists the newest deliveries first. You also need the webhook's `required_scopes`."""

    async def read(window: Window) -> list[Row]:
        newest = newest_deliveries(webhook_id, window, query.status)
        return await _read_deliveries(exchange, webhook_id, newest)

    return await read_page(
        exchange, query, read, lambda row: delivery_view(DELIVERIES.parse([row])[0])
    )


@routes.add("GET", "/webhooks/<webhook_id>/deliveries/<delivery_id>/", READ)
async def read_delivery(exchange: Exchange, webhook_id: str, delivery_id: str) -> DeliveryView:
    """Includes the delivery's `payload`. You also need the webhook's `required_scopes`."""
    rows = await _read_deliveries(exchange, webhook_id, delivery_by_id(webhook_id, delivery_id))
    for delivery in DELIVERIES.parse(rows):
        for _, body in await _read(exchange, bodies_of([delivery])):
            return delivery_view(delivery, msgspec.json.decode(body))
    raise not_found("delivery")


@routes.add("POST", "/webhooks/<webhook_id>/deliveries/<delivery_id>/replay/", WRITE, 202)
async def replay_delivery(exchange: Exchange, webhook_id: str, delivery_id: str) -> DeliveryView:
    """Sends the event again, with the same id. You also need the webhook's `required_scopes`."""
    change = ReplayDelivery(webhook_id, delivery_id, by=exchange.author)
    return delivery_view(await exchange.service.submit(change))


@routes.add("POST", "/events/", ANY_CREDENTIAL, 202, errors=[(403, "insufficient_scope")])
async def publish_event(exchange: Exchange, body: EventBody) -> PublishedEvent:
    """You need the write scope of the event's subject: campaigns:write for campaign.created."""
    event = await exchange.service.submit(PublishEvent(body.type, body.data, by=exchange.author))
    return PublishedEvent(event.id, event.type, format_time(event.created_at))
