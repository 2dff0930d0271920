"""wattloop's benchmarks. One that cannot measure raises; none estimates a figure."""
