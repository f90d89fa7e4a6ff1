"""`ctds simulate` and `ctds calibrate`."""
