"""All the Dagster: thin assets, partitions, checks, the sensor and the schedule."""
