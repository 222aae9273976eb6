"""Studies: from files to published results, in steps that are stored. No Dagster."""
