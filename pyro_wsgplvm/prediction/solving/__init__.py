"""One spectrum under one frozen model: a small weighted least-squares problem, solved in NumPy."""
