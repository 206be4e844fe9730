"""A client for Nimbus and the APIs that it guards."""

from nimbus.client.clients import AsyncClient, Client
from nimbus.client.errors import (
    ApiError,
    Conflict,
    Forbidden,
    InvalidRequest,
    InvalidWebhook,
    NimbusError,
    NotFound,
    OutcomeUnknown,
    QuotaExceeded,
    RateLimited,
    Unauthorized,
    Unavailable,
    Unreachable,
)
from nimbus.client.webhooks import verify_webhook

__all__ = [
    "ApiError",
    "AsyncClient",
    "Client",
    "Conflict",
    "Forbidden",
    "InvalidRequest",
    "InvalidWebhook",
    "NimbusError",
    "NotFound",
    "OutcomeUnknown",
    "QuotaExceeded",
    "RateLimited",
    "Unauthorized",
    "Unavailable",
    "Unreachable",
    "verify_webhook",
]
