"""One supervised actor per workspace, its state and the messages it takes."""
