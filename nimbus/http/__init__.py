"""The ASGI application and the ports that serve it."""
