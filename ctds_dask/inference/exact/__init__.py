"""The likelihood of the fixes under the CTDS model itself, with the path integrated out."""
