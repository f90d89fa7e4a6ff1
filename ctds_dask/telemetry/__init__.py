"""Files to clean fixes, each with an error covariance."""
