"""Fine-tuning on measured scans alone, which have no truth."""
