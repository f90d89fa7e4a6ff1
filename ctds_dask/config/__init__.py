"""Settings files: YAML to validated objects, with errors that name the key."""
