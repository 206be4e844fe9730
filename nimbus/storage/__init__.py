"""SQL by subject, the two drivers, migrations and the data folder."""
