"""`ctds init`: a first study and catalog for a user's files."""
