"""What was found, as tables, warnings and a manifest."""
