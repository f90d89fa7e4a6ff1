"""The small types and conventions that every stage shares."""
