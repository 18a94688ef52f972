"""Kernel products and preconditioner rows on a Dask cluster. Imported only where one is configured."""
