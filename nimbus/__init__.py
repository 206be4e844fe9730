"""Authentication, scopes and rate limits for multi-tenant APIs.

The names here and in `nimbus.client` are the public Python API. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nimbus.domain.errors import SetupError
    from nimbus.embedding.identity import Identity, identity_of
    from nimbus.embedding.instance import Nimbus, NimbusMiddleware, open_nimbus
    from nimbus.embedding.quart_views import requires
    from nimbus.embedding.remote import RemoteMiddleware

__version__ = "0.1.0"
__all__ = [
    "Identity",
    "Nimbus",
    "NimbusMiddleware",
    "RemoteMiddleware",
    "SetupError",
    "__version__",
    "identity_of",
    "open_nimbus",
    "requires",
]

# Loaded on first use, so that the client does not import the server.
_HOMES = {
    "SetupError": "domain.errors",
    "Identity": "embedding.identity",
    "identity_of": "embedding.identity",
    "Nimbus": "embedding.instance",
    "NimbusMiddleware": "embedding.instance",
    "open_nimbus": "embedding.instance",
    "requires": "embedding.quart_views",
    "RemoteMiddleware": "embedding.remote",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nimbus' has no attribute {name!r}")
    return getattr(import_module(f"nimbus.{_HOMES[name]}"), name)
