"""Many pairs and series at once, on local processes or a Dask cluster."""
