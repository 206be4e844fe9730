"""Steps that span several actors, or wait on something slow."""
