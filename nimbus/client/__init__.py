"""A client for Nimbus and the APIs that it guards."""

from nimbus.client.clients import AsyncClient, Client
from nimbus.client.errors import (
    ApiError,
    Conflict,
    Forbidden,
    InvalidRequest,
    NimbusError,
    NotFound,
    OutcomeUnknown,
    RateLimited,
    Unauthorized,
    Unavailable,
    Unreachable,
)

__all__ = [
    "ApiError",
    "AsyncClient",
    "Client",
    "Conflict",
    "Forbidden",
    "InvalidRequest",
    "NimbusError",
    "NotFound",
    "OutcomeUnknown",
    "RateLimited",
    "Unauthorized",
    "Unavailable",
    "Unreachable",
]
