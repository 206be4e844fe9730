"""Reading a workspace's limits and use, and telling it when a quota runs low."""
