"""`ctds forecast`: where an animal will be."""
