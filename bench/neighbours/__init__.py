"""What one tenant's heaviest ordinary work does to a quiet tenant of the same server."""
