"""What the benchmarks start and observe. All of it stays on loopback and ptys."""
