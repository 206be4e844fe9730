"""Authentication, scopes and rate limits for multi-tenant APIs.

The supported interfaces are the HTTP API and the `nimbus` command. Submodules are internal.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
