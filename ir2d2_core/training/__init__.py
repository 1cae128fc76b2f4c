"""The sequential trainer."""
