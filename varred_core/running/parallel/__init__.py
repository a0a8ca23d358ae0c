"""Computing tasks on other processes and machines."""
