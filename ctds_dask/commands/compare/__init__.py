"""`ctds compare`: score studies on fixes that they were not fitted to."""
