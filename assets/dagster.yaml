# Dagster's settings for an output folder. Edit them freely: ssldcm writes this file only once.
telemetry:
  enabled: false
nux:
  enabled: false
run_queue:
  max_concurrent_runs: 6
  # Starting a run takes seconds, so a backfill's runs would otherwise wait for one another.
  dequeue_use_threads: true
  dequeue_num_workers: 6
  dequeue_interval_seconds: 1
