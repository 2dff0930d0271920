"""The benchmarks: each takes a `Bench` and yields rows of the table."""
