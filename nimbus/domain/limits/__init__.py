"""Limits as plain data, the plans that list them, and the arithmetic of paying them."""
