"""Ground truth, baselines, benchmarks and reports. Internal."""
