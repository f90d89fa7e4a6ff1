"""`ctds map`, and the maps that every run draws."""
