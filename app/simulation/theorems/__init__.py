"""The demonstrations in the supplement of Liley's paper: three covariates and a logistic true risk."""
