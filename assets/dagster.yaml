# Dagster's settings for an output folder. Edit them freely: ssldcm writes this file only once.
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 6
