"""Everything that knows a Dask DataFrame."""
