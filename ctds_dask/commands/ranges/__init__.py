"""`ctds ranges`: the ranges that the model implies, and how they overlap."""
