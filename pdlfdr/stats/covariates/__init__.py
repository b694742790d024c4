"""A local FDR that depends on covariates too. Not in the paper."""
