"""Groups and covariates, which give each person a prior of their own."""
