"""The routes, by subject. Each one parses, asks and answers."""
