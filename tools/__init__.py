"""Scripts for maintainers, and the rigs that tests and benchmarks share."""
