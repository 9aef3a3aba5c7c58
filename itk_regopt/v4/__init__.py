"""Classes that plug into ITK's registration framework."""
