"""`ctds connect`: travel times and corridors between two places."""
