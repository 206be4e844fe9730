"""The work that follows a bulk change, in slices: its rows, audit rows and events."""
