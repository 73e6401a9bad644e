"""The methods that the papers compare with, and CMA-ES. Each module loads only the library that it needs."""
