"""The study and catalog schemas."""
