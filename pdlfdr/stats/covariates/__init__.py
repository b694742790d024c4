"""A local FDR that depends on covariates as well as on the p-value. It is not in the paper."""
