"""Where the analysis grid lies, and how large its cells are."""
