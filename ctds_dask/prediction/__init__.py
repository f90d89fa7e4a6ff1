"""What a CTDS model implies."""
