"""Which inputs matter: first-order and total Sobol' indices, with intervals."""
