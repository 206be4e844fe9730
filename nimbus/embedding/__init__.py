"""Guarding an application from inside its own process, on Trio or on asyncio."""
