"""Speed benchmarks and quality tasks."""
