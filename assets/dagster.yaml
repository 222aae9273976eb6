# Dagster's settings for an output folder. Edit them freely: ssldcm only adds sections that are missing.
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
python_logs:
  python_log_level: WARNING # for the terminal; the UI keeps every event
retention:
  sensor:
    purge_after_days:
      skipped: 1
      failure: 30
      success: 30
