"""The two ports: Hypercorn for the public, and the fast port for proxies and servers."""
