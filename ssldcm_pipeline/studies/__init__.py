"""Study files, protocols, metrics and samples: all that a study does, without Dagster."""
