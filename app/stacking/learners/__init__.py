"""How scores are fitted. Only the fit process imports this package, and with it scikit-learn."""
